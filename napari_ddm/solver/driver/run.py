"""A run's problems on a backend: setting them up, taking a round, and keeping what was done."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, RunMonitor, SlotKey
from napari_ddm.io.stored_image import StoredImage
from napari_ddm.io.tile_files import TileFiles
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.methods.overlap import Overlap
from napari_ddm.solver.driver.preparation import AuxiliaryResult, Preparation
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.resources.budget import check_disk, make_plan
from napari_ddm.solver.result import Record, Result
from napari_ddm.solver.state.checkpoints import Checkpoints
from napari_ddm.solver.state.in_memory import MemoryStore
from napari_ddm.solver.state.on_disk import DiskStore
from napari_ddm.solver.state.storage import Storage, blank_image
from napari_ddm.solver.state.tile_store import TileStore

# From memory, checkpoints are at least this far apart, and take at most a tenth of the time.
_CHECKPOINT_SECONDS, _PAUSE_TO_COST = 30.0, 9
_ON_DISK = (
    "The run does not fit in memory, so it works from the disk. That is slower, and within the "
    "tolerance its result depends on the memory and the tiles."
)


class Run:
    """It resumes from any checkpoint in `folder`, and keeps `image` up to date with its files."""

    def __init__(
        self, request: Request, backend: Backend, folder: WorkFolder, image: StoredImage
    ) -> None:
        self._request, self._backend, self._start = request, backend, time.perf_counter()
        self.storage = Storage(request, backend, folder, image)
        self._checkpoints: Checkpoints | None = None
        self._store = self._plan(folder)
        backend.monitor.report("Reading the image")
        self._store.load()
        prepared = Preparation(self._store, functools.partial(solve_auxiliary, backend.monitor))
        self._model, self.depth = prepared.model, prepared.surveys[0].depth

        saved = self._checkpoints and self._checkpoints.load(prepared.surveys, prepared.energies)
        self.records: list[Record] = saved.history if saved else []
        self._saved: list[TileFiles] = (
            [problem.state for problem in saved.problems] if saved else []
        )
        if self._checkpoints and not saved:
            self._checkpoints.save([], [], [])
        starts = (
            prepared.starts() if isinstance(self._store, MemoryStore) and not self._saved else {}
        )
        coordinators = self._store.begin(prepared.energies, prepared.guesses, self._saved)
        if starts:
            backend.run(starts)
        self.problems = [
            Problem(request, *parts)
            for parts in zip(self._store.slices, prepared.energies, coordinators, strict=True)
        ]
        image.parts = {}
        if saved and saved.problems:
            for problem, (log, notes, _) in zip(self.problems, saved.problems, strict=True):
                problem.resume(log, notes)
            self.storage.show(self.problems, self._saved)
            self._start -= self.records[-1].seconds
        if request.output:
            self.storage.copy_alpha(self._store.tiles)
        self._saved_rounds, self._between_rounds = len(self.records), True
        self._next_checkpoint = time.perf_counter() + _CHECKPOINT_SECONDS

    @property
    def finished(self) -> bool:
        return all(problem.stopping.finished for problem in self.problems)

    @property
    def steps(self) -> int:
        return sum(problem.stopping.steps for problem in self.problems)

    def result(self, fetch: Callable[[], Any]) -> Result:
        bounds = [bound for each in self.problems if (bound := each.error_bound) is not None]
        return Result(
            fetch,
            self.records,
            self._model._as_solved([problem.energy for problem in self.problems]),
            max(bounds, default=None),
            all(problem.stopping.converged for problem in self.problems),
        )

    def take_round(self) -> None:
        """One round of every unfinished problem. Their phases go to the backend together."""
        if self.finished:
            return
        self._between_rounds = False
        rounds = {
            n: each.round() for n, each in enumerate(self.problems) if not each.stopping.finished
        }
        phases = {number: next(each) for number, each in rounds.items()}
        while phases:
            keyed = {
                SlotKey(n, at): task for n, tasks in phases.items() for at, task in tasks.items()
            }
            reports = self._store.run(keyed, self.problems)
            for n, tasks in list(phases.items()):
                try:
                    phases[n] = rounds[n].send({at: reports[SlotKey(n, at)] for at in tasks})
                except StopIteration:
                    del phases[n]
                    for at in tasks:
                        self._store.note(SlotKey(n, at), reports[SlotKey(n, at)], self.problems[n])
        self._record()
        self._between_rounds = True
        due = isinstance(self._store, DiskStore) or time.perf_counter() >= self._next_checkpoint
        if due and not self.finished:  # the last round goes to the output instead
            self.save()

    def save(self) -> None:
        """Write a checkpoint, if this run keeps them and there is something new."""
        is_new = self._between_rounds and len(self.records) > self._saved_rounds
        if not (self._checkpoints and self._may_save and is_new):
            return
        start = time.perf_counter()
        states = self._store.stored(self.problems, whole=True)
        self._checkpoints.save(self.problems, states, self.records)
        self._saved, self._saved_rounds = states, len(self.records)
        self.storage.show(self.problems, states)
        self.storage.tidy(states)
        now = time.perf_counter()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, _PAUSE_TO_COST * (now - start))

    def assemble(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        """The current iterate, written into `image` if that is given."""
        if image is None:
            image = np.zeros(self._request.axes.shape, self._request.dtype)
        self._store.assemble(self.problems, image)
        for alpha in self._request.copied_slices():
            for tile in self._store.tiles:
                image[alpha.at(tile.core)] = self._request.source.read(alpha.at(tile.core))
        return image

    def duals(self) -> NDArray[Any]:
        """Those of the first problem, as a stack."""
        return self._store.duals()

    def store(self) -> None:
        """Bring the stored image up to the current iterate."""
        states: list[TileFiles] = self._store.stored(self.problems, whole=False)
        self.storage.show(self.problems, states)
        self.storage.tidy(self._saved)

    def _plan(self, folder: WorkFolder) -> TileStore:
        request, backend = self._request, self._backend
        workers = backend.connect(request.workers)
        memory = backend.memory(request.memory)
        plan = make_plan(request, workers, memory, shares_transforms=backend.shares_transforms)
        self._may_save = isinstance(request.method, Overlap)
        if plan.exact_steps or request.output:
            folder.open()
            self._checkpoints = Checkpoints(request, folder)
            if not check_disk(request, plan, folder) and self._may_save:
                self._may_save = False
                warnings.warn(
                    "The disk has no room for checkpoints, so none are saved.", stacklevel=2
                )
        if plan.exact_steps:
            on_disk = DiskStore(request, backend, plan.grid.tiles(), self.storage, plan.exact_steps)
            backend.monitor.notify(_ON_DISK)
            return on_disk
        return MemoryStore(request, backend, plan.grid.tiles(), self.storage)

    def _record(self) -> None:
        states = [problem.stopping for problem in self.problems]
        record = Record(
            max(state.steps for state in states),
            sum(problem.energy_in_image_units for problem in self.problems),
            max((state.gap for state in states if state.gap is not None), default=None),
            time.perf_counter() - self._start,
        )
        self.records.append(record)


def solve_auxiliary(monitor: RunMonitor, request: Request) -> AuxiliaryResult:
    with (
        contextlib.closing(request.backend(monitor.quiet())) as backend,
        contextlib.closing(WorkFolder(None)) as folder,
    ):
        run = Run(request, backend, folder, blank_image(request))
        while not run.finished:
            run.take_round()
        return AuxiliaryResult(run.assemble(), run.depth, run.duals() if request.tol else None)
