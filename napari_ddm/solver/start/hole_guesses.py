"""A first guess for missing pixels, from the same problem on a coarser grid.

Steps carry information one pixel at a time, so a wide hole would take long to fill. The coarse
problem starts from a coarser one in turn, until no hole is left. Blocks are laid over the whole
image and the step count is fixed, so the guess does not depend on the tiling.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, WorkerSlot
from napari_ddm.local_solvers.tile_state import Guess
from napari_ddm.models.base import Model
from napari_ddm.models.survey import Survey
from napari_ddm.operators.coarsening import block_sums, blocks_meeting, coarsening_factors
from napari_ddm.solver.request.auxiliary import AuxiliaryRuns
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

_MOST_COARSE_PIXELS = 2**22  # the coarse problem is solved in this process
_STEPS = 256  # on it; more give a better guess, and take longer


def hole_guesses(
    store: TileStore, model: Model, survey: Survey, auxiliary: AuxiliaryRuns
) -> tuple[dict[SlotKey, Guess], float]:
    """A guess for each tile, and the depth of the holes. The store's tiles must be loaded."""
    geometry, depth = survey.geometry, 1.0
    factors = coarsening_factors(geometry, most_pixels=_MOST_COARSE_PIXELS)
    whole = blocks_meeting(Box.of_shape(geometry.shape), factors)
    totals = np.zeros((2, *whole.shape))
    keyed = {SlotKey(survey.number, tile.position): tile for tile in store.tiles}
    tasks = {key: functools.partial(_block_sums, tile, factors) for key, tile in keyed.items()}
    for key, sums in store.backend.run(tasks).items():
        totals[:, *blocks_meeting(keyed[key].core, factors).slices] += sums
    known = totals[1] > 0
    coarse = np.divide(totals[0], totals[1], out=np.full(whole.shape, np.nan), where=known)
    if not known.all():
        steps = tuple(step * factor for step, factor in zip(geometry.spacing, factors, strict=True))
        own = model._with_mask(None)._of_part([survey.channel], [survey.number])
        coarse, coarse_depth, *_ = auxiliary.solve(coarse, own, spacing=steps, max_iter=_STEPS)
        deep_share = min((~known).mean() * geometry.pixels / survey.missing, 1)
        depth += float(deep_share * max(factors) * coarse_depth)

    around, guesses = Reach.all_round(len(factors), 1), {}
    for key, tile in keyed.items():
        box = blocks_meeting(tile.domain, factors).essential_domain(around, whole)
        guesses[key] = Guess(coarse[box.slices].astype(float), box, factors)
    return guesses, depth


def _block_sums(tile: Tile, factors: tuple[int, ...], slot: WorkerSlot) -> NDArray[np.float64]:
    """The sum and the number of the core's known pixels, in each block that it meets."""
    pixels = slot.state.image[tile.core_index]
    known = ~np.isnan(pixels)
    both = np.where(known, pixels, 0), known
    return np.stack([block_sums(each.astype(float), tile.core, factors) for each in both])
