"""The two ways in which deconvolution keeps a dual's components: a field for each, or packed.

Either gives them in multiples of its `unit`. `first` is the row of the first component.
"""

from typing import NamedTuple

from ddm_kernels.compilation import term
from ddm_kernels.lanes import (
    Lanes,
    Pointer,
    components,
    high_half,
    load,
    load_packed,
    load_rows,
    low_half,
    packed,
    shifted,
    store_rows,
)
from ddm_kernels.layout import Row


@term
class _PackedRow(NamedTuple):
    """A `Row` of a dual whose components are `lanes.packed`, two to a field."""

    start: Pointer
    plane_before: int
    plane_after: int
    row_before: int
    row_after: int
    is_high: bool

    def at(self, column: int) -> Lanes:
        words = load(self.start, column)
        return high_half(words) if self.is_high else low_half(words)

    def component(self, number: int, pitch: int) -> "_PackedRow":
        start, is_high = shifted(self.start, (number >> 1) * pitch), number & 1 == 1
        return _PackedRow(
            start, self.plane_before, self.plane_after, self.row_before, self.row_after, is_high
        )


@term
class PlainDuals(NamedTuple):
    """Duals with a field for each component."""

    unit: float

    def with_neighbours(self, first: Row) -> Row:
        return first

    def fields_for(self, like: Lanes) -> int:
        return int(components(like))

    def read(self, first: Pointer, column: int, pitch: int, like: Lanes) -> Lanes:
        return load_rows(first, column, pitch, like)

    def write(
        self, first: Pointer, column: int, pitch: int, value: Lanes, factor: Lanes, dither: float
    ) -> None:
        store_rows(first, column, pitch, value * factor)


@term
class PackedDuals(NamedTuple):
    """Duals in fixed point, with two components in each field of float32.

    Where little light is seen, a dual's steps are below its last bit. They add up all the same, as
    each is rounded with another `dither`, from −½ to ½.
    """

    unit: float

    def with_neighbours(self, first: Row) -> _PackedRow:
        start, plane_before, plane_after, row_before, row_after, _ = first
        return _PackedRow(start, plane_before, plane_after, row_before, row_after, False)

    def fields_for(self, like: Lanes) -> int:
        return int(components(like) + 1) >> 1

    def read(self, first: Pointer, column: int, pitch: int, like: Lanes) -> Lanes:
        return load_packed(first, column, pitch, like)

    def write(
        self, first: Pointer, column: int, pitch: int, value: Lanes, factor: Lanes, dither: float
    ) -> None:
        store_rows(first, column, pitch, packed(value, factor, dither))
