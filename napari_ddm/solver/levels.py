"""Deconvolution by levels: the haze is cleared on a coarser grid, where steps are cheap.

The coarse problem is solved first, in this process and as one tile, so that its result does not
depend on the tiling. The run then takes its first round as ever, which keeps its energy what it is
without levels, and only then takes on the coarse result's brightness. See `local_solvers.guess`.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, WorkerSlot
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.machine import usable_cores
from napari_ddm.models.energy import Energy
from napari_ddm.operators.coarsening import block_sums, owned_blocks, pixels_of
from napari_ddm.solver.plan import fits_in_memory
from napari_ddm.solver.request.options import AuxiliaryRuns
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Place

_MOST_STEPS = 256  # a coarse problem that needs more is not worth waiting for
# With more workers for each of this computer's cores, they would wait longer than they save.
_MOST_WORKERS = 2


def coarse_result(
    store: TileStore, number: int, energy: Energy, auxiliary: AuxiliaryRuns
) -> Guess | None:
    """One problem's result on a coarser grid, if that pays. Slots must hold their inputs."""
    request, backend = store.request, store.backend
    first_round = request.method._round_length(energy.structure).usual
    if not request.method._keeps_momentum or (request.max_iter or np.inf) <= first_round:
        return None
    if backend.is_a_cluster and backend.workers > _MOST_WORKERS * usable_cores():
        return None
    if not (level := energy.coarser_level()):
        return None
    coarse, factors = level
    image = np.empty(coarse.structure.geometry.shape, energy.units.dtype)  # not yet in memory
    coarse_request = auxiliary.request_for(image, coarse.structure, _MOST_STEPS)
    if not fits_in_memory(coarse_request):
        return None

    backend.monitor.set_activity("Clearing the haze on a coarser grid")
    tiles = {key: tile for key, tile in store.seen.items() if key.problem == number}
    owned = {k: owned_blocks(t.core, factors) & coarse.structure.image for k, t in tiles.items()}
    tasks = {
        key: functools.partial(_binned_data, energy, tiles[key], blocks, factors)
        for key, blocks in owned.items()
        if blocks
    }

    def paste(key: SlotKey, means: NDArray[Any]) -> None:
        image[owned[key].slices] = means

    backend.collect(tasks, paste, store.largest * image.itemsize)
    result, structure = auxiliary.run(coarse_request, coarse).image, coarse.structure
    if _is_mostly_points(
        structure.geometry.as_planes(result[structure.image.within(structure.extent)])
    ):
        return None
    return Guess(result, structure.extent, factors)


def _is_mostly_points(planes: NDArray[Any]) -> bool:
    """Whether most of a stack's variance is that of single blocks against their neighbours.

    Such a specimen is finer than the blocks. Its coarse result has halos, which would raise each
    point's sum by some per cent, and it would save no step.
    """
    mean, variance, points = planes.mean(dtype=float), 0.0, 0.0
    for plane in planes:
        centre = plane[1:-1, 1:-1].astype(float)
        around = (plane[:-2, 1:-1] + plane[2:, 1:-1] + plane[1:-1, :-2] + plane[1:-1, 2:]) / 4
        variance += np.square(centre - mean).sum()
        points += np.square(centre - around).sum()
    return points > variance / 2


def _binned_data(
    energy: Energy, tile: Place, blocks: Box, factors: tuple[int, ...], slot: WorkerSlot
) -> NDArray[Any]:
    """The means of some of a tile's blocks, in working units. A pixel that is not data spreads."""
    box = pixels_of(blocks, factors)
    around = box.essential_domain(energy.structure.input_reach, tile.domain)
    data = energy.data_on(around, slot.state.image[around.within(tile.domain)])[box.within(around)]
    energy.units.load(data, out=data)
    means = block_sums(data, box, factors) / float(np.prod(factors))
    return np.asarray(means, energy.units.dtype)
