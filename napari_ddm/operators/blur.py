"""A PSF, and the cheapest way to convolve with it."""

import copy
import functools
import itertools
import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from napari_ddm.tiling.boxes import Box, Reach

Way: TypeAlias = Literal["direct", "separable", "cosine", "fft", "planes"]

# Costs for a pixel, in products: of a pass through memory, and of a transform there and back.
_PASS_COST, _COSINE_COST, _FFT_COST = 8, 200, 240
# A length that divides this is transformed as fast as a padded one.
_EASY_FACTORS = math.lcm(*range(1, 20)) ** 30
# Arrays of the padded size that each way holds at its peak.
_ARRAYS: dict[Way, int] = {"direct": 2, "separable": 2, "cosine": 2, "fft": 6, "planes": 3}


def easy_length(length: int) -> int:
    """The next fast FFT length: one that is at most 64, or has no prime factor above 11."""
    return next(n for n in itertools.count(length) if n <= 64 or not (2310**30) % n)


def half_widths(psf: NDArray[np.float64]) -> list[float]:
    """The full width at half maximum along each axis, through the peak, in pixels."""
    peak, widths = np.unravel_index(psf.argmax(), psf.shape), []
    for axis in range(psf.ndim):
        index: Any = (*peak[:axis], slice(None), *peak[axis + 1 :])
        line = np.pad(psf[index], 1) - psf[peak] / 2
        low, high = np.sort([line[:-1], line[1:]], axis=0)
        above = np.divide(high, high - low, out=(low >= 0) * 1.0, where=high > low)
        widths.append(float(above.clip(0, 1).sum()))
    return widths


def is_even(psf: NDArray[np.float64], axis: int, rounding: float) -> bool:
    """Whether flipping a PSF about its centre along an axis changes it by at most `rounding`."""
    planes = np.moveaxis(psf, axis, 0)
    unpaired, planes = planes[: 1 - len(planes) % 2], planes[1 - len(planes) % 2 :]
    first, second = planes[: len(planes) // 2], planes[: len(planes) // 2 : -1]
    difference = 0 if np.array_equal(first, second) else np.abs(first - second).sum()
    return bool(2 * (difference + np.abs(unpaired).sum()) <= rounding)


def _is_product(psf: NDArray[np.float64], factors: list[NDArray[Any]], rounding: float) -> bool:
    across, errors = functools.reduce(np.multiply, factors[1:]), []
    for factor, plane in zip(factors[0], psf, strict=True):
        errors.append(np.abs(factor * across - plane).sum())
        if sum(errors) > rounding:
            return False
    return True


class Depth(NamedTuple):
    """A stack's z axis, zero-padded beyond `extent`. Only its `planes`, from 0, need the blur."""

    axis: int
    planes: int
    extent: Box


class Blur:
    """A PSF, and the `way` to convolve with it, which is the same on every tile.

    All borders are mirrors, but for those across `depth`. The model's PSF is `gain` times this.
    """

    def __init__(
        self,
        psf: NDArray[np.float64],
        dtype: DTypeLike,
        depth: Depth | None = None,
        gain: float = 1.0,
    ):
        self.psf, self.dtype, self.depth, self.gain = psf, np.dtype(dtype), depth, gain
        # Mirroring makes even a one-sided PSF read on both sides.
        self.margins = tuple(length // 2 for length in psf.shape)
        self.reach = Reach(self.margins, self.margins)

        rounding, axes = 4 * float(np.finfo(self.dtype.name).eps), range(psf.ndim)
        self.symmetric = all(is_even(psf, axis, rounding) for axis in axes)
        factors = [psf.sum(axis=tuple({*axes} - {axis}), keepdims=True) for axis in axes]
        if depth:  # its PSF need not sum to 1
            factors[1:] = [factor / factors[0].sum() for factor in factors[1:]]
        choices: dict[Way, list[NDArray[np.float64]]] = {"direct": [psf]}
        if psf.size > 1 and _is_product(psf, factors, rounding):
            choices["separable"] = [factor for factor in factors if factor.size > 1]
        costs = {
            name: sum(int(np.count_nonzero(each)) + _PASS_COST for each in filters)
            for name, filters in choices.items()
        }
        transform: Way = "planes" if depth else "cosine" if self.symmetric else "fft"
        costs[transform] = _COSINE_COST if self.symmetric else _FFT_COST
        self.way = min(costs, key=costs.__getitem__)
        self.filters = choices.get(self.way, [])

    @property
    def is_by_transform(self) -> bool:
        return not self.filters

    def with_unit_plane(self, across: int) -> "Blur":
        """A copy whose `gain` makes the focal plane of the model's PSF sum to 1."""
        scaled, planes = copy.copy(self), np.moveaxis(self.psf, across, 0)
        # A far plane of a measured PSF may hold more light, from the beads beside it.
        in_focus = planes[planes.max(axis=(1, 2)) >= planes.max() / 2]
        scaled.gain = 1 / float(in_focus.sum(axis=(1, 2)).max())
        return scaled

    def finest_width(self, spacing: tuple[float, ...]) -> float:
        """The PSF's least FWHM along any axis, in units of the smallest pixel spacing."""
        return float(np.multiply(half_widths(self.psf), spacing).min() / min(spacing))

    def pads(self, shape: tuple[int, ...], start: tuple[int, ...] = ()) -> list[tuple[int, int]]:
        """How far an image is padded before and after each axis. A stack's tile has a `start`."""
        if self.way == "planes":
            assert self.depth
            axis, _, extent = self.depth
            spare = [(easy_length(n) - n) * (nth != axis) for nth, n in enumerate(shape)]
            # The extent's lengths are easy, so any other has a side at which it was cut.
            at_first = np.equal(start or extent.start, extent.start)
            return [(0, n) if first else (n, 0) for n, first in zip(spare, at_first, strict=True)]
        if self.way != "cosine":
            return [(margin, margin) for margin in self.margins]
        # The transform mirrors by itself, but is slow for a length with a large prime factor.
        return [
            (0, fft.next_fast_len(n + margin, real=True) - n if n > 64 and _EASY_FACTORS % n else 0)
            for n, margin in zip(shape, self.margins, strict=True)
        ]

    def bytes_for(self, shape: tuple[int, ...]) -> int:
        """About how many bytes it takes to convolve an image of this shape."""
        padded = math.prod(n + sum(pad) for n, pad in zip(shape, self.pads(shape), strict=True))
        return padded * _ARRAYS[self.way] * self.dtype.itemsize
