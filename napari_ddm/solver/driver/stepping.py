"""Taking rounds: here one at a time, or beside far workers for some seconds at a time."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from napari_ddm.backends.base import Backend, Order, SlotKey, Task
from napari_ddm.methods.base import Phase
from napari_ddm.models.energy import Sums
from napari_ddm.solver.driver.problem import Problem

# A stretch of rounds lasts this many times as long as asking for it, but only so many seconds.
_WORK_TO_TRAVEL, _LONGEST_STRETCH = 30, 10.0


def take_round(
    problems: list[Problem],
    tiles: int,
    backend: Backend,
    run: Callable[[Mapping[SlotKey, Task]], dict[SlotKey, Any]],
) -> list[int]:
    """One of every unfinished problem, whose numbers it gives. Their phases go out together."""
    rounds = {n: each.round() for n, each in enumerate(problems) if not each.stopping.finished}
    phases = {number: next(each) for number, each in rounds.items()}
    while phases:
        orders, tasks = {}, dict[SlotKey, Task]()
        for n, own in phases.items():
            if not isinstance(own, Phase):
                tasks |= {SlotKey(n, at): task for at, task in own.items()}
                continue
            some = None if len(own.tiles) == tiles else {tile.position for tile in own.tiles}
            orders[n] = Order(own.task, some)
        totals = backend.broadcast(orders) if orders else {}
        reports = run(tasks) if tasks else {}
        for n, own in list(phases.items()):
            is_order = isinstance(own, Phase)
            answer = totals.get(n) if is_order else {at: reports[SlotKey(n, at)] for at in own}
            try:
                phases[n] = rounds[n].send(answer)
            except StopIteration:
                del phases[n]
    return list(rounds)


class TakenRound(NamedTuple):
    """A round that was taken far away."""

    outcomes: dict[int, tuple[int, Sums]]  # each problem's steps and sums
    seconds: float  # since its stretch began


class FarRounds:
    """Rounds that a copy of the problems takes inside the cluster. Ours only follow."""

    def __init__(self, problems: list[Problem], tiles: int, backend: Backend) -> None:
        self._problems, self._seconds = problems, 0.0
        self._take = backend.beside_workers(_Stretches(problems, tiles))
        self._is_single = backend.monitor.wants_every_round

    def take(self, record: Callable[[float], None]) -> None:
        """`record` is called after each round, with the time at which it ended."""
        start = time.perf_counter()
        taken, notes = self._take(self._seconds)
        end = time.perf_counter()
        for outcomes, seconds in taken:
            for number, outcome in outcomes.items():
                self._problems[number].record(*outcome)
            record(end - taken[-1].seconds + seconds)
        for problem, own in zip(self._problems, notes, strict=True):
            problem.far_notes = own
        travel = 0 if self._is_single else end - start - taken[-1].seconds
        self._seconds = min(_WORK_TO_TRAVEL * travel, _LONGEST_STRETCH)


class _Stretches:
    """The part of `FarRounds` that travels."""

    def __init__(self, problems: list[Problem], tiles: int) -> None:
        self._problems, self._tiles = problems, tiles

    def __call__(self, backend: Backend, seconds: float) -> tuple[list[TakenRound], list[Any]]:
        problems, start, taken = self._problems, time.perf_counter(), list[TakenRound]()
        while not taken or taken[-1].seconds < seconds:
            if not (numbers := take_round(problems, self._tiles, backend, backend.run)):
                break
            outcomes = {number: problems[number].log[-1] for number in numbers}
            taken.append(TakenRound(outcomes, time.perf_counter() - start))
        return taken, [each.notes for each in problems]
