"""Rounds of scaled steps, which are taken back if they end too high. See `Momentum`."""

from abc import ABC, abstractmethod

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.local_solvers.momentum import MOST_TRIES, Momentum
from napari_ddm.methods.base import Round, phase
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.grid import Tile


class GuardedCoordinator(ABC):
    """A coordinator that runs each round as often as it takes.

    Subdomains keep their local solver as `solver`.
    """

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
        self._sums = sums = self._sums or (yield from self._measure(energy))
        yield from phase(self._tiles, _remember, sums if self._momentum.is_after_pilot else None)
        for _ in range(MOST_TRIES):
            after = yield from self._attempt(energy, sums, steps)
            if self._momentum.accepts(sums, after):
                self._sums = after
                break
            yield from self._undo(energy)
        return self._sums

    @abstractmethod
    def _measure(self, energy: Energy) -> Round: ...

    @abstractmethod
    def _attempt(self, energy: Energy, sums: Sums, steps: int) -> Round:
        """Take steps from an iterate with these sums, and measure."""

    def _undo(self, energy: Energy) -> Round:
        return phase(self._tiles, _go_back)


def _remember(of_pilot: Sums | None, slot: WorkerSlot) -> None:
    slot.state.solver.remember()
    if of_pilot:
        slot.state.solver.reweigh(of_pilot)


def _go_back(slot: WorkerSlot) -> None:
    slot.state.solver.go_back()
