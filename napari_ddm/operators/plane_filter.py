"""Convolution of a stack that is mirrored sideways, and dark above and below.

Each plane is a sum of cosines. The blur mixes the planes' coefficients, frequency by frequency,
which takes no padding however wide or deep the PSF is. A PSF that is lopsided along y or x also
turns cosines into sines along that axis.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.operators.blur import Blur, is_even
from napari_ddm.operators.cosines import transfer_functions, transform
from napari_ddm.operators.plane_mixing import PlaneMixing
from napari_ddm.operators.planes import Planes


class _Part(NamedTuple):
    """The part of a PSF that is even or odd along each of y and x."""

    odd: tuple[int, ...]  # the axes
    mixing: PlaneMixing


class PlaneFilter:
    """Convolution of a stack that is mirrored sideways, and dark above and below.

    It gives only the planes that are seen, and reads only those when flipped.
    """

    def __init__(
        self, blur: Blur, shape: tuple[int, ...], overhang: int, start: tuple[int, ...]
    ) -> None:
        assert blur.depth
        self._axis, planes, extent = blur.depth
        first = (start or extent.start)[self._axis]
        upright = (shape[self._axis], *np.delete(shape, self._axis).tolist())
        self._seen = slice(min(max(-first, 0), upright[0]), min(max(planes - first, 0), upright[0]))
        self._stack = Planes(upright, blur.dtype, overhang)
        self.input = self._turned = np.moveaxis(self._stack.values, 0, self._axis)
        if self._axis == 2:  # kernels read along the last axis
            self.input = Planes(shape, blur.dtype, overhang).values
        distances = np.arange(self._seen.start - upright[0] + 1, self._seen.stop)
        psf = np.moveaxis(blur.psf, self._axis, 0)
        self._even, *self._odd = _even_and_odd_parts(psf, distances, self._stack)
        self._spare = Planes(upright, blur.dtype, overhang) if self._odd else self._stack

    def run(self, *, flipped: bool) -> NDArray[Any]:
        if self.input is not self._turned:
            self._turned[...] = self.input
        if self._seen.start == self._seen.stop:
            self._stack.values[...] = 0
        elif flipped:
            self._spread()
        else:
            self._blur()
        if self.input is not self._turned:
            self.input[...] = self._turned
        return self.input

    def _blur(self) -> None:
        stack, spare, seen, lopsided = self._stack, self._spare, self._seen, None
        transform(stack)
        for part in self._odd:
            part.mixing.mix(stack.flat, spare.flat[seen])
            blurred = transform(spare, seen, part.odd, inverse=True)
            lopsided = blurred.copy() if lopsided is None else np.add(lopsided, blurred, lopsided)
        self._even.mixing.mix(stack.flat, stack.flat[seen])
        transform(stack, seen, inverse=True)
        if lopsided is not None:
            stack.values[seen] += lopsided

    def _spread(self) -> None:
        stack, spare, seen, lopsided = self._stack, self._spare, self._seen, None
        for part in self._odd:
            spare.values[seen] = stack.values[seen]
            transform(spare, seen, part.odd)
            part.mixing.mix(spare.flat[seen], spare.flat, flipped=True)
            mixed = spare.values
            lopsided = mixed.copy() if lopsided is None else np.add(lopsided, mixed, lopsided)
        transform(stack, seen)
        self._even.mixing.mix(stack.flat[seen], stack.flat, flipped=True)
        if lopsided is not None:
            stack.values[...] += lopsided
        transform(stack, inverse=True)


def _even_and_odd_parts(
    psf: NDArray[np.float64], distances: NDArray[np.intp], stack: Planes
) -> list[_Part]:
    """Split a PSF into its even part, and any odd parts that are more than rounding."""
    if not all(n % 2 for n in psf.shape):
        psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
    dtype, parts = stack.flat.dtype, []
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
        diagonals = np.full(taps.shape, -1, np.intp)
        diagonals[used] = numbers
        transfers = transfer_functions(part[needed], stack.values.shape[1:], dtype, odd)
        parts.append(_Part(odd, PlaneMixing(transfers, diagonals, stack)))
    return parts
