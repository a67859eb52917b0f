"""The look at every tile that comes before solving: range, bad pixels and a sample."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Cell, Key
from napari_ddm.models.survey import Sample, Survey
from napari_ddm.solver.axes import Slice
from napari_ddm.solver.request import Request
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile

_SAMPLE_PIXELS = 2**16
_PATCH_PIXELS = 2**10
_LATTICE_PIXELS = 2**15
_MOST_TIMES = 16


class _Findings(NamedTuple):
    low: float
    high: float
    missing: int  # NaN
    infinite: int
    pieces: list[NDArray[Any]]
    values: NDArray[Any]


def survey(
    request: Request, backend: Backend, slices: list[Slice], tiles: list[Tile]
) -> tuple[list[Survey], list[Sample]]:
    """A survey of each slice and a sample of each channel. Cells must hold their tiles' pixels."""
    geometry, sampling = request.structure.geometry, request.model._needs_sample
    by_channel: dict[int | None, list[int]] = {n: [] for n in range(request.axes.channels)}
    for number, each in enumerate(slices):
        by_channel[each.channel].append(number)
    patches: list[list[tuple[Box, NDArray[np.float64]]]] = [[] for _ in slices]
    for numbers in by_channel.values() if sampling else []:
        for nth, box in _draw_patches(geometry.shape, len(numbers)):
            patches[numbers[nth]].append((box, np.empty(box.shape)))

    tasks, targets = {}, {}
    for number, tile in itertools.product(range(len(slices)), tiles):
        met = [(part, box, patch) for box, patch in patches[number] if (part := box & tile.core)]
        key = Key(number, tile.position)
        targets[key] = [patch[part.within(box)] for part, box, patch in met]
        tasks[key] = functools.partial(
            _inspect,
            tile.core.within(tile.domain),
            [part.within(tile.domain) for part, _, _ in met],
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
    samples = [
        Sample(
            [patch for number in numbers for _, patch in patches[number]],
            np.concatenate(
                [surveys[n].values for n in numbers[:: len(numbers) // _MOST_TIMES + 1]]
            ),
            geometry,
        )
        for numbers in by_channel.values()
    ]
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


def _draw_patches(shape: tuple[int, ...], slices: int) -> list[tuple[int, Box]]:
    """A seeded choice of (slice, box) that depends on nothing but the image's shape."""
    edges, room = list(shape), float(_PATCH_PIXELS)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        edges[axis] = min(shape[axis], round(room ** (1 / (len(shape) - done))))
        room /= edges[axis]
    counts = [length // edge for length, edge in zip(shape, edges, strict=True)]
    available = slices * math.prod(counts)
    wanted = min(available, _SAMPLE_PIXELS // _PATCH_PIXELS)
    drawn = []
    for number in sorted(np.random.default_rng(0).choice(available, wanted, replace=False)):
        nth, *position = map(int, np.unravel_index(number, (slices, *counts)))
        cuts = [
            (i * length // count, (i + 1) * length // count)
            for i, length, count in zip(position, shape, counts, strict=True)
        ]
        drawn.append((nth, Box(*zip(*cuts, strict=True))))
    return drawn


def _inspect(
    core: tuple[slice, ...], parts: list[tuple[slice, ...]], lattice: tuple[slice, ...], cell: Cell
) -> _Findings:
    pixels, missing, infinite = cell.state[core], 0, 0
    low, high = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        missing, infinite = (int(np.count_nonzero(test(pixels))) for test in (np.isnan, np.isinf))
        low, high = (float(extreme.reduce(pixels, axis=None)) for extreme in (np.fmin, np.fmax))
    pieces = [cell.state[part] for part in parts]
    return _Findings(low, high, missing, infinite, pieces, pixels[lattice].ravel())
