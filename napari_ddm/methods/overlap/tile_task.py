"""The tasks that a worker runs on one tile whose state rests on disk."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot, check_abandoned
from napari_ddm.io.work_folder.tile_files import (
    TileFile,
    TileFiles,
    find_tile_file,
    write_tile_file,
)
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods.overlap.safeguard import RoundSetup
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

Stepped: TypeAlias = tuple[LocalSolver, tuple[float, ...]]  # with the numbers of any sums


class Goal(NamedTuple):
    """A tile's share of the tolerance: a gap of at most `absolute` + `relative` · its energy."""

    relative: float
    absolute: float

    def is_met(self, energy: Energy, sums: Sums) -> bool:
        return sums.gap <= self.absolute + self.relative * energy.objective(sums).reference


def inner_core(tile: Tile, structure: Structure) -> Box:
    """The part of a core whose sums read no other tile's pixels."""
    return tile.core.inside_of(structure.measuring_reach, structure.image)


def measure_rest(known: Sums, rest: list["TileTask"], slot: WorkerSlot) -> Sums:
    """Add the `known` sums of part of a tile's core to those that the tasks in `rest` measure."""
    return Sums.total([known, *(task.measure(slot) for task in rest)])


@dataclass(frozen=True)
class TileTask:
    """A task on one tile, with all that any worker needs to bring it into memory."""

    energy: Energy
    tile: Tile
    inputs: TileInputs
    state: TileFiles  # empty at the start

    def measure(self, slot: WorkerSlot) -> Sums:
        return self._load().measure(self.energy.terms)

    def advance(
        self,
        target: TileFile,
        steps: NDArray[Any],
        measure: bool,
        setup: RoundSetup,
        slot: WorkerSlot,
    ) -> TileFile:
        """Take steps that the overlap covers, so that the core is exactly the whole image's."""
        if found := find_tile_file(self.state.folder, target.name, target.box):
            return found
        solver, sums = self._load_and_step(steps, measure, setup)
        return self._store(solver, target, len(steps), sums)

    def settle(
        self, target: TileFile, batches: list[NDArray[Any]], goal: Goal, slot: WorkerSlot
    ) -> TileFile:
        """Iterate on one tile until its gap meets `goal`, with more steps than the overlap covers.

        What the domain's edge spoils in a batch is put back after it, so the minimiser stays a
        fixed point. At the start there is nothing worth putting back, and the edge is left free.
        """
        if found := find_tile_file(self.state.folder, target.name, target.box):
            return found
        solver, taken, structure = self._load(), 0, self.energy.structure
        assert isinstance(solver, PrimalDualSolver)  # the others' passes are exact
        solver.everywhere = True
        spoiled = solver_kind(structure).step_reach(structure) * len(batches[0])
        rim = self._rim(solver.mutable_state, spoiled) if self.state.members else []
        held = [part.copy() for part in rim]
        for batch in batches:
            check_abandoned()
            sums = solver.advance(self.energy.terms, batch, measure=True)
            taken += len(batch)
            if goal.is_met(self.energy, sums):
                break
            for part, values in zip(rim, held, strict=True):
                part[...] = values
        if inner := inner_core(self.tile, structure):
            known = solver.measure_part(self.energy.terms, inner.within(self.tile.domain))
            target = target._replace(inner_sums=known.numbers)
        return self._store(solver, target, taken, sums.numbers)

    def _load_and_step(self, steps: NDArray[Any], measure: bool, setup: RoundSetup) -> Stepped:
        solver = self._load()
        setup.apply(solver)
        sums = solver.advance(self.energy.terms, steps, measure=measure)
        return solver, sums.numbers if measure else ()

    def _load(self) -> LocalSolver:
        solver = solver_kind(self.energy.structure)(self.energy, self.tile, self.inputs)
        self.state.read(self.tile.domain, out=solver.mutable_state)
        return solver

    def _store(self, solver: LocalSolver, target: TileFile, taken: int, sums: Any) -> TileFile:
        check_abandoned()
        file = target._replace(steps=target.steps + taken, sums=sums)
        fields, rim = solver.mutable_state[:, *solver.core], self.tile.side_overlap
        return write_tile_file(self.state.folder, file, fields, rim, thumbnails=True)

    def _rim(self, fields: NDArray[Any], widths: Reach) -> list[NDArray[Any]]:
        """Views of the slabs along a domain's faces, but for those on the image's border."""
        domain, shape, slabs = self.tile.domain, self.energy.structure.geometry.shape, []
        for axis, length in enumerate(domain.shape):
            before = (slice(None),) * (axis + 1)
            if domain.start[axis] > 0:
                slabs.append(fields[*before, : widths.before[axis]])
            if domain.stop[axis] < shape[axis]:
                slabs.append(fields[*before, length - widths.after[axis] :])
        return slabs
