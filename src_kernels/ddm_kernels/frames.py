"""A subdomain's state with its core, as kernels walk over it row by row."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import kernel
from ddm_kernels.lanes import LANES, Pointer, pointer_to, shifted
from ddm_kernels.layout import Row, aligned_zeros, pitch_for

# Along an axis, a pixel lies before the core, inside it, in its last layer before another
# subdomain's core, or after it.
ZONES = BEFORE, INSIDE, LAST, AFTER = range(4)


class Span(NamedTuple):
    """A range of planes, z0 to z1, and of rows in each, y0 to y1."""

    z0: int
    z1: int
    y0: int
    y1: int


class Frame(NamedTuple):
    """A kernel's argument: a tile's state array and its core, the pixels that the tile owns."""

    state: NDArray[Any]
    core: Span
    masks: NDArray[Any]  # three rows: `Columns.inside`, the core's columns, and zeros
    extents: NDArray[np.int32]  # the start and stop of each row; empty for whole rows
    free: NDArray[Any]  # `Columns.free`, by a plane's zone and a row's; may be empty


def frame_of(state: NDArray[Any], columns: int, core: tuple[slice, ...]) -> Frame:
    rows = core[1] if len(core) == 3 else slice(0, 1)
    span = Span(core[0].start, core[0].stop, rows.start, rows.stop)
    return Frame(state, span, *_tables(columns, core[-1].start, core[-1].stop, state.dtype))


@functools.lru_cache(maxsize=64)  # a movie's frames share them
def _tables(columns: int, start: int, stop: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    masks = aligned_zeros((3, pitch_for(columns)), dtype)
    masks[0, : columns - 1] = masks[1, start:stop] = 1
    return masks, np.empty((0, 0, 2), np.int32), np.empty((0,) * 4, dtype)


class Columns(NamedTuple):
    """The memory layout of one row of a tile's state, and the range of columns to process."""

    pitch: int
    row_size: int
    plane_size: int
    start: int  # whole lanes from here ...
    stop: int  # ... to here are worked on
    inside: Pointer  # 1 where a column has a right-hand neighbour
    core: Pointer  # 1 in the core's columns; all 0 for a row outside the core
    free: Pointer  # a row for each component of the dual: 1 where it may change


class RawFrame(NamedTuple):
    """A frame as bare pointers, which cost nothing to pass around."""

    state: Pointer
    planes: int
    rows: int
    row_size: int
    pitch: int
    core: Span
    masks: Pointer
    extents: Pointer
    restricted: bool
    free: Pointer
    free_size: int


@kernel
def raw_frame(frame: Frame) -> RawFrame:
    return raw_frame_at(frame, 0)


@kernel
def raw_frame_at(frame: Frame, distance: int) -> RawFrame:
    """The `RawFrame` of a state laid out like the frame's, `distance` elements away from it."""
    planes, rows, fields, pitch = frame.state.shape
    return RawFrame(
        shifted(pointer_to(frame.state), distance),
        planes,
        rows,
        fields * pitch,
        pitch,
        frame.core,
        pointer_to(frame.masks),
        pointer_to(frame.extents),
        frame.extents.size > 0,
        pointer_to(frame.free),
        frame.free.shape[2] * pitch,
    )


@kernel
def as_2d(raw: RawFrame) -> RawFrame:
    """A raw frame with a constant one row per plane, so the compiler can drop all about rows."""
    state, planes, _, row_size, pitch, core, masks, extents, restricted, free, free_size = raw
    core = Span(core.z0, core.z1, 0, 1)
    return RawFrame(
        state, planes, 1, row_size, pitch, core, masks, extents, restricted, free, free_size
    )


@kernel
def volume_at(first: RawFrame, volume: int) -> RawFrame:
    """The raw frame of one volume of a 4D state, from that of its first volume."""
    state, planes, rows, row_size, pitch, core, masks, extents, restricted, free, free_size = first
    state = shifted(state, volume * planes * rows * row_size)
    extents = shifted(extents, volume * planes * rows * 2)
    return RawFrame(
        state, planes, rows, row_size, pitch, core, masks, extents, restricted, free, free_size
    )


@kernel
def grown(raw: RawFrame, margin: int) -> Span:
    z0, z1, y0, y1 = raw.core
    return Span(
        max(z0 - margin, 0),
        min(z1 + margin, raw.planes),
        max(y0 - margin, 0),
        min(y1 + margin, raw.rows),
    )


@kernel
def row_at(raw: RawFrame, z: int, y: int) -> Row:
    plane_size = raw.rows * raw.row_size
    return Row(
        shifted(raw.state, z * plane_size + y * raw.row_size),
        -plane_size if z > 0 else 0,
        plane_size if z + 1 < raw.planes else 0,
        -raw.row_size if y > 0 else 0,
        raw.row_size if y + 1 < raw.rows else 0,
        0.0,
    )


@kernel
def columns_at(raw: RawFrame, z: int, y: int) -> Columns:
    z0, z1, y0, y1 = raw.core
    core = shifted(raw.masks, raw.pitch * (1 if z0 <= z < z1 and y0 <= y < y1 else 2))
    zones = zone(z, z0, z1, raw.planes) * (AFTER + 1) + zone(y, y0, y1, raw.rows)
    start, stop = 0, raw.pitch - LANES
    if raw.restricted:
        row = z * raw.rows + y
        start, stop = raw.extents[2 * row], raw.extents[2 * row + 1]
    free = shifted(raw.free, zones * raw.free_size)
    plane_size = raw.rows * raw.row_size
    return Columns(raw.pitch, raw.row_size, plane_size, start, stop, raw.masks, core, free)


@kernel
def zone(index: Any, start: int, stop: int, length: int) -> Any:
    """Classify indices: 0 before the core, 1 in it, 2 its last if more follow, 3 from `stop` on."""
    return 1 * (index >= start) + 1 * ((index >= stop - 1) & (stop < length)) + 1 * (index >= stop)
