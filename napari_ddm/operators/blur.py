"""A PSF, and the cheapest way to convolve with it."""

import functools
import math
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from napari_ddm.tiling.boxes import Reach

Way: TypeAlias = Literal["direct", "separable", "cosine", "fft"]

# Costs for a pixel, in products: of a pass through memory, and of a transform there and back.
_PASS_COST, _COSINE_COST, _FFT_COST = 8, 200, 240
# A length that divides this is transformed as fast as a padded one.
_EASY_FACTORS = math.lcm(*range(1, 20)) ** 30
# Arrays of the padded size that each way holds at its peak.
_ARRAYS: dict[Way, int] = {"direct": 2, "separable": 2, "cosine": 2, "fft": 6}


class Blur:
    """A PSF that sums to 1, and the `way` to convolve with it, which is the same on every tile."""

    def __init__(self, psf: NDArray[np.float64], dtype: DTypeLike) -> None:
        self.psf, self.dtype = psf, np.dtype(dtype)
        # Mirroring makes even a one-sided PSF read on both sides.
        self.margins = tuple(length // 2 for length in psf.shape)
        self.reach = Reach(self.margins, self.margins)

        rounding, axes = 4 * float(np.finfo(self.dtype.name).eps), range(psf.ndim)
        odd = np.pad(psf, [(0, 1 - length % 2) for length in psf.shape])
        self.symmetric = all(np.abs(odd - np.flip(odd, axis)).sum() <= rounding for axis in axes)
        factors = [psf.sum(axis=tuple({*axes} - {axis}), keepdims=True) for axis in axes]
        choices: dict[Way, list[NDArray[np.float64]]] = {"direct": [psf]}
        if psf.size > 1 and np.abs(functools.reduce(np.multiply, factors) - psf).sum() <= rounding:
            choices["separable"] = [factor for factor in factors if factor.size > 1]
        costs = {
            name: sum(int(np.count_nonzero(each)) + _PASS_COST for each in filters)
            for name, filters in choices.items()
        }
        costs |= {"cosine": _COSINE_COST} if self.symmetric else {"fft": _FFT_COST}
        self.way = min(costs, key=costs.__getitem__)
        self.filters = choices.get(self.way, [])

    def pads(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        """How far an image is mirrored before and after each axis."""
        if self.way != "cosine":
            return [(margin, margin) for margin in self.margins]
        # The transform mirrors by itself, but is slow for a length with a large prime factor.
        return [
            (0, fft.next_fast_len(n + margin, real=True) - n if n > 64 and _EASY_FACTORS % n else 0)
            for n, margin in zip(shape, self.margins, strict=True)
        ]

    def bytes_for(self, shape: tuple[int, ...]) -> int:
        """About what convolving an image of this shape takes."""
        padded = math.prod(n + sum(pad) for n, pad in zip(shape, self.pads(shape), strict=True))
        return padded * _ARRAYS[self.way] * self.dtype.itemsize
