"""The weight with the least estimated error, from trial runs on a sample.

Stein's unbiased risk estimate is the misfit plus twice the covariance of the fit with the noise.
The covariance comes from a second run on a copy in which random pixels are lowered. At low counts
they lose a whole photon, which makes this the Poisson form of the estimate.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.models.base import WeightedModel
from napari_ddm.models.energy import Structure
from napari_ddm.models.survey import Sample
from napari_ddm.operators.convolution import Convolution

# Solves a stack with the axes C, T and space, for a model with one weight.
Solve: TypeAlias = Callable[[NDArray[Any], WeightedModel], NDArray[Any]]

_FURTHEST = 3  # first strides from the first guess
_FINEST = 32  # the result is rounded to this part of a stride, so rounding errors drop out
_JUMP = 0.15  # standard deviations by which a pixel is lowered, if that is more than a photon
_THINNING, _MOST_CHANCE = 0.04, 0.25  # the chance that a photon is taken, and that a pixel is hit
_MARGINS = {2: 3, 3: 2}  # pixels at a patch's cut edge that are solved, but not scored


def best_weight(model: WeightedModel, structure: Structure, sample: Sample, solve: Solve) -> float:
    """`model` and `structure` are those of one channel, with a first guess of the weight."""
    assert isinstance(model.weight, float)
    guess, (ratio, halvings) = model.weight, model._trial_spacing
    trials = _Trials(model, structure, sample, solve)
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
    def __init__(
        self, model: WeightedModel, structure: Structure, sample: Sample, solve: Solve
    ) -> None:
        self._model, self._solve, self._blur = model, solve, structure.blur
        f, noise = sample.patches, sample.noise
        # Padding and saturation have no noise, and say nothing of the truth.
        window = (1, *[5] * (f.ndim - 1))
        flat = ndimage.maximum_filter(f, window) == ndimage.minimum_filter(f, window)
        known = ~(sample.saturated | (flat & (f < sample.darkest)))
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
        pair, model = self._pair, self._model._replace(weight=weight)
        if self._blur:
            blur = Convolution(self._blur, pair.shape[2:])
            fits = [
                [blur.apply(u).astype(float) for u in each] for each in self._solve(pair, model)
            ]
            fit, other = np.add(fits, model._background)
        else:  # side by side, the patches make one problem rather than many small ones
            strips = self._solve(np.concatenate(list(pair.swapaxes(0, 1)), axis=-2)[:, None], model)
            fit, other = np.stack(np.split(strips[:, 0], pair.shape[1], axis=-2), axis=1)
        misfit, change = (fit - pair[0]) / self._unit, (other - fit) / self._unit
        return float(np.sum(self._shares * (misfit**2 + 2 * self._probe * change)))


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
