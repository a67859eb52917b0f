"""Initial guesses from solving the same problem on a coarser grid, which may be recursive.

Steps carry information one pixel at a time, so wide flat areas take long to settle, and wide holes
to fill. For strong smoothing the dual is brought over too, as it is the dual that settles flat
areas. For holes, blocks are laid over the whole image and the step count is fixed, so the guess
does not depend on the tiling.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, Task, WorkerSlot
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import ResumableSubdomain
from napari_ddm.models.base import Model
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators.coarsening import (
    block_sums,
    blocks_meeting,
    coarsening_factors,
    interpolated,
    owned_blocks,
    pixels_of,
)
from napari_ddm.solver.request.options import AuxiliaryRuns
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.tuning.sampling import lattice
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.geometry import Geometry
from napari_ddm.tiling.grid import Tile

# The coarse problem is solved in this process, which bounds the image.
_LEAST_PIXELS, _MOST_PIXELS = 2**15, 2**26
_LEAST_LENGTH = 16  # of an axis that is halved
# By the derivative's order: it pays once weight · ‖K‖ is this many times the mean difference
# between neighbours.
_STRONG = {1: 4.0, 2: 10.0}
_FLAT = 1e-6  # a coarse image with less contrast than this says nothing in float32
_MOST_STEPS = 2048  # a coarse problem that needs more is not worth waiting for
_TOL = 1e-3  # whatever the run's is, so that where a run stops does not change its path
_MOST_GUESS_PIXELS = 2**22  # of the coarse problem for holes, which is solved in this process
_GUESS_STEPS = 256  # on that problem; more give a better guess, and take longer


def coarse_starts(
    store: TileStore, model: Model, survey: Survey, energy: Energy, auxiliary: AuxiliaryRuns
) -> dict[SlotKey, Task]:
    """Tasks that warm-start tiles from a downsampled solve, if it pays. Slots must hold inputs."""
    request, geometry, units = store.request, survey.geometry, energy.units
    if not _LEAST_PIXELS <= geometry.pixels <= _MOST_PIXELS:
        return {}
    factors, structure = coarsening_factors(geometry, _LEAST_LENGTH), request.structure
    suits = store.in_memory and request.method._resumable and model._mask is None
    if not suits or 2 not in factors or structure.starts_cold:
        return {}
    spacing = tuple(np.multiply(geometry.spacing, factors).tolist())
    if not (coarse_model := model._coarsened(survey, units.scale, min(spacing))):
        return {}
    tiles = {SlotKey(survey.number, tile.position): tile for tile in store.tiles}
    axis = int(np.flatnonzero(np.equal(factors, 2))[-1])
    tasks = {k: functools.partial(_roughness, t, axis, geometry, units) for k, t in tiles.items()}
    roughness = np.concatenate([*store.backend.run(tasks).values()]).mean(dtype=float)
    pull = energy.terms.weight * structure.derivative.norm(geometry)
    if not 0 < _STRONG[structure.derivative.order] * roughness < pull:
        return {}

    whole = Box.of_shape(tuple(n // k for n, k in zip(geometry.shape, factors, strict=True)))
    image = np.empty(whole.shape, units.dtype)
    owned = {key: owned_blocks(tile.core, factors) & whole for key, tile in tiles.items()}
    tasks = {
        key: functools.partial(_block_means, tiles[key], box, factors, units)
        for key, box in owned.items()
        if box
    }
    size = store.largest * units.dtype.itemsize
    store.backend.collect(
        tasks, lambda key, means: np.copyto(image[owned[key].slices], means), size
    )
    if np.ptp(image) < _FLAT * max(pull, 1):  # as when all the contrast is in an odd last row
        return {}
    solved = auxiliary.solve(image, coarse_model, tol=_TOL, spacing=spacing, max_iter=_MOST_STEPS)
    assert solved.duals is not None

    around, starts = Reach.all_round(len(factors), 2), dict[SlotKey, Task]()
    for key, tile in tiles.items():
        box = owned_blocks(tile.domain, factors).essential_domain(around, whole)
        parts = [field[box.slices] for field in (solved.image, *solved.duals)]
        starts[key] = functools.partial(_set_start, parts, box, factors, tile.domain, structure)
    return starts


def _in_working_units(pixels: NDArray[Any], units: Units) -> NDArray[Any]:
    units.load(pixels, out := np.empty(pixels.shape, units.dtype))
    return out


def _roughness(
    tile: Tile, axis: int, geometry: Geometry, units: Units, slot: WorkerSlot
) -> NDArray[Any]:
    """A tile's absolute differences between neighbours along an axis, on the sparse lattice."""
    shift = tuple(int(n == axis) for n in range(len(geometry.shape)))
    box = tile.core & Box.of_shape(geometry.shape).moved(tuple(-n for n in shift))
    image, points = slot.state.image, lattice(box, geometry.shape)
    here = _in_working_units(image[box.within(tile.domain)][points], units)
    beside = _in_working_units(image[box.moved(shift).within(tile.domain)][points], units)
    return np.ravel(np.abs(beside - here))


