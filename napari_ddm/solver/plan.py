"""A run's plan: its tiles, where its state lives, whether there is room, and how long it takes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from ddm_kernels.layout import pitch_for
from ddm_kernels.sweep import ring_size

from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.methods.base import OutOfCore
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Record
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Grid
from napari_ddm.tiling.planning import fitting_grid, plan_grid, regular_grid

_BYTES_FOR_A_TILE = 10_000  # its Python objects
_SERIAL = 0.15  # the share of a step with a wide PSF that idle threads do not help with
_FAR_LIGHT = 1.15  # times the work of a round, where tiles have surroundings
_WORTH_THE_MEMORY = 1.25  # the speed that more tiles must gain, with such a PSF
# For passes, by dimension: the overlap in pixels on each side, and a tile that takes a few seconds.
_PASS_OVERLAP, _PASS_PIXELS = {2: 64, 3: 16, 4: 8}, {2: 2**24, 3: 3 * 2**24, 4: 3 * 2**24}
_MOST_DOMAINS_OVER_CORES = 1.5  # beyond it, a narrower overlap is better
_USABLE = 0.85  # of the memory; the rest is for buffers
_GUESS_BYTES = 32  # for a pixel, while a start is interpolated
_MOST_TILES = 10**6  # beyond it, their own bookkeeping fills the memory
# On one core, for a pixel: a step for each of its duals, a step's blur, and all that is not steps.
# These are fitted to benchmarks/hardware.py, deconvolution.py, weights.py and large.py.
_DUAL_SECONDS, _FIXED_SECONDS = 0.6e-9, 10e-9
_BLUR_SECONDS = {
    "direct": 15e-9,
    "separable": 15e-9,
    "planes": 8e-9,
    "cosine": 25e-9,
    "fft": 80e-9,
}
_TRIAL_SECONDS = 0.015  # for each step of a trial, to choose a channel's weight
_MISFIT_SECONDS = 0.6  # to test a channel's PSF against a window of the stack, for its weight
_IN_4D = 2.0  # times as long for each dual, as every step reads the state from memory
_ON_DISK = 2.0  # times as long as in memory
# On disk, for a pixel: its label in its block and in the image, and its share of a dense table.
_BYTES_FOR_OBJECTS = 4 + 4 + 4


class Plan(NamedTuple):
    """A run's tiles, and whether their state lives in memory or on disk."""

    grid: Grid
    exact_steps: int | None = None  # with the state on disk, the steps that the overlap covers
    headroom: float = 1  # in memory, how many times the state would fit


def make_plan(request: Request, workers: int, memory: int, shares_transforms: bool) -> Plan:
    """Plan a run's tiles, in memory or else on disk. The workers share `memory` bytes."""
    room, needed = memory - result_bytes(request), _state_bytes(request, request.field_count)
    what, remedy = "This run", "Solve a crop, or use a cluster"
    if needed <= room:
        grid = choose_grid(request, workers, shares_transforms=shares_transforms)
        if (needed := _bytes_in_memory(request, grid)) <= room:
            return Plan(grid, None, room / needed)
    if not (offer := request.method._out_of_core(request.structure)):
        remedy = "Only the default method, overlap, can keep its state on disk"
    elif plan := _plan_on_disk(request, offer, workers, room):
        return plan
    elif request.tile:
        remedy = "Let the tiles be planned, or allow more memory"
    elif blur := request.structure.blur:
        what = f"This run, with a psf of {'×'.join(map(str, blur.psf.shape))},"
        remedy = "Crop the psf or use fewer workers, for not even its tiles fit"
    else:
        remedy = "Not even its tiles fit: " + ("allow more" if request.output else "give out=")
    needed += result_bytes(request)
    raise ValueError(_shortage_message(what, needed, memory, request, remedy))


def fits_in_memory(request: Request) -> bool:
    """Whether a run on this computer's threads could keep its state in memory, and its image."""
    grid = choose_grid(request, request.workers or usable_cores(), shares_transforms=True)
    needed = _bytes_in_memory(request, grid) + 2 * result_bytes(request)
    return needed <= _USABLE * usable_memory(request.memory)


