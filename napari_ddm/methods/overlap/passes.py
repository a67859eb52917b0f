"""Rounds on tiles whose state rests on disk, and which pass through memory in turn.

Moving a tile costs as much as dozens of steps, so a pass takes more steps than the overlap covers,
and each tile stops once it has its share of the tolerance. That has no convergence proof. So the
gap is measured afresh on the assembled image, and when seams hold it up, passes get shorter, until
the overlap covers them and the iteration is exactly the whole image's.

Passes are exact from the start where there is no gap to judge by: with a PSF, or with `tol=0`.
So they are for objects, whose count must not depend on the memory.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Task
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.local_solvers.step_sizes import Schedule
from napari_ddm.methods.base import DiskProblem, Phases, Position, Round, RoundLength
from napari_ddm.methods.overlap.safeguard import RoundSetup, guarded_round
from napari_ddm.methods.overlap.tile_task import Goal, TileTask, inner_core, measure_rest
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile

# In steps, and in times what the overlap covers. Longer passes move tiles less, and leave seams.
_LONGEST_PASS, _MOST_OVERLAPS = 256, 8
# Shares of the tolerance: a tile is left alone below the first, and once taken up aims lower.
_DONE, _AIM = 0.8, 0.5
_SEAMS_DOMINATE = 2.0  # the assembled gap, over the sum of those that the tiles saw


class Passes:
    """The `DiskStepper` of the default method.

    `batch_steps` are best taken in one sweep over a tile, and `round_steps` make a round in memory.
    """

    def __init__(
        self, batch_steps: int, round_steps: int, energy: Energy, own: DiskProblem
    ) -> None:
        self.state, self._problem, self._tiles = own.state, own, own.tiles
        self._batch_steps, self._round_steps = batch_steps, round_steps
        exact_steps = own.exact_steps
        self._exact_steps, self._tol, self._steps = exact_steps, own.tol, 0
        # Another grid's files must not be taken for this one's.
        grid = repr([(tile.core, tile.domain) for tile in own.tiles]).encode()
        self._name, self._generation = f"{own.number}-{hashlib.sha256(grid).hexdigest()[:8]}", 0
        longest = max(min(_MOST_OVERLAPS * exact_steps, _LONGEST_PASS), exact_steps)
        self._is_exact = energy.structure.blur or energy.structure.same_on_disk
        self._length = longest if own.tol and not self._is_exact else exact_steps
        self._momentum = Momentum(energy) if energy.structure.scaled else None
        self._sums, self._measured = Sums(), False
        self._tile_sums: dict[Position, Sums] = {}
        self._energy, self._measured_terms = energy, energy.terms

    @property
    def notes(self) -> dict[str, float]:
        own = {"generation": self._generation, "pass_steps": self._length}
        return {**own, **(self._momentum.notes if self._momentum else {})}

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        self._steps, self._sums, self._measured = steps, sums or Sums(), sums is not None
        self._generation = int(notes.get("generation", 0))
        length = min(int(notes.get("pass_steps", self._length)), self._length)
        self._length = max(length, self._exact_steps)
        if self._momentum:
            self._momentum.resume(notes)

    def round_length(self, energy: Energy) -> RoundLength:
        """The steps per round. It matters without strong convexity, as each round rebalances τ."""
        exact = self._is_exact or not (self._tol or energy.convexity)
        return RoundLength(self._round_steps if exact else self._length)

    def round(self, energy: Energy, steps: int) -> Phases:
        inexact = self._length > self._exact_steps
        unknown = not (self._measured or energy.convexity)
        if unknown or (inexact and self.state.members and not self._tile_sums):
            yield from self._measure(energy, self._tiles)
        if self._momentum:
            yield from self._guarded_round(energy, steps, self._momentum)
        elif inexact:
            steps = yield from self._inexact_pass(energy, steps)
        else:
            table = self._step_tables(energy, steps, steps)(self._steps)[0]
            files = yield from self._exact_passes(energy, table, RoundSetup(), measure=True)
            self._add_up(energy, {at: Sums.of(file.sums) for at, file in files.items()})
        self._steps += steps
        return steps, self._sums

    def result_tasks(self) -> dict[Position, Task]:
        return {}

    def _inexact_pass(self, energy: Energy, steps: int) -> Phases:
        """Iterate each unfinished tile towards its target gap; return the most steps any took."""
        batch = min(self._batch_steps, max(self._exact_steps // 2, 1))
        tables, tiles = self._step_tables(energy, steps, batch), self._unfinished(energy)
        aim, before, tasks = _AIM if self.state.members else _DONE, {}, dict[Position, Task]()
        for tile, target in self._next_files(tiles):
            before[tile.position] = target.steps
            task, goal = self._task(energy, tile), self._goal(energy, tile, aim)
            tasks[tile.position] = partial(task.settle, target, tables(target.steps), goal)
        files: dict[Position, TileFile] = yield tasks
        self._adopt_files(files)
        near = {other.position for tile in tiles for other in (tile, *tile.neighbours)}
        earlier = self._sums.gap if self._is_measured_for(energy) else np.inf
        yield from self._measure_seams(energy, [t for t in self._tiles if t.position in near])
        seen = self._tile_sums | {at: Sums.of(file.sums) for at, file in files.items()}
        if self._sums.gap > min(_SEAMS_DOMINATE * Sums.total(seen.values()).gap, earlier):
            self._length = max(self._length // 2, self._exact_steps)
        return max(file.steps - before[at] for at, file in files.items())

    def _is_measured_for(self, energy: Energy) -> bool:
        return self._measured and energy.terms == self._measured_terms

    def _unfinished(self, energy: Energy) -> list[Tile]:
        same_grid = {file.box for file in self.state.members} == {t.core for t in self._tiles}
        if not (same_grid and self._is_measured_for(energy)):
            return self._tiles
        return [
            tile
            for tile in self._tiles
            if not self._goal(energy, tile, _DONE).is_met(energy, self._tile_sums[tile.position])
        ] or self._tiles

    def _goal(self, energy: Energy, tile: Tile, share: float) -> Goal:
        """The gap that one tile is to reach, so that the image meets `share` of the tolerance.

        Once the energy is known, half goes by energy and half by area, as empty tiles have none.
        """
        if not self.state.members:
            return Goal(share * self._tol, 0.0)
        area, half = tile.core.size / energy.structure.geometry.pixels, share * self._tol / 2
        return Goal(half, half * area * energy.objective(self._sums).reference)

    def _guarded_round(self, energy: Energy, steps: int, momentum: Momentum) -> Phases:
        start, sums = self.state, self._sums

        def attempt(table: NDArray[np.float64], setup: RoundSetup) -> Round:
            yield from self._attempt(energy, table, setup)
            return self._sums

        def undo() -> Phases:
            self.state.remove_all_but(start)
            self.state, self._sums = start, sums
            yield from ()

        return guarded_round(momentum, sums, steps, attempt, undo)

    def _attempt(self, energy: Energy, table: NDArray[np.float64], setup: RoundSetup) -> Phases:
        yield from self._exact_passes(energy, table, setup, measure=False)
        yield from self._measure(energy, self._tiles)

    def _exact_passes(
        self, energy: Energy, table: NDArray[np.float64], setup: RoundSetup, *, measure: bool
    ) -> Phases:
        start, count = self.state, self._exact_steps
        for first in range(0, len(table), count):
            last = first + count >= len(table)
            own_setup = RoundSetup() if first else setup
            options = table[first : first + count], measure and last, own_setup
            files = yield {
                tile.position: partial(self._task(energy, tile).advance, target, *options)
                for tile, target in self._next_files(self._tiles)
            }
            self.state.remove_all_but(start)
            self._adopt_files(files)
        return files

    def _measure(self, energy: Energy, tiles: list[Tile]) -> Phases:
        sums = yield {t.position: self._measuring_task(energy, t, t.core).measure for t in tiles}
        self._add_up(energy, sums)

    def _measure_seams(self, energy: Energy, tiles: list[Tile]) -> Phases:
        """Update the energy and gap after an inexact pass: only tile borders are not yet measured.

        A tile's older sums still hold, since a pass skips no tile once the terms have changed.
        """
        inner_sums = {file.box: file.inner_sums for file in self.state.members}
        tasks: dict[Position, Task] = {}
        for tile in tiles:
            if known := inner_sums.get(tile.core):
                seams = tile.core.without(inner_core(tile, energy.structure))
                rest = [self._measuring_task(energy, tile, seam) for seam in seams]
                tasks[tile.position] = partial(measure_rest, Sums.of(known), rest)
            else:
                tasks[tile.position] = self._measuring_task(energy, tile, tile.core).measure
        self._add_up(energy, (yield tasks))

    def _measuring_task(self, energy: Energy, tile: Tile, part: Box) -> TileTask:
        """A task that loads only the pixels needed for the energy and gap on `part` of a tile."""
        domain = part.essential_domain(energy.structure.measuring_reach, tile.domain)
        return self._task(energy, dataclasses.replace(tile, core=part, domain=domain))

    def _add_up(self, energy: Energy, sums: dict[Position, Sums]) -> None:
        self._tile_sums |= sums
        self._sums = Sums.total(self._tile_sums.values())
        self._measured, self._measured_terms = True, energy.terms

    def _step_tables(self, energy: Energy, steps: int, batch: int) -> Callable[[int], list[Any]]:
        """Return a function that gives a tile's batches of step sizes, from its steps so far."""
        schedule, cuts = Schedule(energy), range(batch, steps, batch)
        if energy.convexity:
            table = schedule.take(energy, self._sums, self._steps + steps)
            return lambda taken: np.split(table[min(taken, self._steps) :][:steps], cuts)
        counts = np.diff([0, *cuts, steps]).tolist()
        batches = [schedule.take(energy, self._sums, count) for count in counts]
        return lambda _: batches

    def _next_files(self, tiles: list[Tile]) -> list[tuple[Tile, TileFile]]:
        """Name each tile's next state file. A resumed run finds there what was done before."""
        self._generation += 1
        targets = []
        for tile in tiles:
            name = "-".join(map(str, (self._name, self._generation, *tile.position)))
            taken = max((file.steps for file in self.state.near(tile.core).members), default=0)
            targets.append((tile, TileFile(name, tile.core, taken)))
        return targets

    def _adopt_files(self, files: dict[Position, TileFile]) -> None:
        kept = self.state if len(files) < len(self._tiles) else TileFiles(self.state.folder)
        self.state = kept.plus(files.values())

    def _task(self, energy: Energy, tile: Tile) -> TileTask:
        guess = None if self.state.members else self._problem.guesses.get(tile.position)
        inputs, state = self._problem.image.on(tile.domain, guess), self.state.near(tile.domain)
        return TileTask(energy, tile.alone(), inputs, state)
