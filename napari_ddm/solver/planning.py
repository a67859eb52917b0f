"""The grid of a run, and whether it fits in memory."""

import math

from ddm_kernels.layout import pitch_for

from napari_ddm.backends.base import free_local_memory
from napari_ddm.solver.request import Request
from napari_ddm.tiling.grid import Grid
from napari_ddm.tiling.planning import plan_grid, regular_grid

_BYTES_FOR_A_TILE = 10_000  # its Python objects


def choose_grid(request: Request, workers: int) -> Grid:
    axes, method, shape = request.axes, request.method, request.axes.spatial_shape
    overlap, cut = method._overlap(request.structure), method._cut_axes(len(shape))
    if request.tile:
        return regular_grid(shape, request.tile[:cut] + shape[cut:], overlap)
    chunks = tuple(request.source.chunks[axis] for axis in axes.space)
    shares = workers * method._turns(len(shape))
    return plan_grid(shape, overlap, shares, axes.problems, chunks, cut)


def check_result_fits(request: Request) -> None:
    _check("The result", _result_bytes(request), free_local_memory(), "that is free")


def check_run_fits(request: Request, grid: Grid, free: int) -> None:
    *rows, columns = grid.domain_lengths()
    held = math.prod(map(sum, rows)) * sum(map(pitch_for, columns))
    strips = math.prod(map(sum, [*rows, columns])) - math.prod(request.axes.spatial_shape)
    fields = request.method._fields(request.structure)
    state = (held + strips) * fields * request.dtype.itemsize + grid.count * _BYTES_FOR_A_TILE
    needed = state * request.axes.problems + _result_bytes(request)
    what = "This run, with tiles so small," if request.tile and strips > held / 2 else "This run"
    _check(what, needed, free, "that is free")
    if request.memory is not None:
        _check(what, needed, request.memory, "that memory= allows")


def _result_bytes(request: Request) -> int:
    return math.prod(request.axes.shape) * request.dtype.itemsize


def _check(what: str, needed: int, available: int, limit: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} needs {needed / 1e9:.3g} GB of memory, more than the {available / 1e9:.3g} GB "
            f"{limit}. Solve a crop, or fewer channels or time points at once, or use a cluster."
        )
