"""Convolution with mirrored borders, and its exact adjoint.

A is `scipy.ndimage.convolve(u, psf, mode="reflect")`: mirror the image into a margin, filter, crop.
Its adjoint pads with zeros, filters with the flipped PSF, and folds the margin back in.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ddm_kernels.filters import BLOCK, weighted_sum
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import aligned_zeros
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.operators.blur import Blur
from napari_ddm.operators.cosines import Cosines, transfer_functions, transform
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.operators.plane_filter import PlaneFilter
from napari_ddm.operators.planes import Planes


def norm(blur: Blur, shape: tuple[int, ...]) -> float:
    """A bound on a blur's operator norm, from row and column sums. Mirrors can take it above 1."""
    sizes = np.abs(blur.psf)
    if blur.symmetric:
        return float(sizes.sum())
    corners = tuple(map(min, shape, (2 * length for length in sizes.shape)))
    columns = Convolution(Blur(sizes / sizes.sum(), float), corners).adjoint(np.ones(corners))
    return float(sizes.sum() * math.sqrt(columns.max()))


class Convolution:
    """A blur on images of one shape. Each result is a view that the next call overwrites.

    An image that is written to `input` need not be given, which saves a copy. Kernels may write
    zeros past the end of its rows, up to whole lanes.
    """

    def __init__(self, blur: Blur, shape: tuple[int, ...], start: tuple[int, ...] = ()) -> None:
        self._shape, self._pads = shape, blur.pads(shape, start)
        self._inner = tuple(slice(a, a + n) for (a, _), n in zip(self._pads, shape, strict=True))
        padded = tuple(n + sum(pad) for pad, n in zip(self._pads, shape, strict=True))
        kinds: dict[str, Any] = {"fft": _FourierFilter, "cosine": _CosineFilter}
        kinds["planes"] = functools.partial(PlaneFilter, start=start)
        overhang = max(-shape[-1] % LANES - self._pads[-1][1], 0)
        self._filter = kinds.get(blur.way, _DirectFilter)(blur, padded, overhang)
        self.input = self._filter.input[self._inner]
        self._own_adjoint, self._dark = blur.way == "cosine", []
        self._mirrors = list(self._find_mirrors(blur.depth.axis if blur.depth else None))
        if blur.depth:
            before, planes = (slice(None),) * blur.depth.axis, self._inner[blur.depth.axis]
            self._dark = [(*before, slice(planes.start)), (*before, slice(planes.stop, None))]

    def apply(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        padded = self._copy_to_input(image)
        for margin, mirrored in self._mirrors:
            padded[margin] = padded[mirrored]
        for margin in self._dark:
            padded[margin] = 0
        return np.asarray(self._filter.run(flipped=False)[self._inner])

    def adjoint(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        if self._own_adjoint:
            return self.apply(image)
        padded = self._copy_to_input(image)
        for margin in *self._dark, *(margin for margin, _ in self._mirrors):
            padded[margin] = 0
        spread = self._filter.run(flipped=True)
        for margin, mirrored in reversed(self._mirrors):
            spread[mirrored] += spread[margin]
        return np.asarray(spread[self._inner])

    def _copy_to_input(self, image: NDArray[Any] | None) -> NDArray[Any]:
        inner = self.input
        if image is not None:
            in_parts(lambda a, b: np.copyto(inner[a:b], image[a:b]), len(inner), inner.size // 8)
        return np.asarray(self._filter.input)

    def _find_mirrors(
        self, dark: int | None
    ) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Yield (padding, source) index pairs for mirror padding, in a safe order for copying."""
        for axis, ((low, high), length) in enumerate(zip(self._pads, self._shape, strict=True)):
            if axis == dark:
                continue
            before, after = (slice(None),) * axis, self._inner[axis + 1 :]
            # A margin wider than the image mirrors the mirror image, and so on.
            for edge in range(low, 0, -length):
                width = min(length, edge)
                piece, mirrored = slice(edge - width, edge), slice(edge + width - 1, edge - 1, -1)
                yield (*before, piece, *after), (*before, mirrored, *after)
            for edge in range(low + length, low + length + high, length):
                width = min(length, low + length + high - edge)
                stop = edge - 1 - width if edge > width else None
                piece, mirrored = slice(edge, edge + width), slice(edge - 1, stop, -1)
                yield (*before, piece, *after), (*before, mirrored, *after)


class _DirectFilter:
    """Direct convolution, filter by filter. The margins keep a row's taps from other rows."""

    def __init__(self, blur: Blur, shape: tuple[int, ...], overhang: int) -> None:
        self._width, shape = shape[-1], (*shape[:-1], shape[-1] + overhang)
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
        self.input = self._images[0][..., : self._width]

    def run(self, *, flipped: bool) -> NDArray[Any]:
        self._images[0][..., self._width :] = 0
        for done, (distances, weights) in enumerate(self._taps):
            source, target = self._rows[done % 2], self._rows[1 - done % 2]
            steps = -distances if flipped else distances
            weighted_sum(source, steps, weights, target, self._start, self._stop)
            target[self._stop : self._stop + BLOCK] = 0  # what the last block wrote beyond the end
        return self._images[len(self._taps) % 2][..., : self._width]


class _FourierFilter:
    """Circular convolution. The margins keep it from wrapping around."""

    def __init__(self, blur: Blur, shape: tuple[int, ...], overhang: int) -> None:
        lengths = [fft.next_fast_len(n, real=True) for n in (*shape[:-1], shape[-1] + overhang)]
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


class _CosineFilter:
    """Convolution by the cosine transform.

    A symmetric PSF with mirrored borders is diagonal in the cosine basis, with no margin.
    """

    def __init__(self, blur: Blur, shape: tuple[int, ...], overhang: int) -> None:
        psf, three = blur.psf.reshape(-1, *blur.psf.shape[-2:]), (1, *shape)[-3:]
        self._stack, self._transfer = (Planes(three, blur.dtype, overhang) for _ in range(2))
        self.input = self._stack.values if len(shape) == 3 else self._stack.values[0]
        angles = np.outer(range(three[0]), np.arange(len(psf)) - len(psf) // 2) * np.pi / three[0]
        along_z = np.einsum("kt,t...->k...", np.cos(angles), psf)  # BLAS's threads would linger
        for plane, gains in enumerate(transfer_functions(along_z, three[1:], blur.dtype)):
            self._transfer.values[plane] = gains

    def run(self, *, flipped: bool) -> NDArray[Any]:
        self._transform(inverse=False)
        self._stack.padded *= self._transfer.padded
        self._transform(inverse=True)
        return self.input

    def _transform(self, *, inverse: bool) -> None:
        transform(self._stack, inverse=inverse)
        if (planes := len(self._stack.values)) > 1:
            self._stack.multiply_across(Cosines(planes, inverse=inverse))
