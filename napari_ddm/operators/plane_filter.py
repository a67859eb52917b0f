"""Convolution of a stack that is mirrored sideways, and dark above and below.

Each plane is a sum of cosines. The blur mixes the planes' coefficients, frequency by frequency,
which takes no padding however wide or deep the PSF is. A PSF that is lopsided along y or x also
turns cosines into sines along that axis.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ddm_kernels.filters import BLOCK, mix_planes
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import aligned_zeros
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.operators.blur import Blur, is_even
from napari_ddm.operators.idle_threads import in_parts

_CACHE_BYTES = 2**20


class _Part(NamedTuple):
    """The part of a PSF that is even or odd along each of y and x, as `mix_planes` takes it."""

    odd: tuple[int, ...]  # the axes
    weights: NDArray[Any]
    rows: NDArray[np.intp]  # by the plane that is seen, and the plane that shines on it

    def mix(self, source: NDArray[Any], target: NDArray[Any], *, flipped: bool = False) -> None:
        rows = np.ascontiguousarray(self.rows.T if flipped else self.rows)
        task = partial(mix_planes, source, self.weights, rows, target)
        in_parts(task, len(self.weights), source.size)


class _Stack:
    """A buffer of planes, each of which can also be read as one row of whole blocks."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        size = shape[1] * shape[2]
        # An odd number of blocks keeps the planes from competing for one place in the cache.
        self.rows = aligned_zeros((shape[0], (-(-(size + LANES) // BLOCK) | 1) * BLOCK), dtype)
        self.planes = self.rows[:, :size].reshape(shape)


class PlaneFilter:
    """Convolution of a stack that is mirrored sideways, and dark above and below.

    It gives only the planes that are seen, and reads only those when flipped.
    """

    def __init__(self, blur: Blur, shape: tuple[int, ...], start: tuple[int, ...]) -> None:
        assert blur.depth
        self._axis, planes, extent = blur.depth
        first = (start or extent.start)[self._axis]
        upright = (shape[self._axis], *np.delete(shape, self._axis).tolist())
        self._seen = slice(min(max(-first, 0), upright[0]), min(max(planes - first, 0), upright[0]))
        self._stack = _Stack(upright, blur.dtype)
        self.input = self._output = np.moveaxis(self._stack.planes, 0, self._axis)
        if self._axis == 2:  # kernels read along the last axis
            self._output = _Stack(shape, blur.dtype).planes
        distances = np.subtract.outer(np.arange(upright[0])[self._seen], np.arange(upright[0]))
        psf = np.moveaxis(blur.psf, self._axis, 0)
        self._even, *self._odd = _even_and_odd_parts(psf, distances, self._stack)
        self._spare = _Stack(upright, blur.dtype) if self._odd else self._stack

    def run(self, *, flipped: bool) -> NDArray[Any]:
        if self._seen.start == self._seen.stop:
            self._stack.planes[...] = 0
        elif flipped:
            self._spread()
        else:
            self._blur()
        if self._output is not self.input:
            self._output[...] = self.input
        return self._output

    def _blur(self) -> None:
        stack, spare, seen, lopsided = self._stack, self._spare, self._seen, None
        _transform(stack.planes)
        for part in self._odd:
            part.mix(stack.rows, spare.rows[seen])
            blurred = _transform(spare.planes[seen], part.odd, inverse=True)
            lopsided = blurred.copy() if lopsided is None else np.add(lopsided, blurred, lopsided)
        self._even.mix(stack.rows, stack.rows[seen])
        _transform(stack.planes[seen], inverse=True)
        if lopsided is not None:
            stack.planes[seen] += lopsided

    def _spread(self) -> None:
        stack, spare, seen, lopsided = self._stack, self._spare, self._seen, None
        for part in self._odd:
            spare.planes[seen] = stack.planes[seen]
            _transform(spare.planes[seen], part.odd)
            part.mix(spare.rows[seen], spare.rows, flipped=True)
            mixed = spare.planes
            lopsided = mixed.copy() if lopsided is None else np.add(lopsided, mixed, lopsided)
        _transform(stack.planes[seen])
        self._even.mix(stack.rows[seen], stack.rows, flipped=True)
        if lopsided is not None:
            stack.planes[...] += lopsided
        _transform(stack.planes, inverse=True)


def _transform(planes: NDArray[Any], odd: tuple[int, ...] = (), *, inverse: bool = False) -> Any:
    """Transform planes in place to cosines, or along `odd` axes to sines, indexed by frequency."""
    sine, cosine = (fft.idst, fft.idct) if inverse else (fft.dst, fft.dct)
    batch = _CACHE_BYTES // planes[0].nbytes + 1

    def transform(start: int, stop: int) -> None:
        for first in range(start, stop, batch):
            some = planes[first : min(first + batch, stop)]
            values = np.roll(some, -1, odd) if inverse and odd else some
            for axis in 1, 2:
                along = sine if axis in odd else cosine
                values = along(values, axis=axis, norm="ortho", overwrite_x=True)
            values = np.roll(values, 1, odd) if odd and not inverse else values
            if not np.may_share_memory(values, some):
                some[...] = values

    in_parts(transform, len(planes), planes.size)
    return planes


def _even_and_odd_parts(
    psf: NDArray[np.float64], distances: NDArray[np.intp], stack: _Stack
) -> list[_Part]:
    """Split a PSF into its even part, and any odd parts that are more than rounding."""
    if not all(n % 2 for n in psf.shape):
        psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
    dtype, parts = stack.rows.dtype, []
    rounding = 4 * float(np.finfo(dtype).eps)
    lopsided = [axis for axis in (1, 2) if not is_even(psf, axis, rounding)]
    for odd in (), (1,), (2,), (1, 2):
        if not {*odd} <= {*lopsided}:
            continue
        part = psf
        for axis in lopsided:
            part = (part - np.flip(part, axis) if axis in odd else part + np.flip(part, axis)) / 2
        sizes = np.array([np.abs(plane).sum() for plane in part])
        if odd and sizes.sum() <= rounding:
            continue
        first, last = np.flatnonzero(sizes > rounding / len(psf))[[0, -1]]
        taps = distances + len(psf) // 2
        used = (first <= taps) & (taps <= last)
        if is_even(part, 0, rounding):
            taps = np.maximum(taps, len(psf) - 1 - taps)
        needed, numbers = np.unique(taps[used], return_inverse=True)
        rows = np.full(taps.shape, -1, np.intp)
        rows[used] = numbers
        parts.append(_Part(odd, _transfer_functions(part[needed].astype(dtype), odd, stack), rows))
    return parts


def _transfer_functions(planes: NDArray[Any], odd: tuple[int, ...], stack: _Stack) -> NDArray[Any]:
    """The transfer functions of a PSF's planes, laid out block by block for `mix_planes`."""
    row, (height, width) = np.zeros_like(stack.rows[0]), stack.planes.shape[1:]
    weights = aligned_zeros((len(row) // BLOCK, max(len(planes), 1), BLOCK), row.dtype)
    for number, plane in enumerate(planes):
        along_x = _fourier_series(plane.T, width, 2 in odd)
        row[: height * width] = _fourier_series(along_x.T, height, 1 in odd).ravel()
        weights[:, number] = row.reshape(-1, BLOCK)
    return weights


def _fourier_series(taps: NDArray[Any], length: int, odd: bool) -> NDArray[Any]:
    """Σ taps[a] · cos(πka ÷ length), or sin, along the first axis, with a = 0 in the middle."""
    wrapped = np.zeros((2 * length, *taps.shape[1:]), taps.dtype)
    for start in range(0, len(taps), len(wrapped)):
        piece = taps[start : start + len(wrapped)]
        wrapped[(np.arange(len(piece)) + start - len(taps) // 2) % len(wrapped)] += piece
    spectrum = fft.rfft(wrapped, axis=0, overwrite_x=True)[:length]
    return np.asarray(-spectrum.imag if odd else spectrum.real)
