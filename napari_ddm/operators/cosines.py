"""The orthonormal cosine and sine transforms of any length, as products of a few sparse matrices.

By Makhoul (1980), the cosine transform of type II is a Fourier transform of the reordered values,
and a rotation. That is done as a Hartley transform, which is real, by Cooley and Tukey's splitting.
It takes a half to a third of the time of SciPy's, whose vectors are narrower.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ddm_kernels.transforms import GROUP
from numpy.typing import NDArray
from scipy import sparse

from napari_ddm.operators.planes import Planes

_FACTOR_COST = 6  # of a pass over a strip, in products for each value


@dataclass(frozen=True)
class Cosines:
    """The `LineOperator` of SciPy's `dct` or `dst`, or of its inverse.

    Sines are indexed by frequency, as cosines are: the highest takes the place of frequency 0.
    """

    length: int
    sine: bool = False
    inverse: bool = False

    def factors(self) -> list[Any]:
        length, places, factors, done = self.length, np.arange(self.length), [], 1
        for radix in _radices(length, is_first=True)[1]:
            factors.append(_hartley_stage(length, done, radix))
            done *= radix
        order = np.concatenate([places[::2], places[1::2][::-1]])
        signs = (-1.0) ** order if self.sine else np.ones(length)
        factors[0] = factors[0] @ _matrix(length, [order], [signs])

        frequencies = -places % length if self.sine else places
        angles = np.pi / 2 / length * frequencies
        scales = np.where(frequencies, math.sqrt(0.5), 0.5) / math.sqrt(length)
        cosines, sines = scales * np.cos(angles), scales * np.sin(angles)
        pairs = [frequencies, -frequencies % length]
        factors[-1] = _matrix(length, pairs, [cosines - sines, cosines + sines]) @ factors[-1]
        return [each.T for each in reversed(factors)] if self.inverse else factors


def transform(
    planes: Planes, some: slice = slice(None), odd: tuple[int, ...] = (), *, inverse: bool = False
) -> NDArray[Any]:
    """Turn `some` planes into cosines, or along `odd` axes into sines, or back; and return them."""
    along_y, along_x = (Cosines(planes.values.shape[n], n in odd, inverse) for n in (1, 2))
    return planes.multiply(along_y, along_x, some)


@functools.cache
def _radices(length: int, *, is_first: bool) -> tuple[float, tuple[int, ...]]:
    """The cheapest way to split a length into factors, after its cost in products for a value."""
    if length == 1:
        return 0, (1,) if is_first else ()
    ways = []
    for radix in (np.flatnonzero(length % np.arange(2, length + 1) == 0) + 2).tolist():
        cost, rest = _radices(length // radix, is_first=False)
        rows = radix if is_first else 2 * radix  # later, a frequency mixes with its negative
        ways.append((cost + _FACTOR_COST + GROUP * math.ceil(rows / GROUP), (radix, *rest)))
    return min(ways)


def _hartley_stage(length: int, done: int, radix: int) -> Any:
    """The matrix that joins transforms of `done` values, `radix` at a time, into longer ones."""
    joined = done * radix
    sequence, frequency = np.divmod(np.arange(length), joined)
    parts = np.arange(radix)[:, None]
    starts = (sequence + parts * (length // joined)) * done
    angles = 2 * np.pi / joined * (parts * frequency % joined)
    columns = [*(starts + frequency % done), *(starts + -frequency % done)]
    return _matrix(length, columns, [*np.cos(angles), *np.sin(angles)])


def _matrix(length: int, columns: list[NDArray[Any]], values: list[NDArray[Any]]) -> Any:
    """A sparse matrix with an entry in every row for each array of `columns` and of `values`."""
    places = np.tile(np.arange(length), len(columns)), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), (length, length))


def transfer_functions(
    psfs: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any], odd: tuple[int, ...] = ()
) -> Iterator[NDArray[Any]]:
    """Yield each 2D PSF's gain at the cosine frequencies of a plane of this shape.

    Only a PSF's even part counts, or along the `odd` axes, 1 and 2, its odd part, with sines. Each
    result is overwritten by the next.
    """
    for axis in 1, 2:
        psfs = _folded(psfs, axis, axis in odd)
    along_y, along_x = (_FourierSeries(shape[n - 1], psfs.shape[n], n in odd) for n in (1, 2))
    plane = Planes((1, along_y.length, along_x.length), dtype)
    for psf in psfs:
        plane.values[0, : psf.shape[0], : psf.shape[1]] = psf
        yield plane.multiply(along_y, along_x)[0, : shape[0], : shape[1]]


def _folded(taps: NDArray[Any], axis: int, odd: bool) -> NDArray[Any]:
    """The taps from the middle on along an axis, plus or less those as far before the middle."""
    taps, middle = np.moveaxis(taps, axis, 0), taps.shape[axis] // 2
    folded = taps[middle::-1] * (-1 if odd else 1)
    folded[0] = 0
    folded[: len(taps) - middle] += taps[middle:]
    return np.asarray(np.moveaxis(folded, 0, axis))


@dataclass(frozen=True)
class _FourierSeries:
    """The `LineOperator` Σ tap[a] · cos(πka ÷ frequencies), or sin, over a line's first `taps`."""

    frequencies: int
    taps: int
    sine: bool

    @property
    def length(self) -> int:
        return max(self.frequencies, self.taps)

    def factors(self) -> list[Any]:
        angles = np.outer(range(self.frequencies), range(self.taps)) * (np.pi / self.frequencies)
        matrix = sparse.csr_array(np.sin(angles) if self.sine else np.cos(angles))
        matrix.resize(self.length, self.length)
        return [matrix]