def choose_grid(request: Request, workers: int, *, shares_transforms: bool = False) -> Grid:
    axes, method, shape = request.axes, request.method, request.axes.spatial_shape
    overlap, cut = method._overlap(request.structure), method._cut_axes(len(shape))
    extended = partial(_extended_grid, request, far=method._far(request.structure))
    if request.tile:
        return extended(regular_grid(shape, request.tile[:cut] + shape[cut:], overlap))
    chunks = tuple(request.source.chunks[axis] for axis in axes.space)
    shares = workers * method._turns(len(shape))
    grid = extended(plan_grid(shape, overlap, shares, axes.problems, chunks, cut))
    # A wide PSF's overlap can cost more than sharing out the transforms of fewer tiles.
    transformed = any(blur.is_by_transform for blur in request.structure.blurs)
    work = _domains_over_cores(grid) * (_FAR_LIGHT if grid.far else 1)
    wasteful = workers / work < _WORTH_THE_MEMORY / (_SERIAL + (1 - _SERIAL) / workers)
    if shares_transforms and transformed and wasteful:
        return extended(plan_grid(shape, overlap, 1, axes.problems, chunks, cut))
    return grid


def _extended_grid(request: Request, grid: Grid, far: Reach | None) -> Grid:
    """Extend a tile grid over any padding, and set its long-range halo unless it has one tile."""
    return replace(grid.covering(request.structure.extent), far=far if grid.count > 1 else None)


class ResultTooLargeError(ValueError):
    """The error for a result that does not fit in memory, and has to go to a file."""


def check_result_fits(request: Request) -> None:
    if (needed := result_bytes(request)) > _USABLE * (room := usable_memory(request.memory)):
        remedy = "Give it a path to be written to (out=)"
        message = _shortage_message("The result", round(needed / _USABLE), room, request, remedy)
        raise ResultTooLargeError(message)


def check_disk(request: Request, plan: Plan, folder: WorkFolder) -> bool:
    """Refuse a run that would fill the disk, and return whether checkpoints have room too."""
    needed, room = disk_needed(request, plan), folder.room()
    if needed > room:
        remedy = "write elsewhere" if request.output else "set TMPDIR to a larger disk"
        raise ValueError(
            f"This run needs up to {needed / 1e9:.3g} GB of disk space in "
            f"{str(folder.path.parent)!r}, more than the {room / 1e9:.3g} GB that is free. "
            f"Free some, or {remedy}."
        )
    return bool(plan.exact_steps) or needed + 2 * _stored_bytes(request) <= room


def disk_needed(request: Request, plan: Plan) -> int:
    output = request.output.bytes_needed if request.output else 0
    if request.output and request.output.has_table:
        output = request.output.numbering(2**16).bytes_needed
        output += _BYTES_FOR_OBJECTS * math.prod(request.axes.shape)
    if not plan.exact_steps:
        return output + 2 * _state_bytes(request, 1)
    # A pass reads one copy of the state and writes the next. A PSF's round keeps its start too.
    copies = 3 if request.structure.blur and not plan.grid.far else 2
    pixels = math.prod(request.axes.shape) * request.pixel_type.itemsize
    pixels += _state_bytes(request, 2) if plan.grid.far else 0  # blurred, and as it is shown
    return output + pixels + copies * _stored_bytes(request)


def memory_needed(request: Request, plan: Plan, workers: int) -> int:
    task = _bytes_in_a_task(request, tuple(map(max, plan.grid.domain_lengths())), plan.grid.far)
    state = workers * task if plan.exact_steps else _bytes_in_memory(request, plan.grid)
    return state + result_bytes(request)


def _stored_bytes(request: Request) -> int:
    return _state_bytes(request, request.mutable_fields)


