"""Several primal-dual steps, and the duality gap after them, in one pass over memory.

Each step trails the one before it by one plane and one row, so a pixel takes all its steps while
it is in cache. A 3D state is crossed in bands of rows, so that this holds for planes of any size.
The extrapolated iterate is never stored whole: each step keeps its last two planes of the band in
a ring, and the band's last row in a seam, for the next band.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel
from ddm_kernels.lanes import LANES, Pointer, load, pointer_to, shifted, store
from ddm_kernels.layout import Rows, aligned_zeros
from ddm_kernels.rows import Terms, dual_row, measure_row, primal_row, round_row

_STEPS_IN_FLIGHT = 16
_CACHE_BYTES = 2 * 2**20


class _Core(NamedTuple):
    first_plane: int
    plane_stop: int
    first_row: int
    row_stop: int


def advance(
    terms: Terms,
    state: NDArray[Any],
    columns: int,
    core: tuple[slice, ...],
    steps: NDArray[np.float64],
    offset: float,
) -> tuple[float, float]:
    """Take a step for each (τ, θ, σ) in `steps`; return the core's energy and duality gap.

    Only the core is meaningful afterwards. It is exactly what the whole image would give if the
    state extends `len(steps) + 1` pixels beyond it, or to the image's border. The sums are those
    of the iterate as it will be rounded when `offset` is added to it.
    """
    planes, rows, fields, pitch = state.shape
    core_rows = core[1] if len(core) == 3 else slice(0, 1)
    bounds = _Core(core[0].start, core[0].stop, core_rows.start, core_rows.stop)
    depth = min(len(steps), _STEPS_IN_FLIGHT)
    band = max(depth + 1, _CACHE_BYTES // ((depth + 1) * (fields + 2) * pitch * state.itemsize))
    band = min(band, rows + depth)

    masks = aligned_zeros((2, pitch), state.dtype)
    masks[0, : columns - 1] = 1
    masks[1, core[-1]] = 1
    zeros = aligned_zeros((fields, pitch), state.dtype)
    rounded = aligned_zeros((3, pitch), state.dtype)
    ring = aligned_zeros((depth, 2, band + 1, pitch), state.dtype)
    seams = aligned_zeros((depth, planes if band < rows + depth else 0, pitch), state.dtype)
    sums = np.zeros((2, LANES))
    for done in range(0, len(steps), depth):
        batch = steps[done : done + depth]
        later = len(steps) - done - len(batch)
        _sweep(terms, state, bounds, batch, later, offset, masks, zeros, rounded, ring, seams, sums)
    energy, gap = sums.sum(axis=1)
    return float(energy), float(gap)


@entry_point
def _sweep(
    terms: Terms,
    state: NDArray[Any],
    core: _Core,
    steps: NDArray[np.float64],
    later: int,
    offset: float,
    masks: NDArray[Any],
    zeros: NDArray[Any],
    rounded: NDArray[Any],
    ring: NDArray[Any],
    seams: NDArray[Any],
    sums: NDArray[np.float64],
) -> None:
    planes, rows, fields, pitch = state.shape
    count, band = steps.shape[0], ring.shape[2] - 1
    grid = _Grid(pointer_to(state), pointer_to(zeros), planes, rows, fields * pitch)
    inside, counted = pointer_to(masks), shifted(pointer_to(masks), pitch)
    for band_start in range(0, rows + count, band):
        for front in range(planes + count):
            for m in range(count):
                # Pixels too far out to reach the core in the steps that remain are skipped.
                margin = later + count - m
                z0, z1 = max(core.first_plane - margin, 0), min(core.plane_stop + margin, planes)
                y0, y1 = max(core.first_row - margin, 0), min(core.row_stop + margin, rows)
                z, start = front - m, band_start - m
                if z < z0 or z > z1:
                    continue
                # Row y of a plane in the ring is at (y − start + 1) · pitch.
                new = shifted(pointer_to(ring), (2 * m + (z & 1)) * (band + 1) * pitch)
                old = shifted(pointer_to(ring), (2 * m + 1 - (z & 1)) * (band + 1) * pitch)
                seam = shifted(pointer_to(seams), (m * planes + z) * pitch)
                if z < z1 and y0 < start <= y1:
                    _copy_row(seam, new, pitch)
                for y in range(max(start, y0), min(start + band, y1 + 1)):
                    at = (y - start) * pitch
                    if z < z1 and y < y1:
                        target = shifted(new, at + pitch)
                        primal_row(
                            terms, _behind(grid, z, y), target, pitch, steps[m, 0], steps[m, 1]
                        )
                    if z == z0 or y == y0:
                        continue
                    ahead = Rows(
                        shifted(old, at),
                        shifted(new if z < z1 else old, at),
                        shifted(old, at + pitch if y < y1 else at),
                    )
                    dual_row(terms, _row(grid, z - 1, y - 1), ahead, inside, pitch, steps[m, 2])
                    if margin == 1 and _holds(core, z - 1, y - 1):
                        u = _rounded_ahead(grid, z - 1, y - 1, pointer_to(rounded), pitch, offset)
                        behind = _behind(grid, z - 1, y - 1)
                        measure_row(terms, behind, u, inside, counted, pitch, pointer_to(sums))
                if z < z1 and y0 < start + band <= y1:
                    _copy_row(shifted(new, band * pitch), seam, pitch)


class _Grid(NamedTuple):
    first: Pointer
    zeros: Pointer
    planes: int
    rows: int
    row_size: int


@kernel
def _row(grid: _Grid, z: int, y: int) -> Pointer:
    return shifted(grid.first, (z * grid.rows + y) * grid.row_size)


@kernel
def _behind(grid: _Grid, z: int, y: int) -> Rows:
    return Rows(
        _row(grid, z, y),
        _row(grid, z - 1, y) if z else grid.zeros,
        _row(grid, z, y - 1) if y else grid.zeros,
    )


@kernel
def _rounded_ahead(grid: _Grid, z: int, y: int, space: Pointer, pitch: int, offset: float) -> Rows:
    u = Rows(
        space, shifted(space, pitch), shifted(space, 2 * pitch) if y + 1 < grid.rows else space
    )
    round_row(_row(grid, z, y), u.here, pitch, offset)
    round_row(_row(grid, min(z + 1, grid.planes - 1), y), u.other_plane, pitch, offset)
    if y + 1 < grid.rows:
        round_row(_row(grid, z, y + 1), u.other_row, pitch, offset)
    return u


@kernel
def _holds(core: _Core, z: int, y: int) -> bool:
    return core.first_plane <= z < core.plane_stop and core.first_row <= y < core.row_stop


@kernel
def _copy_row(source: Pointer, target: Pointer, pitch: int) -> None:
    for j in range(0, pitch, LANES):
        store(target, j, load(source, j))
