"""What a worker does with a tile whose state rests on disk."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot, check_abandoned
from napari_ddm.io.tile_files import (
    StoredPixels,
    TileFile,
    TileFiles,
    find_tile_file,
    write_tile_file,
)
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.scaled_gradient import ScaledSolver
from napari_ddm.local_solvers.selection import LocalSolver, local_solver
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile


class Goal(NamedTuple):
    """A tile is done when its gap is at most `absolute` + `relative` · its energy."""

    relative: float
    absolute: float

    def is_met(self, energy: Energy, sums: Sums) -> bool:
        return sums[1] <= self.absolute + self.relative * energy.objective(sums).reference


@dataclass(frozen=True)
class TileTask:
    """All that a worker needs to bring a tile into memory. Any worker will do."""

    energy: Energy
    tile: Tile
    pixels: StoredPixels
    state: TileFiles  # empty at the start
    guess: Guess | None

    def measure(self, slot: WorkerSlot) -> Sums:
        return self._load().advance(self.energy.terms, NO_STEPS, measure=True)

    def advance(
        self,
        target: TileFile,
        steps: NDArray[np.float64],
        measure: bool,
        afresh: bool,
        slot: WorkerSlot,
    ) -> TileFile:
        """Steps that the overlap covers, so that the core is exactly the whole image's."""
        if found := find_tile_file(self.state.folder, target.name, target.box):
            return found
        solver = self._load()
        if afresh and isinstance(solver, ScaledSolver):
            solver.remember()
            solver.go_back()
        sums = solver.advance(self.energy.terms, steps, measure=measure)
        return self._store(solver, target, len(steps), sums if measure else ())

    def settle(
        self, target: TileFile, batches: list[NDArray[np.float64]], goal: Goal, slot: WorkerSlot
    ) -> TileFile:
        """More steps than the overlap covers, until the goal is met.

        What the domain's edge spoils in a batch is put back after it, so the minimiser stays a
        fixed point. At the start there is nothing worth putting back, and the edge is left free.
        """
        if found := find_tile_file(self.state.folder, target.name, target.box):
            return found
        solver, taken = self._load(), 0
        assert isinstance(solver, PrimalDualSolver)
        spoiled = solver.step_reach(self.energy.structure) * len(batches[0])
        rim = self._rim(solver.mutable_state, spoiled) if self.state.members else []
        held = [part.copy() for part in rim]
        for batch in batches:
            check_abandoned()
            sums = solver.advance(self.energy.terms, batch, measure=True, everywhere=True)
            taken += len(batch)
            if goal.is_met(self.energy, sums):
                break
            for part, values in zip(rim, held, strict=True):
                part[...] = values
        return self._store(solver, target, taken, sums)

    def _load(self) -> LocalSolver:
        domain = self.tile.domain
        pixels = self.pixels[(slice(None),) * len(domain.shape)]
        guess = self.guess.on(domain) if self.guess and not self.state.members else None
        solver = local_solver(self.energy, self.tile, pixels, guess)
        self.state.read(domain, out=solver.mutable_state)
        return solver

    def _store(self, solver: LocalSolver, target: TileFile, taken: int, sums: Sums) -> TileFile:
        check_abandoned()
        return write_tile_file(
            self.state.folder,
            target._replace(steps=target.steps + taken, sums=tuple(sums)),
            solver.mutable_state[:, *solver.core],
            self.tile.side_overlap,
            thumbnails=True,
        )

    def _rim(self, fields: NDArray[Any], widths: Reach) -> list[NDArray[Any]]:
        """Slabs along the domain's faces, but for those on the image's border."""
        domain, shape, slabs = self.tile.domain, self.energy.structure.geometry.shape, []
        for axis, length in enumerate(domain.shape):
            before = (slice(None),) * (axis + 1)
            if domain.start[axis] > 0:
                slabs.append(fields[*before, : widths.before[axis]])
            if domain.stop[axis] < shape[axis]:
                slabs.append(fields[*before, length - widths.after[axis] :])
        return slabs
