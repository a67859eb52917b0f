"""Passes over tiles on disk that hold a narrow overlap, and are told of far light once a round.

Measuring leaves the blurred iterate in the scratch folder, where the next pass finds it.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Task, WorkerSlot, check_abandoned
from napari_ddm.io.work_folder.tile_files import (
    TileFile,
    TileFiles,
    find_tile_file,
    write_tile_file,
)
from napari_ddm.local_solvers.far_light import ExactBlur, Surroundings
from napari_ddm.local_solvers.scaled_gradient import ScaledSolver
from napari_ddm.methods.base import Phases, Position, StagedImage
from napari_ddm.methods.overlap.passes import Passes
from napari_ddm.methods.overlap.safeguard import RoundSetup
from napari_ddm.methods.overlap.tile_task import Stepped, TileTask
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.tiling.grid import Tile


class FarLightPasses(Passes):
    """The `DiskStepper` of a problem with an open border. A round is a single pass."""

    _blurred_state: TileFiles | None = None  # the state whose blur is in the scratch folder

    def result_tasks(self) -> dict[Position, Task]:
        if self._energy.blank is None:
            return {}
        return {t.position: self._task(self._energy, t).write_result for t in self._tiles}

    def _attempt(self, energy: Energy, table: NDArray[np.float64], setup: RoundSetup) -> Phases:
        if setup.corrects:
            self._blurred_state = None
            yield {t.position: self._task(energy, t).blur_corrected for t in self._tiles}
        elif self._blurred_state is not self.state:  # after a resumption, or a round taken back
            yield from self._measure(energy, self._tiles)
        files = yield from self._exact_passes(energy, table, setup, measure=True)
        yield from self._measure(energy, self._tiles)
        moved = Sums.total(Sums.of(file.sums) for file in files.values()).statistics[1:]
        self._sums = self._sums._replace(statistics=(self._sums.statistics[0], *moved))

    def _measure(self, energy: Energy, tiles: list[Tile]) -> Phases:
        self._add_up(energy, (yield {t.position: self._task(energy, t).measure for t in tiles}))
        self._blurred_state = self.state

    def _task(self, energy: Energy, tile: Tile) -> "_FarLightTask":
        assert tile.surroundings
        wide, staged = tile.surroundings, self._problem.image
        names = {
            place: "-".join(map(str, ("blurred", self._problem.number, *place.position)))
            for place in (wide, *wide.neighbours)
        }
        files = tuple(TileFile(name, place.core) for place, name in names.items())
        inputs = staged.on(
            tile.domain & energy.structure.image, self._problem.guesses.get(tile.position)
        )
        near = staged._replace(files=staged.files.near(wide.domain))
        around = near, TileFiles(staged.files.folder, files)
        return _FarLightTask(energy, tile.alone(), inputs, self.state.near(wide.domain), *around)


@dataclass(frozen=True)
class _FarLightTask(TileTask):
    """A tile's task under a wide PSF. Its surroundings and state are never in memory together."""

    staged: StagedImage
    blurred: TileFiles  # this tile's first

    def measure(self, slot: WorkerSlot) -> Sums:
        misfit = self._write_blurred()
        return self._load_iterate().measure_without_blur(self.energy.terms).plus_energy(misfit)

    def blur_corrected(self, slot: WorkerSlot) -> Sums:
        """Store the blur of the iterate as the coarser level will correct it; no sum is due."""
        self._write_blurred(corrected=True)
        return Sums()

    def _load_and_step(self, steps: NDArray[Any], measure: bool, setup: RoundSetup) -> Stepped:
        exact, solver = self._exact_blur() if self.state.members else None, self._load()
        assert isinstance(solver, ScaledSolver)
        setup.apply(solver)
        solver.follow(exact)
        solver.before_a_step = check_abandoned
        solver.advance(self.energy.terms, steps)
        return solver, solver.measure_without_blur(self.energy.terms).numbers

    def write_result(self, slot: WorkerSlot) -> TileFile:
        own = self.state.near(self.tile.core).members[0]
        name = "-".join(map(str, ("result", own.name, *self.tile.position)))
        file = TileFile(name, self.tile.core & self.energy.structure.image)
        if find_tile_file(self.state.folder, file.name, file.box):
            return file
        values = self._load_iterate().solution()[None]
        return write_tile_file(self.state.folder, file, values, thumbnails=True)

    def _surroundings(self) -> Surroundings:
        box = self.tile.inside(self.energy.structure.image).domain
        pixels = np.asarray(self.staged.on(box).image[(slice(None),) * len(box.start)])
        return Surroundings(self.energy, self.tile, pixels)

    def _exact_blur(self) -> ExactBlur:
        around = self._surroundings()
        self.blurred.read(around.box, around.values[None])
        return around.exact_blur()

    def _write_blurred(self, *, corrected: bool = False) -> float:
        around = self._surroundings()
        self.energy.start(around.values, out=around.values)
        self.state.read(around.box, around.values[None])
        if corrected and self.inputs.guess:
            self.inputs.guess.correct(around.values, around.box, self.energy.terms.fidelity.floor)
        misfit, own = around.blur(), self.blurred.members[0]
        check_abandoned()
        write_tile_file(self.blurred.folder, own, around.values[None, *own.box.within(around.box)])
        return misfit

    def _load_iterate(self) -> ScaledSolver:
        """Load the iterate on little more than the core, without the duals: most of the file."""
        structure = self.energy.structure
        reach = structure.derivative_reach | structure.input_reach
        tile = dataclasses.replace(self.tile, domain=self.tile.around_core(reach))
        solver = ScaledSolver(self.energy, tile, self.staged.on(tile.domain & structure.image))
        last = len(solver.mutable_state) - 1  # any local weights
        for field in (0, last) if structure.pilots else (0,):
            self.state.read_field(field, tile.domain, solver.mutable_state[field])
        return solver
