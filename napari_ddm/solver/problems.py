"""A run's independent image slices, and running their solver rounds locally or on a cluster."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_ddm.backends.base import Backend, BroadcastTask, SlotKey, Task
from napari_ddm.io.work_folder.tile_files import TileFiles
from napari_ddm.methods.base import Phase, Phases, Stepper
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.stopping import Stopping
from napari_ddm.solver.stores.checkpoints import SavedProblem
from napari_ddm.solver.stores.disk import states_of

# A stretch of rounds lasts this many times as long as asking for it, but only so many seconds.
_WORK_TO_TRAVEL, _LONGEST_STRETCH = 30, 10.0


class Problem:
    """The solver state of one independent image slice, which stops on its own duality gap.

    `energy` is the one that `stopping` last judged. `log` lists each round's steps and sums.
    """

    def __init__(self, request: Request, energy: Energy, stepper: Stepper) -> None:
        self.energy, self._next_energy, self.stepper = energy, energy, stepper
        epsilon = float(np.finfo(request.dtype).eps)
        round_steps = request.method._round_length(energy.structure).usual
        self.stopping = Stopping(
            request.tol,
            request.max_iter,
            epsilon,
            energy.rounding_level,
            round_steps,
            by_levels=energy.by_levels,
        )
        self._keeps_momentum = request.method._keeps_momentum
        self.log: list[tuple[int, Sums]] = []
        self.far_notes: dict[str, float] | None = None  # of the copy that takes the rounds

    @property
    def notes(self) -> dict[str, float]:
        """The extra state of the problem's stepper that a checkpoint must save."""
        return self.stepper.notes if self.far_notes is None else self.far_notes

    @property
    def energy_in_image_units(self) -> float:
        return math.prod([self.energy.units.scale] * self.energy.power) * self.stopping.energy

    @property
    def error_bound(self) -> float | None:
        """A bound on the RMS distance to the minimiser, from convexity · ‖u − u*‖² ≤ 2 · gap."""
        energy, pixels = self.energy, self.energy.structure.geometry.pixels
        if not energy.convexity:
            return None
        squared = 2 * self.stopping.absolute_gap / energy.convexity / pixels
        return energy.units.scale * math.sqrt(squared)

    def round(self) -> Phases:
        steps = self.stopping.next_round(*self.stepper.round_length(self._next_energy))
        self.record(*(yield from self.stepper.round(self._next_energy, steps)))

    def resume(self, saved: SavedProblem, *, is_stale: bool = False) -> None:
        """Replay a checkpoint's per-round sums. Stale ones, of another weight, prove nothing."""
        for steps, sums in saved.log:
            self.record(steps, sums)
        if is_stale:
            self.stopping.reopen()
        if saved.log:
            known = None if is_stale else sums
            self.stepper.resume(self.energy, self.stopping.steps, known, saved.notes)

    def record(self, steps: int, sums: Sums) -> None:
        self.energy = self._next_energy
        objective = self.energy.objective(sums)
        if objective.change and not self._keeps_momentum:
            # The way left then falls as 1 ÷ rounds, so it is a round's change times the rounds.
            objective = objective._replace(change=objective.change * (len(self.log) + 1))
        self.stopping.record(steps, objective)
        self._next_energy = self.energy.refitted(sums)
        self.log.append((steps, sums))


def take_round(
    problems: list[Problem],
    tiles: int,
    backend: Backend,
    run: Callable[[Mapping[SlotKey, Task]], dict[SlotKey, Any]],
) -> list[int]:
    """Advance all unfinished problems by one round, in lockstep, and return their indices."""
    rounds = {n: each.round() for n, each in enumerate(problems) if not each.stopping.finished}
    phases = {number: next(each) for number, each in rounds.items()}
    while phases:
        orders, tasks = {}, dict[SlotKey, Task]()
        for n, own in phases.items():
            if not isinstance(own, Phase):
                tasks |= {SlotKey(n, at): task for at, task in own.items()}
                continue
            some = None if len(own.tiles) == tiles else {tile.position for tile in own.tiles}
            orders[n] = BroadcastTask(own.task, some)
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
    """The steps, sums and duration of one solver round that ran on a remote cluster."""

    outcomes: dict[int, tuple[int, Sums]]  # each problem's steps and sums
    seconds: float  # since its stretch began


class FarRounds:
    """A proxy that runs solver rounds on a remote cluster, and replays them on local problems."""

    def __init__(self, problems: list[Problem], tiles: int, backend: Backend) -> None:
        self._problems, self._seconds = problems, 0.0
        self._runner = backend.beside_workers(_FarRunner(problems, tiles))
        self._is_single = backend.monitor.wants_every_round

    def take(self, record: Callable[[float], None]) -> None:
        """Run several rounds remotely, and call `record` with the time at which each one ended."""
        start = time.perf_counter()
        taken, notes = self._stretch()
        end = time.perf_counter()
        for outcomes, seconds in taken:
            for number, outcome in outcomes.items():
                self._problems[number].record(*outcome)
            record(end - taken[-1].seconds + seconds)
        for problem, own in zip(self._problems, notes, strict=True):
            problem.far_notes = own
        travel = 0 if self._is_single else end - start - taken[-1].seconds
        self._seconds = min(_WORK_TO_TRAVEL * travel, _LONGEST_STRETCH)

    def _stretch(self) -> "_Stretch":
        stretch: _Stretch = self._runner(_FarRunner.in_memory, self._seconds)
        return stretch


class FarPasses(FarRounds):
    """`FarRounds` for a state on disk. A call takes one round, as each is saved when it ends."""

    def __init__(self, problems: list[Problem], tiles: int, backend: Backend) -> None:
        super().__init__(problems, tiles, backend)
        self._monitor = backend.monitor

    def states(self, *, whole: bool) -> list[TileFiles]:
        """Each problem's files, as in `states_of`."""
        return list(self._runner(_FarRunner.states, whole))

    def _stretch(self) -> "_Stretch":
        self._monitor.set_activity("A pass over the tiles, on the cluster")
        stretch: _Stretch = self._runner(_FarRunner.on_disk)
        return stretch


_Stretch: TypeAlias = tuple[list[TakenRound], list[Any]]  # its rounds, and each problem's notes


class _FarRunner:
    """A copy of the problems, which is sent to the cluster's head and told which method to call."""

    def __init__(self, problems: list[Problem], tiles: int) -> None:
        self._problems, self._tiles = problems, tiles

    def __call__(self, backend: Backend, method: Callable[..., Any], *arguments: Any) -> Any:
        return method(self, backend, *arguments)

    def in_memory(self, backend: Backend, seconds: float) -> _Stretch:
        return self._rounds(backend, backend.run, seconds)

    def on_disk(self, backend: Backend) -> _Stretch:
        def run(tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
            answers: dict[SlotKey, Any] = {}
            backend.share(iter(tasks.items()), answers.__setitem__)
            return answers

        return self._rounds(backend, run, 0.0)

    def states(self, backend: Backend, whole: bool) -> list[TileFiles]:
        return states_of([each.stepper for each in self._problems], backend, whole)

    def _rounds(self, backend: Backend, run: Callable[..., Any], seconds: float) -> _Stretch:
        """Take rounds for so many seconds, but at least one."""
        problems, start, taken = self._problems, time.perf_counter(), list[TakenRound]()
        while not taken or taken[-1].seconds < seconds:
            if not (numbers := take_round(problems, self._tiles, backend, run)):
                break
            outcomes = {number: problems[number].log[-1] for number in numbers}
            taken.append(TakenRound(outcomes, time.perf_counter() - start))
        return taken, [each.notes for each in problems]
