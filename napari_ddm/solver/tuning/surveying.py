"""The look at every tile that comes before solving: range, bad pixels and a sample."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, SlotKey, WorkerSlot
from napari_ddm.io.checksum import checksum
from napari_ddm.models.survey import Sample, Survey
from napari_ddm.models.units import Units
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.sampler import Sampler, lattice
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class _Findings(NamedTuple):
    low: float
    high: float
    missing: int  # NaN
    infinite: int
    pieces: list[NDArray[Any]]
    values: NDArray[Any]
    checksum: int


def survey(
    request: Request, backend: Backend, slices: list[ProblemSlice], tiles: list[Tile]
) -> tuple[list[Survey], list[Sample]]:
    """A survey of each slice and a sample of each channel. Slots must hold their tiles' pixels."""
    geometry, sampling = request.structure.geometry, request.model._needs_sample
    sampler = Sampler(request, slices)
    tasks, targets = {}, dict[SlotKey, list[Any]]()
    for number, own in enumerate(sampler.patches):
        for tile in tiles:
            key, (within, crossing) = SlotKey(number, tile.position), own.meeting(tile.core)
            parts = {nth: own.box(nth) & tile.core for nth in crossing}
            targets[key] = [within, *((nth, *at.within(own.box(nth))) for nth, at in parts.items())]
            tasks[key] = functools.partial(
                _inspect,
                tile.core.within(tile.domain),
                tile.core if request.output else None,
                (own.starts[within] - tile.core.start, own.stack.shape[1:]),
                [part.within(tile.core) for part in parts.values()],
                lattice(tile.core, geometry.shape) if sampling else (slice(0),),
            )
    findings: dict[SlotKey, _Findings] = backend.run(tasks)

    fills_in = request.model._fills_in
    if count := sum(each.infinite + each.missing * (not fills_in) for each in findings.values()):
        raise ValueError(
            f"image has {count} pixel(s) that are infinite. Add them to the mask."
            if fills_in
            else f"image has {count} pixel(s) that are NaN or infinite. Fill them first by "
            "inpainting, as with Inpainting(mask=~np.isfinite(image))."
        )
    for key, found in findings.items():
        for target, piece in zip(targets[key], found.pieces, strict=True):
            sampler.patches[key.problem].stack[target] = piece
    surveys = [
        _summary(
            request, number, each, [findings[SlotKey(number, tile.position)] for tile in tiles]
        )
        for number, each in enumerate(slices)
    ]
    for summary in surveys:
        Units.fitted_to(summary)  # refuses values that would overflow in the sample
    return surveys, sampler.samples(lambda number: surveys[number].values)


def _summary(request: Request, number: int, where: ProblemSlice, tiles: list[_Findings]) -> Survey:
    geometry, missing = request.structure.geometry, sum(tile.missing for tile in tiles)
    if missing == geometry.pixels:
        index = ", ".join(":" if i is None else str(i) for i in where.index)
        raise ValueError(f"The mask covers all of image[{index}], which leaves nothing to go by.")
    assert where.channel is not None
    return Survey(
        number,
        where.channel,
        float(np.nanmin([tile.low for tile in tiles])),
        float(np.nanmax([tile.high for tile in tiles])),
        missing,
        np.sort(np.concatenate([tile.values for tile in tiles], dtype=float, casting="unsafe")),
        geometry,
        request.dtype,
        checksum=sum(tile.checksum for tile in tiles) % 2**64,
    )


def _inspect(
    core: tuple[slice, ...],
    place: Box | None,
    whole_patches: tuple[NDArray[Any], tuple[int, ...]],
    parts: list[tuple[slice, ...]],
    scattered: tuple[slice, ...],
    slot: WorkerSlot,
) -> _Findings:
    pixels, missing, infinite = slot.state[core], 0, 0
    low, high = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        missing, infinite = (int(np.count_nonzero(test(pixels))) for test in (np.isnan, np.isinf))
        low, high = (float(extreme.reduce(pixels, axis=None)) for extreme in (np.fmin, np.fmax))
    starts, shape = whole_patches
    whole = sliding_window_view(pixels, shape)[*starts.T] if len(starts) else np.empty((0, *shape))
    pieces = [whole, *(pixels[part].copy() for part in parts)]
    return _Findings(
        low,
        high,
        missing,
        infinite,
        pieces,
        pixels[scattered].flatten(),
        checksum(pixels, place.start) if place else 0,
    )
