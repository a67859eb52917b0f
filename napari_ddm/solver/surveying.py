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


class _Findings(NamedTuple):
    low: float
    high: float
    not_finite: int
    pieces: list[NDArray[Any]]


def survey(
    request: Request, backend: Backend, slices: list[Slice], tiles: list[Tile]
) -> tuple[list[Survey], list[Sample]]:
    """A survey of each slice and a sample of each channel. Cells must hold their tiles' pixels."""
    by_channel: dict[int | None, list[int]] = {n: [] for n in range(request.axes.channels)}
    for number, each in enumerate(slices):
        by_channel[each.channel].append(number)
    patches: list[list[tuple[Box, NDArray[np.float64]]]] = [[] for _ in slices]
    if request.model._needs_sample:
        for numbers in by_channel.values():
            for nth, box in _draw_patches(request.axes.spatial_shape, len(numbers)):
                patches[numbers[nth]].append((box, np.empty(box.shape)))

    tasks, targets = {}, {}
    for number, tile in itertools.product(range(len(slices)), tiles):
        met = [(part, box, patch) for box, patch in patches[number] if (part := box & tile.core)]
        key = Key(number, tile.position)
        targets[key] = [patch[part.within(box)] for part, box, patch in met]
        parts = [part.within(tile.domain) for part, _, _ in met]
        tasks[key] = functools.partial(_inspect, core=tile.core.within(tile.domain), parts=parts)
    findings: dict[Key, _Findings] = backend.run(tasks)

    if count := sum(found.not_finite for found in findings.values()):
        raise ValueError(
            f"image has {count} pixel(s) that are NaN or infinite. Fill them first, by inpainting "
            "or with numpy.nan_to_num."
        )
    for key, found in findings.items():
        for target, piece in zip(targets[key], found.pieces, strict=True):
            target[...] = piece
    surveys = []
    for number, each in enumerate(slices):
        own = [findings[Key(number, tile.position)] for tile in tiles]
        low, high = min(found.low for found in own), max(found.high for found in own)
        assert each.channel is not None
        surveys.append(Survey(each.channel, low, high, request.spacing, request.dtype))
    samples = [
        Sample([patch for number in numbers for _, patch in patches[number]], request.spacing)
        for numbers in by_channel.values()
    ]
    return surveys, samples


def _draw_patches(shape: tuple[int, ...], slices: int) -> list[tuple[int, Box]]:
    """A seeded choice of (slice, box) that depends on nothing but the image's shape."""
    edges, room = list(shape), float(_PATCH_PIXELS)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        edges[axis] = min(shape[axis], round(room ** (1 / (len(shape) - done))))
        room /= edges[axis]
    counts = [length // edge for length, edge in zip(shape, edges, strict=True)]
    available = slices * math.prod(counts)
    wanted = min(available, max(_SAMPLE_PIXELS // _PATCH_PIXELS, 1))
    drawn = []
    for number in sorted(np.random.default_rng(0).choice(available, wanted, replace=False)):
        nth, *position = map(int, np.unravel_index(number, (slices, *counts)))
        cuts = [
            (i * length // count, (i + 1) * length // count)
            for i, length, count in zip(position, shape, counts, strict=True)
        ]
        drawn.append((nth, Box(*zip(*cuts, strict=True))))
    return drawn


def _inspect(cell: Cell, core: tuple[slice, ...], parts: list[tuple[slice, ...]]) -> _Findings:
    pixels = cell.state[core]
    low, high = float(pixels.min()), float(pixels.max())
    finite = math.isfinite(low) and math.isfinite(high)
    not_finite = 0 if finite else pixels.size - int(np.count_nonzero(np.isfinite(pixels)))
    return _Findings(low, high, not_finite, [cell.state[part] for part in parts])
