"""Rounds of scaled steps, which are taken back if they end too high. See `Momentum`."""

from collections.abc import Callable

from napari_ddm.backends.base import Task, WorkerSlot
from napari_ddm.local_solvers.momentum import MOST_TRIES, Momentum
from napari_ddm.methods.base import Round, phase
from napari_ddm.models.energy import Sums
from napari_ddm.tiling.grid import Tile


def safeguarded(
    momentum: Momentum, tiles: list[Tile], sums: Sums, attempt: Callable[[], Round], undo: Task
) -> Round:
    """Run a round, from an iterate with these sums, as often as it takes.

    Subdomains keep their local solver as `solver`.
    """
    yield from phase(tiles, _remember)
    for _ in range(MOST_TRIES):
        if momentum.accepts(sums, after := (yield from attempt())):
            return after
        yield from phase(tiles, undo)
    return sums


def _remember(slot: WorkerSlot) -> None:
    slot.state.solver.remember()
