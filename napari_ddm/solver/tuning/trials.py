"""Trial runs on a sample, with two independent estimates of their error that need no truth.

Stein's unbiased risk estimate is the misfit plus twice the covariance of the fit with the noise.
The covariance comes from a run on a copy in which random pixels are lowered (Ramani, Blu and Unser,
2008). At low counts they lose a whole photon, which makes this the Poisson form of the estimate.
It rests on the estimate of the noise. The error in predicting held-out rows does not.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_ddm.estimation.sample import Sample
from napari_ddm.methods.registry import FOR_ONE_TILE
from napari_ddm.models.base import Model
from napari_ddm.models.channels import value_of
from napari_ddm.operators.outliers import Tolerance, replace_defects
from napari_ddm.solver.request.options import AuxiliaryRuns, Request
from napari_ddm.solver.tuning.held_out import HeldOutRows

_JUMP = 0.15  # standard deviations by which a pixel is lowered, if that is more than a photon
_THINNING, _MOST_CHANCE = 0.04, 0.25  # the chance that a photon is taken, and that a pixel is hit
_FEWEST_HITS = 1000  # fewer make the estimate erratic; more thin a dark image too much
_NEGLIGIBLE = 0.03  # of the mean variance. Probing such pixels adds more scatter than truth
_HOT = 10  # standard deviations; neither a noisy pixel nor an uneven pulse stands out so far
_MARGINS = {2: 3, 3: 2, 4: 1}  # pixels at a patch's cut edge that are solved, but not scored
# A large weight converges slowly, and an unfinished trial makes it look worse than it is. So the
# steps grow with this power of the weight. benchmarks/refit_noise.py refits it, and `_HEAVY`.
_STEPS_POWER, _MOST_GROWTH = 0.7, 4
# Times the usual weight, from which on the Hessian leaves nothing that binning would lose.
_HEAVY = 2.0


class Risks(NamedTuple):
    """What a trial tells of its squared error, in units of the noise's estimated variance."""

    stein: float  # about 1 + the error
    covariance: float  # of the fit with the noise, which near the best weight is about the error
    held_out: float = 0.0  # the error in predicting rows that the trial did not see
    seen: float = 0.0  # the misfit in the rows between those


class Trials:
    """Trial solves of a sample's patches and of changed copies, to estimate any weight's error."""

    def __init__(
        self, model: Model, steps: int, sample: Sample, runs: AuxiliaryRuns, *, hold_out: bool
    ) -> None:
        self._model = model._with_mask(None)._of_part([sample.channel], [])
        self._steps, self._sample, self._runs = steps, sample, runs
        estimate, as_planes = sample.estimate, sample.geometry.as_planes
        f = _without_hot_pixels(sample)
        self.has_hot_pixels = not np.array_equal(f, sample.patches)
        # The weight that would suit white noise of the same variance.
        self._usual = value_of(self._model._weight, 0) / math.sqrt(estimate.spectrum.coarse_excess)
        window = (1, *[4 * math.ceil(max(estimate.repeats)) + 1] * (f.ndim - 1))
        flat = ndimage.maximum_filter(f, window) == ndimage.minimum_filter(f, window)  # no noise
        known = ~sample.excluded
        variance = np.where(known & ~flat, np.maximum(sample.noise.variance(f), 0), 0)
        self.noisy = bool(variance.any())
        self._unit = math.sqrt(variance.max()) or 1.0  # keeps squares in range
        random = np.random.default_rng(0)
        change, self._probe = _thinning(variance, sample.noise.gain, random)
        probe = as_planes(self._probe)
        stripes = estimate.stripes.drawn(probe.shape, random)
        as_planes(change)[...] += _JUMP * stripes
        probe[...] = (
            estimate.covariance_times(probe, as_planes(variance), as_planes(f)) + stripes / _JUMP
        )
        self._probe /= self._unit
        whole = variance + estimate.stripes.variance * (variance > 0)
        shares = known * _pixel_shares(sample)
        self._shares = shares / (np.sum(shares * whole / self._unit / self._unit) or 1.0)
        self.rows = HeldOutRows.of(sample, f, self._shares) if hold_out else None
        self._copies = np.stack([f, f + change, *([self.rows.filled] if self.rows else [])])

    def heaviest(self, binning: int) -> float:
        """The weight from which on trials converge too slowly, unless they are binned further."""
        is_hessian = self._runs.parent.structure.derivative.order == 2
        return _HEAVY * binning**2 * self._usual if is_hessian else math.inf

    @contextlib.contextmanager
    def risks(
        self, spacing: tuple[float, ...] | None = None, binning: int = 1
    ) -> Iterator[Callable[[float], Risks]]:
        """A function from a weight to its risks. `spacing` replaces the sample's.

        Along the finest axes, trials solve for one in `binning` pixels, which is a power of 2.
        """
        stack = np.where(self._sample.missing, np.nan, self._copies)
        whole, steps = stack.shape, np.array(spacing or self._sample.geometry.spacing, float)
        halved: list[int] = []
        for _ in range(binning.bit_length() - 1):
            finest = np.flatnonzero(steps < 2 * steps.min())
            steps[finest] *= 2
            halved += (finest + 2).tolist()
        request = self._request(_halved(stack, halved), tuple(steps.tolist()))
        with self._runs.trials(request) as solve:

            def risks_of(weight: float) -> Risks:
                growth = np.clip((weight / self._usual) ** _STEPS_POWER, 1, _MOST_GROWTH * binning)
                solved = solve(weight, round(self._steps * float(growth)))
                return self._risks(_doubled(solved, halved)[tuple(map(slice, whole))])

            yield functools.cache(risks_of)

    def _risks(self, solved: NDArray[Any]) -> Risks:
        f, shares = self._copies[0], self._shares
        misfit = float(np.sum(shares * ((solved[0] - f) / self._unit) ** 2))
        covariance = float(np.sum(shares * self._probe * ((solved[1] - solved[0]) / self._unit)))
        errors = self.rows.errors((solved[2] - f) / self._unit) if self.rows else ()
        return Risks(misfit + 2 * covariance, covariance, *errors)

    def _request(self, stack: NDArray[Any], spacing: tuple[float, ...]) -> Request:
        """Each copy of each patch as a problem of one tile, so that all runs choose alike."""
        options: Any = {"axes": "CA" + "TZYX"[-len(spacing) :], "tile": stack.shape[2:]}
        options |= {"max_iter": self._steps, "method": FOR_ONE_TILE}
        options |= {"time_step": 1} if len(spacing) == 4 else {}
        request = self._runs.request(stack, self._model, **options)
        # The steps stay as they are, though the finest may be that of an axis that is not solved.
        geometry = dataclasses.replace(request.structure.geometry, spacing=spacing)
        # The Hessian's coarse problem would take longer than the trial.
        is_cold = request.structure.derivative.order == 2
        structure = dataclasses.replace(request.structure, geometry=geometry, starts_cold=is_cold)
        return dataclasses.replace(request, structure=structure)


