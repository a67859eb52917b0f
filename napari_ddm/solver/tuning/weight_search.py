"""The weight with the least estimated error, from trial runs on a sample.

Stein's unbiased risk estimate is the misfit plus twice the covariance of the fit with the noise.
The covariance comes from a second run on a copy in which random pixels are lowered. At low counts
they lose a whole photon, which makes this the Poisson form of the estimate.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.axis_names import default_axes
from napari_ddm.estimation.sample import Sample
from napari_ddm.methods.registry import FOR_ONE_TILE
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import PixelInputs, WeightSearch
from napari_ddm.models.channels import value_of
from napari_ddm.operators.convolution import Convolution
from napari_ddm.solver.request.auxiliary import AuxiliaryRuns

_FURTHEST = 3  # first strides from the first guess
_FINEST = 32  # the result is rounded to this part of a stride, so rounding errors drop out
_JUMP = 0.15  # standard deviations by which a pixel is lowered, if that is more than a photon
_THINNING, _MOST_CHANCE = 0.04, 0.25  # the chance that a photon is taken, and that a pixel is hit
_MARGINS = {2: 3, 3: 2}  # pixels at a patch's cut edge that are solved, but not scored


def best_weight(model: Model, search: WeightSearch, sample: Sample, runs: AuxiliaryRuns) -> float:
    """The weight for the sample's channel. `model` has a first guess of it."""
    guess, (steps, ratio, halvings) = value_of(model._weight, sample.channel), search
    trials = _Trials(model, steps, sample, runs)
    if not (guess and trials.noisy):
        return guess
    risk = functools.cache(lambda power: trials.risk(guess * ratio**power))
    best, stride = 0.0, 1.0
    while True:
        before, here = risk(best - stride), risk(best)
        if before < here or (after := risk(best + stride)) < here:
            best += -stride if before < here else stride
            if abs(best) >= _FURTHEST:
                return guess * math.pow(ratio, best)
        elif halvings:  # the risk is too lopsided for a parabola through distant points
            stride, halvings = stride / 2, halvings - 1
        else:
            vertex = (before - after) / (2 * (before - 2 * here + after) or 1)
            return guess * math.pow(ratio, best + round(stride * vertex * _FINEST) / _FINEST)


class _Trials:
    """The sample's patches and their lowered copy, ready to be solved at any weight."""

    def __init__(self, model: Model, steps: int, sample: Sample, runs: AuxiliaryRuns) -> None:
        structure = runs.parent.structure.of_channel(sample.channel)
        self._model = model._with_pixel_inputs(PixelInputs())._for_trials(sample.channel, structure)
        self._steps, self._sample, self._runs, self._blur = steps, sample, runs, structure.blur
        f, noise = sample.patches, sample.noise
        # Padding and saturation have no noise, and say nothing of the truth.
        window = (1, *[5] * (f.ndim - 1))
        flat = ndimage.maximum_filter(f, window) == ndimage.minimum_filter(f, window)
        known = ~(sample.excluded | (flat & (f < sample.darkest)))
        variance = np.where(known & ~flat, np.maximum(noise.variance(f), 0), 0)
        photon = np.minimum(noise.gain, variance / (noise.gain or 1))  # if there is one to take
        jump = np.maximum(_JUMP * np.sqrt(variance), photon)
        self.noisy = bool(jump.any())

        self._unit = float(jump.max()) or 1.0  # keeps squares in range
        size = np.divide(variance, jump, out=np.zeros(f.shape), where=jump > 0)
        chance = np.clip(_THINNING * size / np.where(jump, jump, 1), _THINNING, _MOST_CHANCE)
        lowered = np.random.default_rng(0).random(f.shape) < chance
        self._probe = (chance - lowered) / (chance * (1 - chance)) * size / self._unit
        self._pair = np.stack([f, f - jump * lowered])
        self._shares = known * _scored(sample, joined=self._blur is None)

    def risk(self, weight: float) -> float:
        pair, solved = self._pair, self._solve(weight)
        if self._blur:
            blur = Convolution(self._blur, pair.shape[2:])
            fits = [[blur.apply(u).astype(float) for u in each] for each in solved]
            fit, other = np.add(fits, self._model._background)
        else:
            fit, other = np.stack(np.split(solved[:, 0], pair.shape[1], axis=-2), axis=1)
        misfit, change = (fit - pair[0]) / self._unit, (other - fit) / self._unit
        return float(np.sum(self._shares * (misfit**2 + 2 * self._probe * change)))

    def _solve(self, weight: float) -> NDArray[Any]:
        """In one tile, so that every run chooses alike."""
        sample, spacing = self._sample, self._sample.geometry.spacing
        stack = self._laid_out(np.where(sample.missing, np.nan, self._pair))
        model = self._model._with_weight(weight)
        if sample.local_weight is not None:
            weights = self._laid_out(np.stack([sample.local_weight] * 2))
            model = model._with_pixel_inputs(PixelInputs(local_weight=weights))
        options: Any = {"axes": "CT" + default_axes(len(spacing)), "tile": stack.shape[2:]}
        options |= {"spacing": spacing, "max_iter": self._steps, "method": FOR_ONE_TILE}
        request = self._runs.request(stack, model, **options)
        # The steps stay as they are, though the finest may be that of an axis that is not solved.
        geometry = dataclasses.replace(request.structure.geometry, spacing=spacing)
        structure = dataclasses.replace(request.structure, geometry=geometry)
        return self._runs.run(dataclasses.replace(request, structure=structure)).image

    def _laid_out(self, pair: NDArray[Any]) -> NDArray[Any]:
        """Without a blur the patches lie side by side, as one problem rather than many."""
        return pair if self._blur else np.concatenate(list(pair.swapaxes(0, 1)), axis=-2)[:, None]


def _scored(sample: Sample, *, joined: bool) -> NDArray[np.float64]:
    """How much each pixel of the sample counts."""
    count, *edges = sample.patches.shape
    inner = []
    for axis, (edge, length) in enumerate(zip(edges, sample.geometry.shape, strict=True)):
        cut = edge < length or (joined and count > 1 and axis == len(edges) - 2)
        margin = min(_MARGINS[len(edges)], edge // 4) * cut
        inner.append(slice(margin, edge - margin))
    shares = np.zeros(sample.patches.shape)
    shares[:, *inner] = sample.shares.reshape(-1, *[1] * len(edges))
    return shares
