"""The default method's tiles behind a wide PSF: a narrow overlap, and far light once a round.

The exact overlap for one step would be the PSF's whole width. See `local_solvers.far_light`.
"""

from typing import Any

import numpy as np
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.local_solvers.far_light import Surroundings
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.local_solvers.scaled_gradient import ScaledSolver
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import Round, phase
from napari_ddm.methods.overlap.memory import OverlapSubdomain
from napari_ddm.methods.overlap.safeguard import GuardedCoordinator
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.binning import pays_to_bin
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile

# The overlap in margins, and at least in pixels. Less leaves seams for longer.
_MARGINS, _LEAST_OVERLAP = 1.5, 12
_MARGINS_BY_LEVELS = 2.5  # as fewer steps follow the first round, which leaves the worst seams
_SMALL = 2**21  # pixels, on which exact tiles take no time worth saving


def narrow_overlap(structure: Structure, *, least: bool = False) -> Reach:
    """The tile overlap if distant blur is added apart. In z it is the PSF's: stacks stay uncut."""
    assert structure.margin
    by_levels = any(pays_to_bin(blur, structure.geometry) for blur in structure.blurs)
    margins = _MARGINS_BY_LEVELS if by_levels and not least else _MARGINS
    widths = [max(round(margins * n), _LEAST_OVERLAP) for n in structure.margin.before]
    if structure.ndim == 3:
        across = structure.geometry.across
        widths[across] = max(widths[across], structure.reach.before[across])
    return Reach(tuple(widths), tuple(widths)) | structure.input_reach


def pays_in_memory(structure: Structure) -> bool:
    if not structure.is_open or structure.geometry.pixels <= _SMALL:
        return False
    return bool(
        np.greater(structure.reach.before, narrow_overlap(structure, least=True).before).any()
    )


class FarLightSubdomain(OverlapSubdomain):
    """An `OverlapSubdomain` that also keeps all pixels in the PSF's reach, and their halos."""

    solver: ScaledSolver

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        assert tile.surroundings
        self.around, image = Surroundings(energy, tile, inputs.image), energy.structure.image
        own = (tile.domain & image).within(tile.inside(image).domain)
        super().__init__(
            tile, ScaledSolver(energy, tile, TileInputs(inputs.image[own], inputs.guess))
        )
        self.far_strips = Strips(tile.surroundings, self.around.values)
        self.far_core = tile.core.within(self.around.box)


class FarLightCoordinator(GuardedCoordinator):
    """The coordinator of tiles with a wide PSF. Measuring also updates their blur from outside."""

    def __init__(self, energy: Energy, tiles: list[Tile]) -> None:
        super().__init__(tiles, Momentum(energy))

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        super().resume(energy, steps, None, notes)

    def _measure(self, energy: Energy) -> Round:
        yield from phase(self._tiles, _send_iterate)
        sums = yield from phase(self._tiles, _blur_and_measure, energy.terms)
        yield from phase(self._tiles, _take_far_light)
        return sums

    def _attempt(self, energy: Energy, table: NDArray[np.float64]) -> Round:
        is_first = not self._momentum.rounds
        if self._momentum.corrects:  # which has moved the haze
            yield from self._measure(energy)
        yield from phase(self._tiles, _advance, energy.terms, table, is_first)
        return (yield from self._measure(energy))

    def _undo(self, energy: Energy) -> Round:
        yield from super()._undo(energy)
        return (yield from self._measure(energy))


def _advance(terms: Terms, steps: NDArray[Any], is_first: bool, slot: WorkerSlot) -> None:
    subdomain: FarLightSubdomain = slot.state
    if is_first:
        subdomain.solver.follow(None)
    subdomain.solver.advance(terms, steps)
    subdomain.solver.follow(None)
    subdomain.strips.send(slot)


def _send_iterate(slot: WorkerSlot) -> None:
    subdomain: FarLightSubdomain = slot.state
    subdomain.strips.receive(slot)
    subdomain.around.values[subdomain.far_core] = subdomain.solver.primal[subdomain.core]
    subdomain.far_strips.send(slot)


def _blur_and_measure(terms: Terms, slot: WorkerSlot) -> Sums:
    subdomain: FarLightSubdomain = slot.state
    subdomain.far_strips.receive(slot)
    misfit = subdomain.around.blur()
    subdomain.far_strips.send(slot)
    return subdomain.solver.measure_without_blur(terms).plus_energy(misfit)


def _take_far_light(slot: WorkerSlot) -> None:
    subdomain: FarLightSubdomain = slot.state
    subdomain.far_strips.receive(slot)
    subdomain.solver.follow(subdomain.around.exact_blur())
