"""The search for the weight: trial runs on a sample estimate their error without the truth.

Stein's unbiased risk estimate is the misfit plus twice the covariance of the fit with the noise.
The covariance comes from a second run on a slightly changed copy (Ramani, Blu and Unser, 2008).
For white noise, random pixels are lowered. At low counts they lose a whole photon, which makes this
the Poisson form of the estimate. For correlated noise, a little noise of the same kind is added.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.axis_names import default_axes
from napari_ddm.estimation.sample import Sample
from napari_ddm.estimation.spectrum import WHITE
from napari_ddm.methods.registry import FOR_ONE_TILE
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import WeightSearch
from napari_ddm.solver.request.options import AuxiliaryRuns, Request

_JUMP = 0.15  # standard deviations by which a pixel is lowered, if that is more than a photon
_THINNING, _MOST_CHANCE = 0.04, 0.25  # the chance that a photon is taken, and that a pixel is hit
_FEWEST_HITS = 1000  # fewer make the estimate erratic; more thin a dark image too much
_NEGLIGIBLE = 0.03  # of the mean variance. Probing such pixels adds more scatter than truth
_NUDGE = 0.1  # the share of a draw of correlated noise that is added
_MARGINS = {2: 3, 3: 2}  # pixels at a patch's cut edge that are solved, but not scored
_FURTHEST = 3  # first strides from the first guess
_FINEST = 32  # the result is rounded to this part of a stride, so rounding errors drop out
_COARSE_NOISE = 6.0  # its power at low frequencies, over white noise's, that lengthens trials


class Trials:
    """Trial solves of sample patches and a perturbed copy, to estimate the error at any weight."""

    def __init__(self, model: Model, steps: int, sample: Sample, runs: AuxiliaryRuns) -> None:
        self._model = model._with_mask(None)._of_part([sample.channel], [])
        self._steps, self._sample, self._runs = steps, sample, runs
        f, noise = sample.patches, sample.noise
        window = (1, *[5] * (f.ndim - 1))  # flat areas have no noise
        flat = ndimage.maximum_filter(f, window) == ndimage.minimum_filter(f, window)
        known = ~sample.excluded
        spectrum, random = sample.estimate.spectrum, np.random.default_rng(0)
        variance = np.where(known & ~flat, np.maximum(noise.variance(f), 0), 0)
        self.noisy = bool(variance.any())
        self._unit = math.sqrt(variance.max()) or 1.0  # keeps squares in range
        if spectrum is WHITE:
            change, probe = _thinning(variance, noise.gain, random)
        else:
            planes = sample.geometry.as_planes(drawn := np.sqrt(variance))
            planes *= spectrum.drawn(planes.shape, random)
            change, probe = _NUDGE * drawn, drawn / _NUDGE
        self._pair, self._probe = np.stack([f, f + change]), probe / self._unit
        self._shares = known * _pixel_shares(sample)
        self._noise_power = float(np.sum(self._shares * variance / self._unit / self._unit)) or 1.0

    @contextlib.contextmanager
    def risks(
        self, first: float, spacing: tuple[float, ...] | None = None
    ) -> Iterator[Callable[[float], float]]:
        """A function from a weight to its risk, which is quickest for the weight `first`.

        A risk is about 1 + a trial's squared error ÷ the image's. `spacing` replaces the sample's.
        """
        request = self._request(first, spacing or self._sample.geometry.spacing)
        with self._runs.trials(request) as solve:
            yield lambda weight: self._risk(solve(weight))

    def _risk(self, solved: NDArray[Any]) -> float:
        pair = self._pair
        fit, other = np.stack(np.split(solved[:, 0], pair.shape[1], axis=-2), axis=1)
        misfit, change = (fit - pair[0]) / self._unit, (other - fit) / self._unit
        risks = self._shares * (misfit**2 + 2 * self._probe * change)
        return float(np.sum(risks)) / self._noise_power

    def _request(self, weight: float, spacing: tuple[float, ...]) -> Request:
        """The patches and their perturbed copy, in one tile so that all runs choose alike."""
        pair = np.where(self._sample.missing, np.nan, self._pair)
        # The patches lie side by side, as one problem rather than many.
        stack = np.concatenate(list(pair.swapaxes(0, 1)), axis=-2)[:, None]
        model = self._model._with_weight(weight)
        options: Any = {"axes": "CT" + default_axes(len(spacing)), "tile": stack.shape[2:]}
        options |= {"spacing": spacing, "max_iter": self._steps, "method": FOR_ONE_TILE}
        request = self._runs.request(stack, model, **options)
        # The steps stay as they are, though the finest may be that of an axis that is not solved.
        geometry = dataclasses.replace(request.structure.geometry, spacing=spacing)
        # The Hessian's coarse problem would take longer than the trial.
        is_cold = request.structure.derivative.order == 2
        structure = dataclasses.replace(request.structure, geometry=geometry, starts_cold=is_cold)
        return dataclasses.replace(request, structure=structure)


def _thinning(
    variance: NDArray[np.float64], gain: float, random: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A perturbation that lowers random pixels, and the probe that measures the fit's response."""
    variance = variance * (variance > _NEGLIGIBLE * variance.mean())
    photon = np.minimum(gain, variance / (gain or 1))  # if there is one to take
    jump = np.maximum(_JUMP * np.sqrt(variance), photon)
    size = np.divide(variance, jump, out=np.zeros(jump.shape), where=jump > 0)
    share = variance / (variance.max() or 1)
    count = max(share.sum() ** 2 / (np.sum(share**2) or 1), 1)  # of the pixels that hold the noise
    least = min(max(_THINNING, _FEWEST_HITS / count), _MOST_CHANCE)
    chance = np.clip(_THINNING * size / np.where(jump, jump, 1), least, _MOST_CHANCE)
    lowered = random.random(jump.shape) < chance
    return -jump * lowered, (chance - lowered) / (chance * (1 - chance)) * size