def _block_means(
    tile: Tile, blocks: Box, factors: tuple[int, ...], units: Units, slot: WorkerSlot
) -> NDArray[Any]:
    box = pixels_of(blocks, factors)
    pixels = _in_working_units(slot.state.image[box.within(tile.domain)], units)
    values = block_sums(pixels, box, factors)
    values /= np.prod(factors)
    return values


def _set_start(
    coarse: list[NDArray[Any]],
    box: Box,
    factors: tuple[int, ...],
    domain: Box,
    structure: Structure,
    slot: WorkerSlot,
) -> None:
    subdomain: ResumableSubdomain = slot.state
    differences = dict(enumerate(structure.derivative.differences(structure.ndim), 1))
    is_smooth = structure.derivative.order == 2  # second differences would feel every step
    for number, (field, out) in enumerate(zip(coarse, subdomain.mutable_state, strict=True)):
        forward, backward = differences.get(number, (None, None))
        for axis in np.flatnonzero(np.equal(factors, 2))[::-1].tolist():
            pixels = np.arange(domain.start[axis], domain.stop[axis])
            shift = (axis == forward) - (axis == backward)
            if shift or is_smooth:
                field = interpolated(field, axis, pixels, box.start[axis], 2, shift)
            else:
                field = field.take(pixels // 2 - box.start[axis], axis, mode="clip")
        rest = zip(domain.within(box), factors, strict=True)
        out[...] = field[*(part if factor == 1 else slice(None) for part, factor in rest)]
        # Where a border makes a difference 0, the kernels rely on its dual being 0.
        for axis, length in enumerate(structure.geometry.shape):
            if axis == forward != backward and domain.stop[axis] == length:
                np.moveaxis(out, axis, 0)[-1] = 0
            if axis == backward and domain.start[axis] == 0:
                np.moveaxis(out, axis, 0)[0] = 0


def hole_guesses(
    store: TileStore, model: Model, survey: Survey, auxiliary: AuxiliaryRuns
) -> tuple[dict[SlotKey, Guess], float]:
    """An initial guess at each tile's missing pixels, and the holes' depth. Needs loaded tiles."""
    geometry, depth = survey.geometry, 1.0
    factors = coarsening_factors(geometry, most_pixels=_MOST_GUESS_PIXELS)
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
        coarse, coarse_depth, *_ = auxiliary.solve(
            coarse, own, spacing=steps, max_iter=_GUESS_STEPS
        )
        deep_share = min((~known).mean() * geometry.pixels / survey.missing, 1)
        depth += float(deep_share * max(factors) * coarse_depth)

    guess = Guess(coarse.astype(float), whole, factors)
    return {key: guess.near(tile.domain) for key, tile in keyed.items()}, depth


def _block_sums(tile: Tile, factors: tuple[int, ...], slot: WorkerSlot) -> NDArray[np.float64]:
    """The sum and the number of the core's known pixels, in each block that it meets."""
    pixels = slot.state.image[tile.core_index]
    known = ~np.isnan(pixels)
    both = np.where(known, pixels, 0), known
    return np.stack([block_sums(each.astype(float), tile.core, factors) for each in both])
