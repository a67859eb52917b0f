"""The look at every tile that comes before solving: range, bad pixels and a sample."""

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Cell, Key
from napari_ddm.io.checksum import checksum
from napari_ddm.models.survey import Sample, Survey
from napari_ddm.models.units import Units
from napari_ddm.solver.axes import Slice
from napari_ddm.solver.patches import candidates, kept
from napari_ddm.solver.request import Request
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile

_LATTICE_PIXELS = 2**15
_MOST_TIMES = 16


class _Findings(NamedTuple):
    low: float
    high: float
    missing: int  # NaN
    infinite: int
    pieces: list[NDArray[Any]]
    values: NDArray[Any]
    checksum: int


def survey(
    request: Request, backend: Backend, slices: list[Slice], tiles: list[Tile]
) -> tuple[list[Survey], list[Sample]]:
    """A survey of each slice and a sample of each channel. Cells must hold their tiles' pixels."""
    geometry, sampling = request.structure.geometry, request.model._needs_sample
    by_channel: dict[int | None, list[int]] = {n: [] for n in range(request.axes.channels)}
    for number, each in enumerate(slices):
        by_channel[each.channel].append(number)
    patches: list[list[tuple[Box, NDArray[Any]]]] = [[] for _ in slices]
    stacks, exact = [], np.float32 if np.can_cast(request.source.dtype, np.float32) else np.float64
    for numbers in by_channel.values() if sampling else []:
        drawn = candidates(geometry.shape, len(numbers), request.model._sampling)
        stacks.append(np.empty((len(drawn), *drawn[0][1].shape), exact))
        for (nth, box), patch in zip(drawn, stacks[-1], strict=True):
            patches[numbers[nth]].append((box, patch))

    tasks, targets = {}, {}
    for number, own in enumerate(patches):
        met = _meetings([box for box, _ in own], tiles) if own else defaultdict(list)
        for tile in tiles:
            key, parts = Key(number, tile.position), met[tile.position]
            targets[key] = [own[nth][1][part.within(own[nth][0])] for nth, part in parts]
            tasks[key] = functools.partial(
                _inspect,
                tile.core.within(tile.domain),
                tile.core if request.output else None,
                [part.within(tile.domain) for _, part in parts],
                _lattice(tile.core, geometry.shape) if sampling else (slice(0),),
            )
    findings: dict[Key, _Findings] = backend.run(tasks)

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
            target[...] = piece
    surveys = [
        _summary(request, number, each, [findings[Key(number, tile.position)] for tile in tiles])
        for number, each in enumerate(slices)
    ]
    for summary in surveys:
        Units.fitted_to(summary)  # refuses values that would overflow in the sample
    samples = []
    for channel, stack in enumerate(stacks):
        numbers = by_channel[channel]
        values = [surveys[n].values for n in numbers[:: len(numbers) // _MOST_TIMES + 1]]
        chosen = kept(stack, request.model._sampling.budget(geometry.shape, len(numbers)))
        sample = Sample(*chosen, np.concatenate(values), geometry, channel)
        samples.append(sample.upright() if request.model._ignores_sign else sample)
    return surveys, samples


def _summary(request: Request, number: int, where: Slice, tiles: list[_Findings]) -> Survey:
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


def _lattice(core: Box, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Within a core, the pixels of a sparse lattice over the whole image."""
    stride = 1  # odd, so as not to fall in step with a camera's even and odd rows
    while math.prod(-(-length // stride) for length in shape) > _LATTICE_PIXELS:
        stride += 2
    first = (min(stride, length) // 2 for length in shape)
    return tuple(
        slice((i - start) % stride, None, stride)
        for i, start in zip(first, core.start, strict=True)
    )


def _meetings(boxes: list[Box], tiles: list[Tile]) -> dict[Any, list[tuple[int, Box]]]:
    """By tile, the boxes that its core meets, and where."""
    met: dict[Any, list[tuple[int, Box]]] = defaultdict(list)
    starts, stops = (np.array([getattr(t.core, end) for t in tiles]) for end in ("start", "stop"))
    for nth, box in enumerate(boxes):
        for index in np.flatnonzero(((starts < box.stop) & (stops > box.start)).all(axis=1)):
            met[tiles[index].position].append((nth, box & tiles[index].core))
    return met


def _inspect(
    core: tuple[slice, ...],
    place: Box | None,
    parts: list[tuple[slice, ...]],
    lattice: tuple[slice, ...],
    cell: Cell,
) -> _Findings:
    pixels, missing, infinite = cell.state[core], 0, 0
    low, high = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        missing, infinite = (int(np.count_nonzero(test(pixels))) for test in (np.isnan, np.isinf))
        low, high = (float(extreme.reduce(pixels, axis=None)) for extreme in (np.fmin, np.fmax))
    pieces = [cell.state[part] for part in parts]
    return _Findings(
        low,
        high,
        missing,
        infinite,
        pieces,
        pixels[lattice].flatten(),
        checksum(pixels, place.start) if place else 0,
    )