def _pixel_shares(sample: Sample) -> NDArray[np.float64]:
    """How much each pixel of a sample counts in the risk: 0 along a patch's cut edges."""
    count, *edges = sample.patches.shape
    inner = []
    for axis, (edge, length) in enumerate(zip(edges, sample.geometry.shape, strict=True)):
        cut = edge < length or (count > 1 and axis == len(edges) - 2)
        margin = min(_MARGINS[len(edges)], edge // 4) * cut
        inner.append(slice(margin, edge - margin))
    shares = np.zeros(sample.patches.shape)
    shares[:, *inner] = sample.shares.reshape(-1, *[1] * len(edges))
    return shares


def suited(search: WeightSearch, sample: Sample) -> WeightSearch:
    """Adapt a weight search to coarse-grained noise, with fewer and longer trials.

    Such noise needs large weights, which converge slowly, and its risk curve is flat.
    """
    if sample.estimate.spectrum.coarse_excess < _COARSE_NOISE or not search.halvings:
        return search
    return search._replace(steps=2 * search.steps, halvings=search.halvings - 1)


def best_weight(risk_of: Callable[[float], float], guess: float, search: WeightSearch) -> float:
    """Search around `guess` for the weight with the least estimated risk."""
    halvings = search.halvings
    risk = functools.cache(lambda power: risk_of(guess * 2.0**power))
    best, stride = 0.0, 1.0
    while True:
        here, before = risk(best), risk(best - stride)
        if before < here or (after := risk(best + stride)) < here:
            best += -stride if before < here else stride
            if abs(best) >= _FURTHEST:
                return guess * math.pow(2, best)
        elif halvings:  # the risk is too lopsided for a parabola through distant points
            stride, halvings = stride / 2, halvings - 1
        else:
            vertex = (before - after) / (2 * (before - 2 * here + after) or 1)
            return guess * math.pow(2, best + round(stride * vertex * _FINEST) / _FINEST)
