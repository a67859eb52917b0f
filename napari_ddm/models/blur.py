"""Convolution with mirrored borders, and its exact adjoint.

A is `scipy.ndimage.convolve(u, psf, mode="reflect")`: mirror the image into a margin, filter, crop.
Its adjoint pads with zeros, filters with the flipped PSF, and folds the margin back in.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from ddm_kernels.filters import BLOCK, weighted_sum
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import aligned_zeros
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from napari_ddm.tiling.boxes import Reach

# Costs for a pixel, in products: of a pass through memory, and of an FFT there and back.
_PASS_COST, _FFT_COST = 8, 240


class Blur:
    """A PSF that sums to 1, and the cheapest way to apply it, which is the same on every tile."""

    def __init__(self, psf: NDArray[np.float64], dtype: DTypeLike) -> None:
        self.psf, self.dtype = psf, np.dtype(dtype)
        # Mirroring makes even a one-sided PSF read on both sides.
        self.margins = tuple(length // 2 for length in psf.shape)
        self.reach = Reach(self.margins, self.margins)

        factors = [psf.sum(axis=_others(axis, psf), keepdims=True) for axis in range(psf.ndim)]
        error = np.abs(functools.reduce(np.multiply, factors) - psf).sum()
        choices: dict[Literal["direct", "separable", "fft"], list[NDArray[np.float64]]] = {
            "direct": [psf]
        }
        if error <= 4 * np.finfo(self.dtype).eps and psf.size > 1:
            choices["separable"] = [factor for factor in factors if factor.size > 1]
        costs = {
            name: sum(int(np.count_nonzero(each)) + _PASS_COST for each in filters)
            for name, filters in choices.items()
        }
        choices["fft"], costs["fft"] = [], _FFT_COST
        self.way = min(costs, key=costs.__getitem__)
        self.filters = choices[self.way]

    def norm(self, shape: tuple[int, ...]) -> float:
        """A bound on ‖A‖, from row and column sums. Mirroring can take it above 1."""
        sizes = np.abs(self.psf)
        corners = tuple(map(min, shape, (2 * length for length in self.psf.shape)))
        columns = Convolution(Blur(sizes / sizes.sum(), float), corners).adjoint(np.ones(corners))
        return float(sizes.sum() * math.sqrt(columns.max()))


def _others(axis: int, array: NDArray[Any]) -> tuple[int, ...]:
    return tuple(other for other in range(array.ndim) if other != axis)


class Convolution:
    """A blur on images of one shape. Each result is a view that the next call overwrites."""

    def __init__(self, blur: Blur, shape: tuple[int, ...]) -> None:
        self._shape, self._margins = shape, blur.margins
        self._inner = tuple(slice(m, m + n) for m, n in zip(blur.margins, shape, strict=True))
        padded = tuple(n + 2 * m for m, n in zip(blur.margins, shape, strict=True))
        self._filter = (_FourierFilter if blur.way == "fft" else _DirectFilter)(blur, padded)
        self._mirrors = list(self._find_mirrors())

    def apply(self, image: NDArray[Any]) -> NDArray[Any]:
        padded = self._filter.input
        padded[self._inner] = image
        for margin, mirrored in self._mirrors:
            padded[margin] = padded[mirrored]
        return self._filter.run(flipped=False)[self._inner]

    def adjoint(self, image: NDArray[Any]) -> NDArray[Any]:
        padded = self._filter.input
        padded[self._inner] = image
        for margin, _ in self._mirrors:
            padded[margin] = 0
        spread = self._filter.run(flipped=True)
        for margin, mirrored in reversed(self._mirrors):
            spread[mirrored] += spread[margin]
        return spread[self._inner]

    def _find_mirrors(self) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Pieces of the margin and what each mirrors, in an order in which they can be filled."""
        for axis, (margin, length) in enumerate(zip(self._margins, self._shape, strict=True)):
            # A margin wider than the image mirrors the mirror image, and so on.
            for done in range(0, margin, length):
                width, low, high = min(length, margin - done), margin - done, margin + length + done
                for piece, mirrored in [
                    (slice(low - width, low), slice(low + width - 1, low - 1, -1)),
                    (slice(high, high + width), slice(high - 1, high - 1 - width, -1)),
                ]:
                    before, after = (slice(None),) * axis, self._inner[axis + 1 :]
                    yield (*before, piece, *after), (*before, mirrored, *after)


class _DirectFilter:
    """Filters in turn. The margins keep a row's taps from reaching another row's pixels."""

    def __init__(self, blur: Blur, shape: tuple[int, ...]) -> None:
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        self._taps = [
            (
                (np.array(each.shape) // 2 - np.argwhere(each)) @ strides,
                each[each != 0].astype(blur.dtype),
            )
            for each in blur.filters
        ]
        guard = (int(strides @ blur.margins) // BLOCK + 2) * BLOCK
        self._start, self._stop = guard, guard + math.prod(shape)
        self._rows = [aligned_zeros((self._stop + guard,), blur.dtype) for _ in range(2)]
        self._images = [row[self._start : self._stop].reshape(shape) for row in self._rows]
        self.input = self._images[0]

    def run(self, *, flipped: bool) -> NDArray[Any]:
        for done, (distances, weights) in enumerate(self._taps):
            source, target = self._rows[done % 2], self._rows[1 - done % 2]
            steps = -distances if flipped else distances
            weighted_sum(source, steps, weights, target, self._start, self._stop)
            target[self._stop : self._stop + BLOCK] = 0  # what the last block wrote beyond the end
        return self._images[len(self._taps) % 2]


class _FourierFilter:
    """Circular convolution. The margins keep it from wrapping around."""

    def __init__(self, blur: Blur, shape: tuple[int, ...]) -> None:
        # Kernels read rows in whole lanes, so the last row needs room after it.
        lengths = [fft.next_fast_len(n, real=True) for n in (*shape[:-1], shape[-1] + LANES)]
        self._crop = tuple(map(slice, shape))
        self._whole = np.zeros(lengths, blur.dtype)
        self.input = self._whole[self._crop]
        kernel = np.zeros(lengths)
        kernel[tuple(map(slice, blur.psf.shape))] = blur.psf
        kernel = np.roll(kernel, [-margin for margin in blur.margins], range(len(shape)))
        self._transfer = fft.rfftn(kernel).astype(np.result_type(blur.dtype, 1j))

    def run(self, *, flipped: bool) -> NDArray[Any]:
        spectrum = fft.rfftn(self._whole)
        spectrum *= self._transfer.conj() if flipped else self._transfer
        filtered: NDArray[Any] = fft.irfftn(spectrum, self._whole.shape, overwrite_x=True)
        return filtered[self._crop]