def _without_hot_pixels(sample: Sample) -> NDArray[np.float64]:
    """A sample's patches, less lone bright pixels, which would ask for a tiny weight."""
    patches, noise = sample.patches.copy(), sample.noise
    if sample.mean_noise and min(sample.geometry.as_planes(patches).shape[-2:]) > 2:
        tolerance = Tolerance(_HOT, sample.typical_noise, sample.busy_level, noise.gain)
        replace_defects(sample.geometry.as_planes(patches), tolerance)
    return np.where(sample.excluded, sample.patches, np.minimum(patches, sample.patches))


def _halved(array: NDArray[Any], axes: list[int]) -> NDArray[Any]:
    """The means of pairs of pixels along some axes. An odd last pixel stays as it is."""
    for axis in axes:
        firsts = np.arange(0, array.shape[axis], 2)
        array = (array.take(firsts, axis) + array.take(firsts + 1, axis, mode="clip")) / 2
    return array


def _doubled(array: NDArray[Any], axes: list[int]) -> NDArray[Any]:
    """An array with twice the pixels along some axes, interpolated without a blur."""
    for axis in axes:
        waves = fft.dct(array.astype(float), axis=axis, norm="forward")
        array = fft.idct(waves, n=2 * array.shape[axis], axis=axis, norm="forward")
    return array


def _thinning(
    variance: NDArray[np.float64], gain: float, random: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A change that lowers random pixels, and a probe whose covariance with it is the identity."""
    variance = variance * (variance > _NEGLIGIBLE * variance.mean())
    photon = np.minimum(gain, variance / (gain or 1))  # if there is one to take
    jump = np.maximum(_JUMP * np.sqrt(variance), photon)
    per_jump = np.divide(1, jump, out=np.zeros(jump.shape), where=jump > 0)
    share = variance / (variance.max() or 1)
    count = max(share.sum() ** 2 / (np.sum(share**2) or 1), 1)  # of the pixels that hold the noise
    least = min(max(_THINNING, _FEWEST_HITS / count), _MOST_CHANCE)
    chance = np.clip(_THINNING * variance * per_jump * per_jump, least, _MOST_CHANCE)
    lowered = random.random(jump.shape) < chance
    return -jump * lowered, (chance - lowered) / (chance * (1 - chance)) * per_jump


def _pixel_shares(sample: Sample) -> NDArray[np.float64]:
    """How much each pixel of a sample counts in the risk: 0 along a patch's cut edges."""
    edges = sample.patches.shape[1:]
    inner = []
    for edge, length in zip(edges, sample.geometry.shape, strict=True):
        margin = min(_MARGINS[len(edges)], edge // 4) * (edge < length)
        inner.append(slice(margin, edge - margin))
    shares = np.zeros(sample.patches.shape)
    shares[:, *inner] = sample.shares.reshape(-1, *[1] * len(edges))
    return shares
