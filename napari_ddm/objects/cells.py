"""Cells: an image binned on a grid that starts at its corner, and fields on it as pixels again."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.tiling.boxes import Box

Field: TypeAlias = NDArray[np.float32]
Reader: TypeAlias = Callable[[Box], NDArray[Any]]
Cell: TypeAlias = tuple[int, ...]  # its length in pixels along each axis

_SLAB_PIXELS = 2**19  # that are converted at once


def cells_of(box: Box, cell: Cell) -> Box:
    """The cells that a box of pixels touches."""
    start, stop = np.floor_divide(box.start, cell), -np.floor_divide(box.stop, np.negative(cell))
    return Box(tuple(start.tolist()), tuple(stop.tolist()))


def slabs(box: Box, multiple: int = 1) -> list[Box]:
    """Cut a box along its first axis into small parts, whose thickness is a multiple of this."""
    thickness = multiple * max(_SLAB_PIXELS * box.shape[0] // box.size // multiple, 1)
    rest = [slice(None)] * (len(box.shape) - 1)
    starts = range(0, box.shape[0], thickness)
    return [box.part((slice(at, at + thickness), *rest)) for at in starts]


def binned(
    read: Reader,
    cells: Box,
    image: Box,
    cell: Cell,
    fill: float | None,
    convert: Callable[[NDArray[Any]], Field] = lambda pixels: pixels.astype(np.float32),
) -> tuple[Field, NDArray[np.bool_]]:
    """Each cell's mean of the converted pixels that are not `fill`, and whether it has any."""
    corners = (tuple(np.multiply(end, cell).tolist()) for end in (cells.start, cells.stop))
    whole, sums, counts = Box(*corners) & image, [], []
    for slab in slabs(whole, cell[0]):
        values = convert(pixels := read(slab))
        is_data = np.broadcast_to(np.True_, slab.shape) if fill is None else pixels != fill
        sums.append(_cell_sums(values if fill is None else values * is_data, cell))
        counts.append(_cell_sums(is_data, cell))
    total, count = np.concatenate(sums), np.concatenate(counts)
    if not np.isfinite(total).all():
        raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
    return np.divide(total, np.maximum(count, 1), dtype=np.float32), count > 0


def _cell_sums(values: NDArray[Any], cell: Cell) -> Field:
    """Sum the pixels of each cell. Unlike in NumPy's sums, the order is the same at any shape."""
    for axis, length in enumerate(cell):
        lines = values.swapaxes(0, axis)
        total = lines[::length].astype(np.float32)
        for part in (lines[start::length] for start in range(1, length)):
            total[: len(part)] += part
        values = total.swapaxes(0, axis)
    return values


def interpolated(field: Field, cells: Box, box: Box, cell: Cell) -> Field:
    """Interpolate cells linearly onto a box. The costly last axis goes while others are short."""
    axes = zip(box.start, box.stop, cell, cells.start, cells.stop, strict=True)
    places = [
        np.clip((np.arange(start, stop) + 0.5) / length - 0.5, first, last - 1)
        for start, stop, length, first, last in axes
    ]
    near = Box(tuple(int(p[0]) for p in places), tuple(int(p[-1]) + 2 for p in places)) & cells
    field = field[near.within(cells)]
    for axis in reversed(range(field.ndim)):
        share, below = np.modf(places[axis])
        index = below.astype(np.intp) - near.start[axis]
        low, high = field.take(index, axis), field.take(index + 1, axis, mode="clip")
        high -= low
        high *= share.astype(np.float32).reshape(-1, *[1] * (field.ndim - 1 - axis))
        field = np.add(low, high, out=low)
    return field
