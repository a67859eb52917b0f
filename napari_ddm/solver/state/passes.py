"""The default method when the state rests on disk, and tiles pass through memory in turn.

Moving a tile costs as much as dozens of steps, so a pass takes more steps than the overlap covers,
and each tile stops once it has its share of the tolerance. That has no convergence proof. So the
gap is measured afresh on the assembled image, and when seams hold it up, passes get shorter, until
the overlap covers them and the iteration is exactly the whole image's.

Passes are exact from the start where there is no gap to judge by: with a PSF, or with `tol=0`.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Task
from napari_ddm.io.tile_files import StoredPixels, TileFile, TileFiles
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.momentum import MOST_TRIES, Momentum
from napari_ddm.local_solvers.step_sizes import Schedule
from napari_ddm.methods.base import Position, Round
from napari_ddm.methods.overlap import ALLOWANCE, Overlap
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.state.tile_task import Goal, TileTask
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile

_LONGEST_PASS, _MOST_OVERLAPS = 256, 8  # in steps, and in times what the overlap covers
# Shares of the tolerance: a tile is left alone below the first, and once taken up aims lower.
_DONE, _AIM = 0.8, 0.5
_SEAMS_DOMINATE = 2.0  # the assembled gap, over the sum of those that the tiles saw

Phases = Generator[dict[Position, Task], dict[Position, Any], Any]


class Passes:
    """`exact_steps` is how many steps the tiles' overlap covers. `state` is the current iterate."""

    def __init__(
        self,
        energy: Energy,
        tiles: list[Tile],
        exact_steps: int,
        pixels: tuple[TileFiles, np.dtype[Any]],
        guesses: dict[Position, Guess],
        state: TileFiles,
        name: str,
        tol: float,
    ) -> None:
        self.state, self.taken = state, 0
        self._tiles, self._exact_steps, self._tol = tiles, exact_steps, tol
        self._pixels, self._guesses = pixels, guesses
        # Another grid's files must not be taken for this one's.
        grid = repr([(tile.core, tile.domain) for tile in tiles]).encode()
        self._name, self._generation = f"{name}-{hashlib.sha256(grid).hexdigest()[:8]}", 0
        short = tol and not energy.structure.blur
        self._length = (
            max(min(_MOST_OVERLAPS * exact_steps, _LONGEST_PASS), exact_steps)
            if short
            else exact_steps
        )
        self._momentum = Momentum(energy, ALLOWANCE) if energy.structure.scaled else None
        self._steps = 0
        self._sums: Sums = ()
        self._tile_sums: dict[Position, Sums] = {}
        self._measured_terms = energy.terms

    @property
    def notes(self) -> dict[str, float]:
        own = {"generation": self._generation, "pass_steps": self._length}
        return {**own, **(self._momentum.notes if self._momentum else {})}

    def resume(self, energy: Energy, steps: int, sums: Sums, notes: dict[str, float]) -> None:
        self._steps, self._sums = steps, sums
        self._generation = int(notes.get("generation", 0))
        self._length = max(
            min(int(notes.get("pass_steps", self._length)), self._length), self._exact_steps
        )
        if self._momentum:
            self._momentum.resume(notes)

    def usual_steps(self, energy: Energy, in_memory: int) -> int:
        """Without strong convexity steps are balanced anew each round, so its length matters."""
        exact = energy.structure.blur or not (self._tol or energy.convexity)
        return in_memory if exact else self._length

    def round(self, energy: Energy, steps: int) -> Round:
        """Afterwards `taken` is the most steps that any tile took."""
        short, self.taken = self._length > self._exact_steps, steps
        unknown = not self._sums and not energy.convexity
        if unknown or (short and self.state.members and not self._tile_sums):
            yield from self._measure(energy, self._tiles)
        if self._momentum:
            yield from self._guarded_round(energy, steps, self._momentum)
        elif short:
            yield from self._short_pass(energy, steps)
        else:
            table = self._tables(energy, steps, steps)(self._steps)[0]
            files = yield from self._exact_passes(energy, table, measure=True)
            self._add_up(energy, {at: file.sums for at, file in files.items()})
        self._steps += self.taken
        return self._sums

    def _short_pass(self, energy: Energy, steps: int) -> Phases:
        batch = min(Overlap()._exchange_steps(energy.structure), max(self._exact_steps // 2, 1))
        tables, tiles = self._tables(energy, steps, batch), self._unfinished(energy)
        aim, before = _AIM if self.state.members else _DONE, {}
        tasks: dict[Position, Task] = {}
        for tile, target in self._targets(tiles):
            before[tile.position] = target.steps
            visit, goal = self._visit(energy, tile), self._goal(energy, tile, aim)
            tasks[tile.position] = functools.partial(
                visit.settle, target, tables(target.steps), goal
            )
        files: dict[Position, TileFile] = yield tasks
        self._take_in(files)
        self.taken = max(file.steps - before[at] for at, file in files.items())
        near = {other.position for tile in tiles for other in (tile, *tile.neighbours)}
        earlier = self._sums[1] if self._sums and energy.terms == self._measured_terms else np.inf
        yield from self._measure(energy, [tile for tile in self._tiles if tile.position in near])
        seen = sum(
            files[at].sums[1] if at in files else sums[1] for at, sums in self._tile_sums.items()
        )
        if self._sums[1] > min(_SEAMS_DOMINATE * seen, earlier):
            self._length = max(self._length // 2, self._exact_steps)

    def _unfinished(self, energy: Energy) -> list[Tile]:
        same_grid = {file.box for file in self.state.members} == {t.core for t in self._tiles}
        if not same_grid or energy.terms != self._measured_terms:
            return self._tiles
        return [
            tile
            for tile in self._tiles
            if not self._goal(energy, tile, _DONE).is_met(energy, self._tile_sums[tile.position])
        ] or self._tiles

    def _goal(self, energy: Energy, tile: Tile, share: float) -> Goal:
        """Half by energy and half by area, once the energy is known: empty tiles have none."""
        if not self.state.members:
            return Goal(share * self._tol, 0.0)
        area = tile.core.size / energy.structure.geometry.pixels
        half = share * self._tol / 2
        return Goal(half, half * area * energy.objective(self._sums).reference)

    def _guarded_round(self, energy: Energy, steps: int, momentum: Momentum) -> Phases:
        start, sums = self.state, self._sums
        for attempt in range(MOST_TRIES):
            table = momentum.take(sums, steps)
            yield from self._exact_passes(energy, table, measure=False, afresh=attempt > 0)
            yield from self._measure(energy, self._tiles)
            if momentum.accepts(sums, self._sums):
                return
            self.state.remove_all_but(start)
            self.state, self._sums = start, sums

    def _exact_passes(
        self, energy: Energy, table: NDArray[np.float64], *, measure: bool, afresh: bool = False
    ) -> Phases:
        start = self.state
        for first in range(0, len(table), self._exact_steps):
            steps, last = (
                table[first : first + self._exact_steps],
                first + self._exact_steps >= len(table),
            )
            options = (steps, measure and last, afresh and not first)
            files = yield {
                tile.position: functools.partial(
                    self._visit(energy, tile).advance, target, *options
                )
                for tile, target in self._targets(self._tiles)
            }
            self.state.remove_all_but(start)
            self._take_in(files)
        return files

    def _measure(self, energy: Energy, tiles: list[Tile]) -> Phases:
        structure, tasks = energy.structure, dict[Position, Task]()
        image = Box.of_shape(structure.geometry.shape)
        reach = structure.reach | structure.derivative_reach.adjoint
        for tile in tiles:
            thin = dataclasses.replace(tile, domain=tile.core.essential_domain(reach, image))
            tasks[tile.position] = self._visit(energy, thin).measure
        self._add_up(energy, (yield tasks))

    def _add_up(self, energy: Energy, sums: dict[Position, Sums]) -> None:
        self._tile_sums |= sums
        self._sums = [sum(parts) for parts in zip(*self._tile_sums.values(), strict=True)]
        self._measured_terms = energy.terms

    def _tables(
        self, energy: Energy, steps: int, batch: int
    ) -> Callable[[int], list[NDArray[np.float64]]]:
        """Batches of steps for a tile, by how many it has taken."""
        schedule, cuts = Schedule(energy), range(batch, steps, batch)
        if energy.convexity:
            table = schedule.take(energy, self._sums, self._steps + steps)
            return lambda taken: np.split(table[min(taken, self._steps) :][:steps], cuts)
        counts = np.diff([0, *cuts, steps]).tolist()
        batches = [schedule.take(energy, self._sums, count) for count in counts]
        return lambda _: batches

    def _targets(self, tiles: list[Tile]) -> list[tuple[Tile, TileFile]]:
        """Where each tile's next state goes. A resumed run finds there what was done before."""
        self._generation += 1
        targets = []
        for tile in tiles:
            name = "-".join(map(str, (self._name, self._generation, *tile.position)))
            taken = max((file.steps for file in self.state.near(tile.core).members), default=0)
            targets.append((tile, TileFile(name, tile.core, taken)))
        return targets

    def _take_in(self, files: dict[Position, TileFile]) -> None:
        kept = self.state if len(files) < len(self._tiles) else TileFiles(self.state.folder)
        self.state = kept.plus(files.values())

    def _visit(self, energy: Energy, tile: Tile) -> TileTask:
        files, dtype = self._pixels
        pixels = StoredPixels(files.near(tile.domain), tile.domain, dtype)
        alone = dataclasses.replace(tile, neighbours=())
        return TileTask(
            energy, alone, pixels, self.state.near(tile.domain), self._guesses.get(tile.position)
        )
