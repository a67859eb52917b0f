"""The search for the aperture and the spherical aberration that explain a widefield stack best."""

import hashlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.machine import usable_cores
from napari_ddm.models.deconvolution_misfit import STEPS, Window, window_shape
from napari_ddm.psf.lens import Lens
from napari_ddm.psf.optical_models import widefield_of
from napari_ddm.solver.tuning.window import read_window
from napari_ddm.tiling.boxes import Box

# A share of the stated aperture, and an aberration in waves RMS on top of the stated one.
Trial: TypeAlias = tuple[float, float]

_STATED: Trial = 1.0, 0.0
_LOWEST, _HIGHEST = (0.6, -0.36), (1.0, 0.36)  # beyond these, the stated optics are plainly wrong
_ROUGH_STRIDES = 0.07, 0.06
_ROUGH_STEPS = 40  # of a trial; they find the valley, but favour a milder PSF
_FINE_STRIDES = (0.03, 0.03), (0.015, 0.02)  # of each round. The valley is no parabola from afar
# The share of the misfit that a fit has to remove. In dim stacks a little less goes by chance.
# benchmarks/fitted_psf.py shows what a fit costs where the stated PSF is right.
_EVIDENCE = 0.01
_NO_EVIDENCE = "no other explains the stack clearly better"
_MOST_THREADS = 5  # as many trials as are made at once
_MOST_REMEMBERED = 64  # fits, so that a preview and its run need only one


class Fit(NamedTuple):
    """The optics that explain a stack best, and why they are the stated ones if they are."""

    aperture: float
    aberration: float
    is_reversed: bool  # the stack goes towards the coverslip
    misfit_left: float = 1.0  # as a share of the stated PSF's
    why_stated: str = ""  # ends the sentence "The stated PSF is kept, as ..."
    is_direction_found: bool = False


_remembered: dict[object, Fit] = {}


def fit_lens(
    read: Callable[[Box], NDArray[Any]],
    shape: tuple[int, ...],
    lens: Lens,
    steps: tuple[float, ...],
    is_reversed: bool | None,
) -> Fit:
    """Fit a lens to a stack whose axes are z, y, x. If `is_reversed` is None, find that too."""
    stated = Fit(lens.aperture, lens.aberration, bool(is_reversed))
    if (edges := window_shape(shape, focus := widefield_of(lens, steps))) is None:
        return stated._replace(why_stated="the stack is too small to fit one")
    pixels = read_window(read, shape, edges)
    key = hashlib.sha256(pixels.astype(float).tobytes()).digest(), edges, lens, steps, is_reversed
    if (fit := _remembered.get(key)) is None:
        if (window := Window(pixels, focus)).is_blank:
            return stated._replace(why_stated="the stack shows no specimen to fit one to")
        if window.is_even:
            return stated._replace(why_stated=_NO_EVIDENCE)
        starts = [stated]
        if is_reversed is None and lens.axial_spread:
            found = stated._replace(is_direction_found=True)
            starts = [found, found._replace(is_reversed=True)]
        fit = _search(partial(_misfit, window, lens, steps), starts)
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = fit
    return fit


def _search(misfit: Callable[[Fit, int, Trial], float], starts: list[Fit]) -> Fit:
    """The optics with the least misfit, from the best of `starts`, if the evidence is clear."""
    stated = min(starts, key=lambda each: misfit(each, STEPS, _STATED)) if starts[1:] else starts[0]
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        rough = _Trials(partial(misfit, stated, _ROUGH_STEPS), pool.map)
        fine = _Trials(partial(misfit, stated, STEPS), pool.map)
        best = rough.descend(_STATED, _ROUGH_STRIDES)
        for strides in _FINE_STRIDES:
            best = fine.refine(best, strides)
        before, after = fine.scores([_STATED, best])
    if after > (1 - _EVIDENCE) * before:
        return stated._replace(why_stated=_NO_EVIDENCE)
    return _moved(stated, best)._replace(misfit_left=after / before)


def _misfit(
    window: Window, lens: Lens, steps: tuple[float, ...], start: Fit, count: int, trial: Trial
) -> float:
    """The misfit that `count` steps leave with the PSF of a trial."""
    fit = _moved(start, trial)
    lens = replace(lens, aperture=fit.aperture, aberration=fit.aberration)
    psf = widefield_of(lens, steps, window.psf_planes, is_rough=True)
    return window.chi_squared(psf[::-1] if fit.is_reversed else psf, count)


def _moved(stated: Fit, trial: Trial) -> Fit:
    """The optics of a trial, with few digits, so that people can write them down."""
    aperture = min(round(trial[0] * stated.aperture, 3), stated.aperture)
    return stated._replace(aperture=aperture, aberration=round(stated.aberration + trial[1], 3))


class _Trials:
    """A search for the least score, which tries each point once and several at a time."""

    def __init__(self, score: Callable[[Trial], float], each: Callable[..., Iterable[float]]):
        self._score, self._each, self._known = score, each, dict[Trial, float]()

    def scores(self, trials: list[Trial]) -> list[float]:
        new = [trial for trial in dict.fromkeys(trials) if trial not in self._known]
        self._known |= zip(new, self._each(self._score, new), strict=True)
        return [self._known[trial] for trial in trials]

    def descend(self, best: Trial, strides: Trial) -> Trial:
        """Move to the best neighbour until none is better."""
        while True:
            near = [
                best,
                *(_stepped(best, axis, n * strides[axis]) for axis in (0, 1) for n in (-1, 1)),
            ]
            if (better := near[int(np.argmin(self.scores(near)))]) == best:
                return best
            best = better

    def refine(self, middle: Trial, strides: Trial) -> Trial:
        """The lowest point of a parabola along each axis, at most two strides away."""
        lines = []
        for axis, stride in enumerate(strides):
            ends = _LOWEST[axis] + stride, _HIGHEST[axis] - stride
            shift = np.clip(middle[axis], *ends) - middle[axis]
            lines.append([_stepped(middle, axis, shift + n * stride) for n in (-1, 0, 1)])
        best, scores = middle, np.reshape(self.scores(lines[0] + lines[1]), (2, 3))
        for axis, (low, mid, high) in enumerate(scores):
            strides_away = np.clip((low - high) / (2 * max(low - 2 * mid + high, 1e-12)), -2, 2)
            lowest = lines[axis][1][axis] + strides_away * strides[axis]
            best = _stepped(best, axis, lowest - best[axis])
        return best


def _stepped(trial: Trial, axis: int, step: float) -> Trial:
    """A trial moved along one axis, within the bounds of the search."""
    first, second = np.clip(trial + step * np.eye(2)[axis], _LOWEST, _HIGHEST).round(3).tolist()
    return first, second
