"""The layout of a subdomain's state in memory.

The state is one array of shape (planes, rows, fields, pitch); a 2D image has one row to a plane,
and a 4D image has an axis of volumes before these. The fields of a row are adjacent, so a sweep
reads a single stream. A row holds its pixels, zeros up to a whole number of lanes, and one more
group of zeros that is never written. Kernels can therefore read a column past either end, and need
no scalar remainder.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ddm_kernels.compilation import kernel, term
from ddm_kernels.lanes import LANES, Lanes, Pointer, load, shifted

# Fields: the given image, the iterate, one for each component of the dual, then any others.
DATA, PRIMAL, DUAL = 0, 1, 2

_ALIGNMENT = 64


@term
class Row(NamedTuple):
    """A row of one field, and how many elements away its neighbours lie: 0 at a border."""

    start: Pointer
    plane_before: int
    plane_after: int
    row_before: int
    row_after: int
    offset: float  # values are read as they will be rounded once this is added to them

    def at(self, column: int) -> Lanes:
        return load(self.start, column) + self.offset - self.offset

    def moved(self, elements: int, offset: float) -> "Row":
        start = shifted(self.start, elements)
        return Row(
            start, self.plane_before, self.plane_after, self.row_before, self.row_after, offset
        )

    def component(self, number: int, pitch: int) -> "Row":
        """The row of one of a dual's components, if this is the row of its first."""
        start = shifted(self.start, number * pitch)
        return Row(start, self.plane_before, self.plane_after, self.row_before, self.row_after, 0.0)

    def in_state(self, start: Pointer, row_size: int, plane_size: int) -> "Row":
        """The state's row at `start`, with neighbours only where this row has them."""
        return Row(
            start,
            -plane_size if self.plane_before else 0,
            plane_size if self.plane_after else 0,
            -row_size if self.row_before else 0,
            row_size if self.row_after else 0,
            0.0,
        )


@term
class Row4D(NamedTuple):
    """A `Row` of a 4D image, which also has neighbours in the volumes before and after its own.

    It is a class apart, so that the loops of 2D and 3D images carry nothing about volumes.
    """

    start: Pointer
    within: Row  # the same row, with the neighbours in its own volume
    volume_before: int
    volume_after: int
    planes: int  # in a volume of the state

    def at(self, column: int) -> Lanes:
        return self.within.at(column)

    def moved(self, elements: int, offset: float) -> "Row4D":
        row = self.within.moved(elements, offset)
        return Row4D(row.start, row, self.volume_before, self.volume_after, self.planes)

    def in_state(self, start: Pointer, row_size: int, plane_size: int) -> "Row4D":
        row, size = self.within.in_state(start, row_size, plane_size), self.planes * plane_size
        before, after = -size if self.volume_before else 0, size if self.volume_after else 0
        return Row4D(start, row, before, after, self.planes)


AnyRow: TypeAlias = Row | Row4D


@kernel
def exists(distance: int) -> float:
    """1 if there is a neighbour at this distance, and 0 at a border."""
    return 1.0 if distance else 0.0


def pitch_for(columns: int) -> int:
    return (math.ceil(columns / LANES) + 1) * LANES


def address_of(array: NDArray[Any]) -> int:
    return int(array.ctypes.data)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, with a line of zeros before them that may be read."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    start = -address_of(memory) % _ALIGNMENT + _ALIGNMENT
    return np.ndarray(shape, dtype, memory, start)


def new_state(shape: tuple[int, ...], fields: int, dtype: DTypeLike) -> NDArray[Any]:
    return aligned_zeros(_state_shape(shape, fields), dtype)


class StateBlock:
    """An allocator of `count` small state arrays in one block, as large pages are faster to get."""

    def __init__(self, count: int) -> None:
        self._count, self._unused = count, dict[Hashable, list[NDArray[Any]]]()

    def new_state(self, shape: tuple[int, ...], fields: int, dtype: DTypeLike) -> NDArray[Any]:
        if not self._unused.get(kind := (shape, fields, np.dtype(dtype))):
            # A line of zeros lies before each, as it does before a state of its own.
            whole, gap = _state_shape(shape, fields), _ALIGNMENT // np.dtype(dtype).itemsize
            length = gap + math.ceil(math.prod(whole) / gap) * gap
            block = aligned_zeros((self._count, length), dtype)[:, gap : gap + math.prod(whole)]
            self._unused[kind] = [each.reshape(whole) for each in block[::-1]]
        return self._unused[kind].pop()


def _state_shape(shape: tuple[int, ...], fields: int) -> tuple[int, ...]:
    rows = (shape[0], 1) if len(shape) == 2 else shape[:-1]
    return *rows, fields, pitch_for(shape[-1])


def fields_of(state: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A view of `state` with shape (fields, *shape)."""
    fields = state.transpose(-2, *range(state.ndim - 2), -1)[..., : shape[-1]]
    return fields[:, :, 0] if len(shape) == 2 else fields


def as_rows(image: NDArray[Any]) -> NDArray[Any]:
    """A view with shape (planes, rows, columns)."""
    return image if image.ndim == 3 else image[:, None]
