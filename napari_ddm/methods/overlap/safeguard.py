"""Rounds of scaled steps, which are taken back if they end too high. See `Momentum`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.momentum import MOST_TRIES, Momentum
from napari_ddm.methods.base import Phases, Round, phase
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.grid import Tile


class RoundSetup(NamedTuple):
    """What a tile does before a round's first step."""

    afresh: bool = False  # it drops its momentum
    pilot: Sums | None = None  # with these sums, it makes its local weights
    corrects: bool = False  # it then takes on the coarser level's result

    def apply(self, solver: LocalSolver) -> None:
        if self.pilot:
            solver.reweigh(self.pilot)
        if self.corrects:
            solver.correct()
        solver.remember()
        if self.afresh:
            solver.go_back()


def guarded_round(
    momentum: Momentum,
    before: Sums,
    steps: int,
    attempt: Callable[[NDArray[np.float64], RoundSetup], Round],
    undo: Callable[[], Phases],
    *,
    restarts: bool = False,
) -> Round:
    """Attempt a round with ever shorter steps until its energy is accepted, and return its sums.

    It serves tiles in memory and on disk, which differ in how they `attempt` steps and `undo` them.
    With `restarts`, no momentum is carried over from the last round.
    """
    for failures in range(MOST_TRIES):
        pilot = before if momentum.is_after_pilot else None
        setup = RoundSetup(failures > 0, pilot, momentum.corrects)
        after = yield from attempt(momentum.take(before, steps, afresh=restarts), setup)
        if momentum.accepts(before, after):
            return after
        yield from undo()
    return before


class GuardedCoordinator(ABC):
    """A coordinator of tiles in memory whose rounds are each a `guarded_round`.

    Subdomains keep their local solver as `solver`.
    """

    _restarts = False  # see `guarded_round`

    def __init__(self, tiles: list[Tile], momentum: Momentum) -> None:
        self._tiles, self._momentum = tiles, momentum
        self._sums: Sums | None = None

    @property
    def notes(self) -> dict[str, float]:
        return self._momentum.notes

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        self._sums = sums
        self._momentum.resume(notes)

    def round(self, energy: Energy, steps: int) -> Round:
        def attempt(table: NDArray[np.float64], setup: RoundSetup) -> Round:
            if not setup.afresh:  # else `_undo` has dropped the momentum already
                yield from phase(self._tiles, _set_up, setup)
            return (yield from self._attempt(energy, table))

        sums = self._sums or (yield from self._measure(energy))
        undo = partial(self._undo, energy)
        self._sums = yield from guarded_round(
            self._momentum, sums, steps, attempt, undo, restarts=self._restarts
        )
        return self._sums

    @abstractmethod
    def _measure(self, energy: Energy) -> Round: ...

    @abstractmethod
    def _attempt(self, energy: Energy, table: NDArray[np.float64]) -> Round:
        """Take the steps in `table` on every tile, and return the image's sums."""

    def _undo(self, energy: Energy) -> Round:
        return phase(self._tiles, _go_back)


def _set_up(setup: RoundSetup, slot: WorkerSlot) -> None:
    setup.apply(slot.state.solver)


def _go_back(slot: WorkerSlot) -> None:
    slot.state.solver.go_back()
