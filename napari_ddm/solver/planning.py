"""The grid of a run, and whether it fits in memory."""

import math

from ddm_kernels.layout import pitch_for

from napari_ddm.machine import free_local_memory
from napari_ddm.solver.request import Request
from napari_ddm.tiling.grid import Grid
from napari_ddm.tiling.planning import plan_grid, regular_grid

_BYTES_FOR_A_TILE = 10_000  # its Python objects
_USUAL_REMEDY = "Solve a crop, or fewer channels or time points at once, or use a cluster"
_SERIAL = 0.4  # the share of a step with a wide PSF that is no transform
_WORTH_THE_MEMORY = 1.25


def choose_grid(request: Request, workers: int, *, shares_transforms: bool = False) -> Grid:
    axes, method, shape = request.axes, request.method, request.axes.spatial_shape
    overlap, cut = method._overlap(request.structure), method._cut_axes(len(shape))
    if request.tile:
        return regular_grid(shape, request.tile[:cut] + shape[cut:], overlap)
    chunks = tuple(request.source.chunks[axis] for axis in axes.space)
    shares = workers * method._turns(len(shape))
    grid = plan_grid(shape, overlap, shares, axes.problems, chunks, cut)
    if shares_transforms and any(blur.way in ("cosine", "fft") for blur in request.structure.blurs):
        # A wide PSF's overlap can cost more than sharing out the transforms of fewer tiles.
        held = math.prod(map(sum, grid.domain_lengths())) / math.prod(shape)
        if workers / held < _WORTH_THE_MEMORY / (_SERIAL + (1 - _SERIAL) / workers):
            return plan_grid(shape, overlap, 1, axes.problems, chunks, cut)
    return grid


def check_result_fits(request: Request) -> None:
    _check("The result", _result_bytes(request), free_local_memory(), "that is free", _USUAL_REMEDY)


def check_run_fits(request: Request, grid: Grid, free: int) -> None:
    *rows, columns = grid.domain_lengths()
    held = math.prod(map(sum, rows)) * sum(map(pitch_for, columns))
    strips = math.prod(map(sum, [*rows, columns])) - math.prod(request.axes.spatial_shape)
    fields = request.method._fields(request.structure)
    state = (held + strips) * fields * request.dtype.itemsize + grid.count * _BYTES_FOR_A_TILE
    blurs, largest = request.structure.blurs, tuple(map(max, grid.domain_lengths()))
    transforms = max((blur.bytes_for(largest) for blur in blurs), default=0) * grid.count
    needed = (state + transforms) * request.axes.problems + _result_bytes(request)
    what, remedy = "This run", _USUAL_REMEDY
    if blurs and (strips > held / 2 or transforms > state):
        what = f"This run, with a psf of {'×'.join(map(str, blurs[0].psf.shape))},"
        remedy = "Crop the psf, or use larger tiles or a cluster"
    elif request.tile and strips > held / 2:
        what = "This run, with tiles so small,"
    _check(what, needed, free, "that is free", remedy)
    if request.memory is not None:
        _check(what, needed, request.memory, "that memory= allows", remedy)


def _result_bytes(request: Request) -> int:
    return math.prod(request.axes.shape) * request.dtype.itemsize


def _check(what: str, needed: int, available: int, limit: str, remedy: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} needs {needed / 1e9:.3g} GB of memory, more than the {available / 1e9:.3g} GB "
            f"{limit}. {remedy}."
        )
