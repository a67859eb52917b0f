"""The default method: the whole-image iteration, computed exactly, tile by tile.

A tile holds its essential domain (Park, 2020) for k steps. In turn, every tile takes k steps of its
local solver, and copies its core's state into its neighbours' overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.backends.batches import BatchTask
from napari_ddm.checks import positive_integer
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.local_solvers.step_sizes import NO_STEPS, Schedule
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods import _far_light
from napari_ddm.methods._safeguard import GuardedCoordinator
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import (
    Coordinator,
    Method,
    OutOfCore,
    Phase,
    Round,
    RoundLength,
    Subdomain,
    phase,
    summed,
)
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile

# By dimension: the steps between exchanges, and the overlap in pixels that they may need. More
# steps mean fewer exchanges, and more pixels that two tiles both work on.
_USUAL_STEPS, _WIDEST_OVERLAP = {2: 16, 3: 8}, {2: 32, 3: 12}
SHORTEST_ROUND = 16  # measuring costs more than a step, which is too dear for every exchange


@dataclass(frozen=True)
class Overlap(Method):
    """The method of subdomains that carry enough overlap to take several steps alone.

    A step reads a fixed distance around each pixel. With `steps` times that distance of overlap, a
    subdomain's core holds after `steps` steps exactly what a solver of the whole image would; then
    neighbours refresh each other's overlap. So in memory the tiling changes the result by rounding
    at most. A run that works from the disk agrees with that only within the tolerance. So does a
    large deconvolution with an open border and a wide PSF: its tiles hold a narrow overlap, and are
    told of light from further away once a round.

    Parameters
    ----------
    steps : int, optional
        Steps between two exchanges: by default 16 in 2D and 8 in 3D, or fewer if a step reads far.
        More steps mean fewer and larger messages, which suits a slow network, and more work done
        twice.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Overlap(steps=8)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    J. Park (2020). An overlapping domain decomposition framework without dual formulation for
    variational imaging problems. Advances in Computational Mathematics 46, 57.

    A. Chambolle and T. Pock (2011). A first-order primal-dual algorithm for convex problems with
    applications to imaging. Journal of Mathematical Imaging and Vision 40, 120-145.
    """

    name = "overlap"
    _resumable = _keeps_momentum = True

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            self._set("steps", positive_integer("steps", self.steps))

    def _exchange_steps(self, structure: Structure) -> int:
        ndim, width = structure.ndim, max(structure.reach.widths)
        return self.steps or min(max(_WIDEST_OVERLAP[ndim] // width, 1), _USUAL_STEPS[ndim])

    def _round_length(self, structure: Structure) -> RoundLength:
        usual = max(self._exchange_steps(structure), SHORTEST_ROUND)
        return RoundLength(usual, may_shorten=not structure.same_on_disk)

    def _overlap(self, structure: Structure) -> Reach:
        if self._far(structure):
            return _far_light.overlap(structure)
        return _overlap_for(structure, self._exchange_steps(structure))

    def _far(self, structure: Structure) -> Reach | None:
        return structure.reach if _far_light.pays_in_memory(structure) else None

    def _out_of_core(self, structure: Structure) -> OutOfCore:
        overlap, batch = partial(_overlap_for, structure), Overlap()._exchange_steps(structure)
        round_steps = self._round_length(structure).usual
        if structure.is_open:
            narrow = _far_light.overlap(structure)
            return OutOfCore(lambda _: narrow, round_steps, batch, round_steps, structure.reach)
        return OutOfCore(overlap, self.steps, batch, round_steps)

    def _field_count(self, structure: Structure) -> int:
        return solver_kind(structure).field_count(structure)

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> Subdomain:
        if tile.surroundings:
            return _far_light.FarLightSubdomain(energy, tile, inputs)
        return _Subdomain(tile, solver_kind(energy.structure)(energy, tile, inputs))

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator:
        if tiles[0].surroundings:
            return _far_light.FarLightCoordinator(energy, tiles)
        kind = _GuardedCoordinator if energy.structure.scaled else _Coordinator
        return kind(energy, tiles, self._exchange_steps(energy.structure))


def _overlap_for(structure: Structure, steps: int) -> Reach:
    # The gap needs the derivative once more.
    step, derivative = solver_kind(structure).step_reach(structure), structure.derivative_reach
    return step * steps + (derivative | derivative.adjoint) + structure.input_reach


class _Coordinator:
    """The coordinator of primal-dual steps."""

    def __init__(self, energy: Energy, tiles: list[Tile], exchange_steps: int) -> None:
        self._tiles, self._exchange_steps, self._schedule = tiles, exchange_steps, Schedule(energy)
        self._sums: Sums | None = None
        self._pixels = tiles[0].domain.size
        self.notes: dict[str, float] = {}

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        self._sums = sums
        if energy.convexity:
            self._schedule.take(energy, sums or Sums(), steps)

    def round(self, energy: Energy, steps: int) -> Round:
        if not self._sums and not energy.convexity:
            self._sums = yield from self._advance(energy, NO_STEPS, True)
        table = self._schedule.take(energy, self._sums or Sums(), steps)
        every = self._exchange_steps
        while len(table) > every:
            yield from self._advance(energy, table[:every], False)
            table = table[every:]
        self._sums = yield from self._advance(energy, table, True)
        return self._sums

    def _advance(self, energy: Energy, steps: NDArray[np.float64], measure: bool) -> Round:
        terms = energy.terms
        if energy.structure.blur:
            return phase(self._tiles, _advance, terms, steps, measure)
        kind = terms, *map(type, terms), steps.tobytes(), measure  # tuples are equal across classes
        task = BatchTask(_advance_together, (terms, steps, measure), kind, self._pixels)
        return summed(Phase(task, self._tiles))


class _GuardedCoordinator(GuardedCoordinator):
    """The coordinator of scaled steps."""

    def __init__(self, energy: Energy, tiles: list[Tile], exchange_steps: int) -> None:
        super().__init__(tiles, Momentum(energy))
        self._exchange_steps = exchange_steps

    def _measure(self, energy: Energy) -> Round:
        return phase(self._tiles, _advance, energy.terms, NO_STEPS, True)

    def _attempt(self, energy: Energy, sums: Sums, steps: int) -> Round:
        table, every = self._momentum.take(sums, steps), self._exchange_steps
        for part in np.split(table, range(every, steps, every)):
            yield from phase(self._tiles, _advance, energy.terms, part, False)
        return (yield from self._measure(energy))  # its convolution needs a fresh overlap


class _Subdomain:
    """A local solver, and the strips that refresh its overlap."""

    def __init__(self, tile: Tile, solver: LocalSolver) -> None:
        self.solver, self.strips = solver, Strips(tile, solver.mutable_state)
        self.mutable_state, self.core = solver.mutable_state, solver.core

    def solution(self) -> NDArray[Any]:
        return self.solver.solution()


def _advance(terms: Terms, steps: NDArray[Any], measure: bool, slot: WorkerSlot) -> Sums | None:
    subdomain: _Subdomain = slot.state
    subdomain.strips.receive(slot)
    sums = subdomain.solver.advance(terms, steps, measure=measure)
    if len(steps):
        subdomain.strips.send(slot)
    return sums if measure else None


def _advance_together(
    arguments: Sequence[tuple[Terms, NDArray[Any], bool]], slots: Sequence[WorkerSlot]
) -> Sequence[Sequence[float] | None]:
    """`_advance` for primal-dual solvers without a blur, all with the same arguments."""
    terms, steps, measure = arguments[0]
    for slot in slots:
        slot.state.strips.receive(slot)
    solvers = [slot.state.solver for slot in slots]
    numbers = PrimalDualSolver.advance_together(solvers, terms, steps, measure=measure)
    if len(steps):
        for slot in slots:
            slot.state.strips.send(slot)
    return numbers if measure else [None] * len(slots)
