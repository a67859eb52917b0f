"""The default method on tiles in memory, which take exact steps and then exchange strips."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import BatchTask, WorkerSlot
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.step_sizes import NO_STEPS, Schedule
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import Phase, Round, phase, summed
from napari_ddm.methods.overlap.safeguard import GuardedCoordinator
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.grid import Tile


class PrimalDualCoordinator:
    """The default method's coordinator for tiles in memory that take primal-dual steps."""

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


class ScaledCoordinator(GuardedCoordinator):
    """The default method's coordinator for tiles in memory that take scaled gradient steps."""

    def __init__(self, energy: Energy, tiles: list[Tile], exchange_steps: int) -> None:
        super().__init__(tiles, Momentum(energy))
        self._exchange_steps = exchange_steps

    def _measure(self, energy: Energy) -> Round:
        return phase(self._tiles, _advance, energy.terms, NO_STEPS, True)

    def _attempt(self, energy: Energy, table: NDArray[np.float64]) -> Round:
        every = self._exchange_steps
        for part in np.split(table, range(every, len(table), every)):
            yield from phase(self._tiles, _advance, energy.terms, part, False)
        return (yield from self._measure(energy))  # its convolution needs a fresh overlap


class OverlapSubdomain:
    """A local solver, and the strips that refresh its overlap."""

    def __init__(self, tile: Tile, solver: LocalSolver) -> None:
        self.solver, self.strips = solver, Strips(tile, solver.mutable_state)
        self.mutable_state, self.core = solver.mutable_state, solver.core

    def solution(self) -> NDArray[Any]:
        return self.solver.solution()


def _advance(terms: Terms, steps: NDArray[Any], measure: bool, slot: WorkerSlot) -> Sums | None:
    subdomain: OverlapSubdomain = slot.state
    subdomain.strips.receive(slot)
    sums = subdomain.solver.advance(terms, steps, measure=measure)
    if len(steps):
        subdomain.strips.send(slot)
    return sums if measure else None


def _advance_together(
    arguments: Sequence[tuple[Terms, NDArray[Any], bool]], slots: Sequence[WorkerSlot]
) -> Sequence[Sequence[float] | None]:
    """Take the same primal-dual steps on a batch of tiles without a blur, and exchange strips."""
    terms, steps, measure = arguments[0]
    for slot in slots:
        slot.state.strips.receive(slot)
    solvers = [slot.state.solver for slot in slots]
    numbers = PrimalDualSolver.advance_together(solvers, terms, steps, measure=measure)
    if len(steps):
        for slot in slots:
            slot.state.strips.send(slot)
    return numbers if measure else [None] * len(slots)
