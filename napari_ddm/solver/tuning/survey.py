"""A pass over every tile before solving, which gathers the value range, bad pixels and a sample."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, Task, WorkerSlot
from napari_ddm.estimation.not_data import has_zeros_in_a_row, piled_up_top, top_counts
from napari_ddm.estimation.sample import Sample
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.stores.checkpoints import checksum
from napari_ddm.solver.tuning.sampling import Patches, Sampler, lattice, sorted_data
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry
from napari_ddm.tiling.grid import Place

_NO_VALUES = np.empty(0)


class _TileQuery(NamedTuple):
    """The pixels and statistics that the survey asks of a tile. Indices count from its core."""

    starts: NDArray[Any]  # of the patches that lie within the core
    shape: tuple[int, ...]  # of a patch
    parts: list[tuple[slice, ...]]  # of the patches that cross its border
    scattered: tuple[slice, ...] | None
    checksum: bool
    top_counts: bool
    geometry: Geometry

    def cut_from(self, pixels: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut the wanted patches from a core: a stack of the whole ones, and then each part."""
        whole = np.empty((0, *self.shape))
        if len(self.starts):
            whole = sliding_window_view(pixels, self.shape)[*self.starts.T]
        return [whole, *(pixels[part].copy() for part in self.parts)]


class _TileSurvey(NamedTuple):
    """The statistics, patches and checksum that are gathered from one tile's core."""

    low: float
    high: float
    missing: int  # NaN
    infinite: int
    patches: list[NDArray[Any]]
    values: NDArray[Any] | None
    checksum: int
    top_counts: dict[float, int]
    has_zeros_in_a_row: bool  # looked for only if the border is open


def survey(store: TileStore) -> tuple[list[Survey], list[Sample]]:
    """Gather each slice's statistics and each channel's sample from the loaded tiles."""
    request, sampler = store.request, Sampler(store.request, store.slices)
    tasks, unsampled = dict[SlotKey, Task](), dict[Any, Task]()
    targets: dict[SlotKey, list[Any]] = {}
    for key, tile in store.seen.items():
        if len((own := sampler.patches[key.problem]).starts):
            wanted, targets[key] = _query_for(request, tile.core, own)
            tasks[key] = partial(_survey_tile, tile, wanted)
        else:  # most frames of a long movie hold no patch, and share one task
            if key.tile not in unsampled:
                wanted, _ = _query_for(request, tile.core, own)
                unsampled[key.tile] = partial(_survey_tile, tile, wanted)
            tasks[key] = unsampled[key.tile]
    found: dict[SlotKey, _TileSurvey] = store.backend.run(tasks)

    _refuse_bad_pixels(list(found.values()), request.structure.accepts_missing)
    for key, places in targets.items():
        for target, pixels in zip(places, found[key].patches, strict=True):
            sampler.patches[key.problem].stack[target] = pixels
    reports = [
        [found[SlotKey(n, tile.position)] for tile in store.tiles] for n in range(len(store.slices))
    ]
    surveys = [_combine_tiles(request, n, each, reports[n]) for n, each in enumerate(store.slices)]
    for summary in surveys:
        Units.fitted_to(summary)  # refuses values that would overflow in the sample
    samples = sampler.samples(lambda number: surveys[number].values)
    for n, (whole, tiles) in enumerate(zip(surveys, reports, strict=True)):
        if request.structure.is_open and whole.low < whole.high:
            top = piled_up_top([tile.top_counts for tile in tiles])
            zeros = any(tile.has_zeros_in_a_row for tile in tiles)
            not_data = samples[whole.channel].not_data(whole.low, top, has_zeros_in_a_row=zeros)
            surveys[n] = replace(whole, not_data=not_data)
    return surveys, samples


def _query_for(request: Request, core: Box, patches: Patches) -> tuple[_TileQuery, list[Any]]:
    """Return the survey's query to a tile, and where in the patches each answer belongs."""
    within, crossing = patches.meeting(core)
    boxes = {nth: patches.box(nth) & core for nth in crossing}
    targets = [within, *((nth, *at.within(patches.box(nth))) for nth, at in boxes.items())]
    starts, parts = patches.starts[within] - core.start, [at.within(core) for at in boxes.values()]
    geometry = request.structure.geometry
    scattered = lattice(core, geometry.shape) if request.model._sampling() else None
    extras = bool(request.output), request.structure.is_open
    return _TileQuery(starts, patches.stack.shape[1:], parts, scattered, *extras, geometry), targets


def _refuse_bad_pixels(tiles: list[_TileSurvey], accepts_missing: bool) -> None:
    if count := sum(each.infinite + each.missing * (not accepts_missing) for each in tiles):
        raise ValueError(
            f"image has {count} pixel(s) that are infinite. Add them to the mask."
            if accepts_missing
            else f"image has {count} pixel(s) that are NaN or infinite. Fill them first by "
            "inpainting, as with Inpainting(mask=~np.isfinite(image))."
        )


def _combine_tiles(
    request: Request, number: int, where: ProblemSlice, tiles: list[_TileSurvey]
) -> Survey:
    geometry, missing = request.structure.geometry, sum(tile.missing for tile in tiles)
    if missing == geometry.pixels:
        index = ", ".join(":" if i is None else str(i) for i in where.index)
        raise ValueError(f"The mask covers all of image[{index}], which leaves nothing to go by.")
    assert where.channel is not None
    known = [tile for tile in tiles if not math.isnan(tile.low)]
    low, high = min(tile.low for tile in known), max(tile.high for tile in known)
    values = [tile.values for tile in tiles if tile.values is not None]
    found = low, high, missing, sorted_data(np.concatenate(values)) if values else _NO_VALUES
    total = sum(tile.checksum for tile in tiles) % 2**64
    return Survey(number, where.channel, *found, geometry, request.dtype, checksum=total)


def _survey_tile(tile: Place, wanted: _TileQuery, slot: WorkerSlot) -> _TileSurvey:
    inputs: TileInputs = slot.state
    pixels, missing, infinite = inputs.image[tile.core_index], 0, 0
    low, high = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        missing, infinite = (int(np.count_nonzero(test(pixels))) for test in (np.isnan, np.isinf))
        low, high = (float(extreme.reduce(pixels, axis=None)) for extreme in (np.fmin, np.fmax))
    total = checksum(pixels, tile.core.start) if wanted.checksum else 0
    patches = wanted.cut_from(pixels)
    values = pixels[wanted.scattered].flatten() if wanted.scattered else None
    tops = top_counts(pixels) if wanted.top_counts else {}
    zeros = wanted.top_counts and low == 0 and has_zeros_in_a_row(wanted.geometry.as_planes(pixels))
    return _TileSurvey(low, high, missing, infinite, patches, values, total, tops, zeros)