def _plan_on_disk(request: Request, offer: OutOfCore, workers: int, room: int) -> Plan | None:
    """Plan out-of-core tiles, with the method's least overlap if its usual one doubles the work."""
    plan, least = _plan_passes(request, offer, workers, room), offer.least_overlap
    if least is None or (plan and _domains_over_cores(plan.grid) <= 2):
        return plan
    return _plan_passes(request, offer._replace(overlap=lambda _: least), workers, room)


def _plan_passes(request: Request, offer: OutOfCore, workers: int, room: int) -> Plan | None:
    """Plan out-of-core tiles: the widest overlap that leaves them mostly core, else the least."""
    structure, shape = request.structure, request.axes.spatial_shape
    reach = max(solver_kind(structure).step_reach(structure).before)
    exact_steps = offer.exact_steps or max(_PASS_OVERLAP[structure.ndim] // reach, 1)
    if structure.same_on_disk:  # no pass is longer than a round
        exact_steps = min(exact_steps, offer.round_steps)

    def fits(domain: tuple[int, ...], spared: float = 0) -> bool:
        return workers * _bytes_in_a_task(request, domain, offer.far) <= (_USABLE - spared) * room

    def is_handy(domain: tuple[int, ...]) -> bool:
        largest = max(_PASS_PIXELS[structure.ndim], math.prod(8 * n for n in overlap.widths))
        margins = structure.margin.widths if structure.margin else (0,) * len(shape)
        # Only a tile that spans an axis has both of its margins.
        sides = zip(domain, shape, margins, strict=True)
        domain = tuple(n + (margin if n == whole else margin // 2) for n, whole, margin in sides)
        return fits(domain, spared) and math.prod(domain) <= largest

    spared = 0.0
    while True:
        overlap = offer.overlap(exact_steps)
        if request.tile:
            grid: Grid | None = regular_grid(shape, request.tile, overlap)
        else:
            grid = fitting_grid(shape, overlap, is_handy, -(-workers // request.axes.problems))
        grid = grid and replace(grid.covering(structure.extent), far=offer.far)
        last = exact_steps == 1 or offer.exact_steps is not None
        usable = grid and fits(tuple(map(max, grid.domain_lengths())))
        if grid and not (usable or request.tile) and spared < _USABLE / 2:
            spared += 0.05  # the grid's own tiles came out a little larger than was foreseen
            continue
        if grid and usable and (last or _domains_over_cores(grid) <= _MOST_DOMAINS_OVER_CORES):
            return Plan(grid, exact_steps) if grid.count <= _MOST_TILES else None
        if last:
            return None
        exact_steps //= 2


def _domains_over_cores(grid: Grid) -> float:
    return math.prod(map(sum, grid.domain_lengths())) / grid.box.size


def _bytes_in_memory(request: Request, grid: Grid) -> int:
    *rows, columns = grid.domain_lengths()
    held = math.prod(map(sum, rows)) * sum(map(pitch_for, columns))
    strips = math.prod(map(sum, [*rows, columns])) - grid.box.size
    state = (held + strips) * request.field_count * request.dtype.itemsize
    if wide := grid.surroundings:  # its two fields, their strips, and the far light
        around = math.prod(map(sum, wide.domain_lengths()))
        state += (3 * around - grid.box.size + 2 * held) * request.dtype.itemsize
    each = _scratch_bytes(request, tuple(map(max, grid.domain_lengths()))) + _BYTES_FOR_A_TILE
    return (state + each * grid.count) * request.axes.problems


def _bytes_in_a_task(request: Request, domain: tuple[int, ...], far: Reach | None) -> int:
    fields = request.field_count + (3 if far else 1)  # for the far light, or a copy of the rim
    state = math.prod(domain[:-1]) * pitch_for(domain[-1]) * fields * request.dtype.itemsize
    beside = request.pixel_type.itemsize + _GUESS_BYTES * request.structure.fills_holes
    decoded = request.source.file.chunk_bytes if request.source.file else 0
    scratch = _scratch_bytes(request, domain)
    if far:
        widest = np.minimum(np.add(domain, far.widths), request.structure.extent.shape)
        wide = tuple(widest.tolist())
        around = 2 * (math.prod(wide) + math.prod(domain)) * request.dtype.itemsize
        state, scratch = max(state + scratch, around + _scratch_bytes(request, wide)), 0
    return max(state + scratch, decoded) + math.prod(domain) * beside + _BYTES_FOR_A_TILE


def _scratch_bytes(request: Request, domain: tuple[int, ...]) -> int:
    """The memory that a tile needs beside its state: a blur's transforms, and a sweep's ring."""
    structure = request.structure
    ring = ring_size(domain, max(structure.derivative_reach.widths)) * request.dtype.itemsize
    return ring + max((blur.bytes_for(domain) for blur in structure.blurs), default=0)


def _state_bytes(request: Request, fields: int) -> int:
    structure = request.structure
    copies = math.prod(request.axes.shape) // structure.geometry.pixels
    return copies * structure.extent.size * fields * request.dtype.itemsize


def result_bytes(request: Request) -> int:
    """The memory that a run's result takes in the calling process, unless it goes to a file."""
    each = request.dtype.itemsize + 4 * (request.structure.same_on_disk)  # and objects' labels
    return 0 if request.output else math.prod(request.axes.shape) * each


def _shortage_message(what: str, needed: int, room: int, request: Request, remedy: str) -> str:
    limit = "that memory= allows" if room == request.memory else "that is free"
    return (
        f"{what} needs {needed / 1e9:.3g} GB of memory, more than the {room / 1e9:.3g} GB "
        f"{limit}. {remedy}."
    )


class Forecast(NamedTuple):
    """The time, and the bytes of memory and of disk, that a run is expected to take."""

    seconds: float
    memory: int
    disk: int
    on_disk: bool  # the state does not fit in memory


def forecast(request: Request, steps: int | None = None) -> Forecast:
    """Forecast a run on this computer's threads, reading no pixel. `steps` are a preview's."""
    workers, room = request.workers or usable_cores(), usable_memory(request.memory)
    plan, structure = make_plan(request, workers, room, shares_transforms=True), request.structure
    model, step = request.model, _DUAL_SECONDS * structure.duals
    if structure.ndim == 4:
        step *= _IN_4D
    if blur := structure.blur:
        shape = structure.geometry.shape
        sides = zip(blur.pads(shape), shape, strict=True)
        padding = math.prod(1 + sum(pad) / n for pad, n in sides)
        step += padding * _BLUR_SECONDS[blur.way]
        step *= structure.extent.size / structure.geometry.pixels
    each = _FIXED_SECONDS + step * (steps or structure.usual_steps)
    seconds = each * math.prod(request.axes.shape) / workers * (_ON_DISK if plan.exact_steps else 1)
    if model._weight is None and (search := model._weight_search()):
        seconds += _TRIAL_SECONDS * search.steps * request.axes.channels
    if model._weight is None and structure.scaled and structure.ndim == 3:
        seconds += _MISFIT_SECONDS * request.axes.channels
    disk = disk_needed(request, plan) if plan.exact_steps or request.output else 0
    return Forecast(seconds, memory_needed(request, plan, workers), disk, bool(plan.exact_steps))


def seconds_left(history: Sequence[Record], tol: float) -> float | None:
    """Estimate the seconds to `tol`, fitting the later half of the gaps by a power of the steps."""
    then, now = history[(len(history) - 1) // 2], history[-1]
    if not (then.gap and now.gap and 0 < tol < now.gap < then.gap):
        return None
    if now.iterations <= then.iterations:
        return None
    power = math.log(then.gap / now.gap) / math.log(now.iterations / then.iterations)
    steps = now.iterations * math.expm1(math.log(now.gap / tol) / max(power, 1))
    return steps * (now.seconds - then.seconds) / (now.iterations - then.iterations)


def seconds_to(history: Sequence[Record], steps: int) -> float:
    """Estimate the seconds until so many steps have been taken, at the pace of the last round."""
    now, (before, *_, began) = history[-1], history[-2] if len(history) > 1 else (0, 0.0)
    return (steps - now.iterations) * (now.seconds - began) / max(now.iterations - before, 1)
