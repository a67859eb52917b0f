"""A run: its problems on a backend, from their set-up through each round to the stored result."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.work_folder.stored_image import StoredImage
from napari_ddm.io.work_folder.tile_files import TileFiles
from napari_ddm.models.capabilities import Message
from napari_ddm.models.energy import Energy, Outcome
from napari_ddm.solver.plan import check_disk, make_plan, memory_needed, result_bytes
from napari_ddm.solver.preparation import Preparation
from napari_ddm.solver.problems import FarPasses, FarRounds, Problem, take_round
from napari_ddm.solver.released_checkpoints import OpenCheckpoints
from napari_ddm.solver.request.options import AuxiliaryResult, AuxiliaryRuns, Request
from napari_ddm.solver.result import Record, Result
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.stores.checkpoints import Checkpoints, Saved, SavedProblem
from napari_ddm.solver.stores.disk import DiskStore
from napari_ddm.solver.stores.memory import MemoryStore
from napari_ddm.solver.stores.storage import Storage, blank_image

# From memory, checkpoints are at least this far apart, and take at most a tenth of the time.
_CHECKPOINT_SECONDS, _PAUSE_TO_COST = 30.0, 9
_MOST_FITTED_PIXELS = 2**26
_PIXELS_FOR_A_CORE, _MOST_CORES = 2**24, 4096  # that a cluster is asked to grow to
_ON_DISK = (
    "The run does not fit in memory, so it works from the disk. That is slower, and within the "
    "tolerance its result depends on the memory and the tiles."
)
_CHOSEN_ANEW = (
    "The unfinished work may have had other automatic values. The run goes on from it with those "
    "chosen now, and so may take more steps."
)


class Run:
    """The execution of one request on one backend, round by round.

    It resumes from any checkpoint in `folder`, and keeps `image` up to date with its files.
    """

    problems: list[Problem]
    _saved: list[TileFiles]  # each problem's state in the last checkpoint

    def __init__(
        self,
        request: Request,
        backend: Backend,
        folder: WorkFolder,
        image: StoredImage,
        checkpoints: OpenCheckpoints | None = None,
        energy: Energy | None = None,
    ) -> None:
        self._request, self._start, monitor = request, time.perf_counter(), backend.monitor
        self.storage = Storage(request, backend, folder, image)
        self._checkpoints: Checkpoints | None = None
        self._open_checkpoints = checkpoints or partial(Checkpoints, request)
        self._store = store = self._planned_store(backend, folder)
        if request.output:
            _ = self.storage.shared  # so that a node's libraries are checked before any pixel moves
        monitor.set_activity("Reading the image")
        store.load()
        self._prepared = prepared = Preparation(store, auxiliary_runs(request, monitor), energy)

        saved = None
        if self._checkpoints:
            saved = self._checkpoints.load(prepared.surveys, prepared.energies, prepared.model)
            if not saved:
                self._checkpoints.save(Saved([], []))
        resumed, self.records, is_stale = saved or Saved([], [])
        self._begin(resumed)
        image.parts = {}
        if resumed:
            for problem, progress in zip(self.problems, resumed, strict=True):
                problem.resume(progress, is_stale=is_stale)
            if is_stale:
                monitor.warn(_CHOSEN_ANEW)
            store.show(self._saved)
            self._start -= self.records[-1].seconds
        if request.output:
            self.storage.copy_alpha(store.cores)
        self._saved_rounds, self._between_rounds = len(self.records), True
        self._next_checkpoint = time.perf_counter() + _CHECKPOINT_SECONDS
        self._far = self._far_rounds() if backend.is_far else None
        self.is_outgrown = False  # it has just been saved, and could go on with more workers
        if self._checkpoints and self._may_save:
            backend.invite()

    @property
    def finished(self) -> bool:
        return all(problem.stopping.finished for problem in self.problems)

    @property
    def steps(self) -> list[int]:
        """The steps that each problem has taken."""
        return [problem.stopping.steps for problem in self.problems]

    @property
    def depth(self) -> float:
        """That of the first problem's holes, as in `Survey`."""
        return self._prepared.surveys[0].depth

    def restart(self, weight: float, steps: int) -> None:
        """Begin a trial in memory again on the same workers, with this weight and `max_iter`."""
        self._request = replace(self._request, max_iter=steps)
        self._store.load()
        self._prepared.use(self._prepared.model._with_weight(weight))
        self.records = []
        self._begin([])

    def finish(self) -> None:
        while not self.finished:
            self.take_round()

    def result(self, fetch: Callable[[], Any]) -> Result:
        bounds = [bound for each in self.problems if (bound := each.error_bound) is not None]
        model = self._prepared.model._as_solved([problem.energy for problem in self.problems])
        converged = all(problem.stopping.converged for problem in self.problems)
        result = Result(fetch, self.records, model, max(bounds, default=None), converged)
        result._expected_steps = max(p.stopping.expected_steps or 0 for p in self.problems) or None
        return result

    def fit(self) -> NDArray[Any] | None:
        """The iterate convolved with the PSF, for `Result._fit`; None if large or on disk."""
        small = math.prod(self._request.axes.shape) <= _MOST_FITTED_PIXELS
        return self._store.fit() if small and self._request.structure.is_open else None

    def closing_messages(self) -> list[Message]:
        """The model's messages for the user on the finished result."""
        pairs = zip(self._prepared.surveys, self.problems, strict=True)
        outcomes = [Outcome(survey, each.energy, each.log[-1][1]) for survey, each in pairs]
        return self._prepared.model._messages_on_result(outcomes, self._request.model)

    def take_round(self) -> None:
        """Advance all unfinished problems by one round, or by several on a remote cluster."""
        if self.finished:
            return
        store, self._between_rounds = self._store, False
        if self._far:
            self._far.take(self._record)
        else:
            take_round(self.problems, len(store.tiles), store.backend, store.run)
            self._record(time.perf_counter())
        self._between_rounds = True
        if store.backend.monitor.wants_tile_gaps:
            store.note_gaps()
        due = not store.in_memory or time.perf_counter() >= self._next_checkpoint
        if due and not self.finished:  # the last round goes to the output instead
            self.save()
            self.is_outgrown = self._saved_rounds == len(self.records) and store.backend.has_grown()

    def save(self) -> None:
        """Write a checkpoint, if this run keeps them and there is something new."""
        is_new = self._between_rounds and len(self.records) > self._saved_rounds
        if not (self._checkpoints and self._may_save and is_new):
            return
        start, states = time.perf_counter(), self._store.stored(self.steps, whole=True)
        pairs = zip(self.problems, states, strict=True)
        problems = [SavedProblem(each.log, each.notes, state) for each, state in pairs]
        self._checkpoints.save(Saved(problems, self.records))
        self._saved, self._saved_rounds = states, len(self.records)
        self._store.show(states)
        self.storage.tidy(states)
        now = time.perf_counter()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, _PAUSE_TO_COST * (now - start))

    def assemble(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        """The current iterate, written into `image` if that is given."""
        if image is None:
            image = np.zeros(self._request.axes.shape, self._request.dtype)
        self._store.assemble(image)
        for alpha in self._request.copied_slices():
            for core in self._store.cores:
                image[alpha.at(core)] = self._request.source.read(alpha.at(core))
        return image

    def store_image(self) -> None:
        """Bring the stored image up to the current iterate."""
        self._store.show(self._store.stored(self.steps, whole=False))
        self.storage.tidy(self._saved)

    def _begin(self, resumed: list[SavedProblem]) -> None:
        """Set up the tiles and the problems, from their saved state or from their start."""
        store, prepared = self._store, self._prepared
        self._saved = [problem.state for problem in resumed]
        prepared.solve_coarser_levels(resumed)
        store.energies, starts = prepared.energies, {} if resumed else prepared.starts()
        steppers = store.begin(prepared.guesses, self._saved)
        prepared.guesses = {}  # the tiles have them now
        if starts:
            store.backend.run(starts)
        self.problems = list(map(partial(Problem, self._request), prepared.energies, steppers))

    def _far_rounds(self) -> FarRounds | None:
        """The rounds on the cluster's head; None if they need a folder that it does not see."""
        store, backend = self._store, self.storage.backend
        if not isinstance(store, DiskStore):
            return FarRounds(self.problems, len(store.tiles), backend)
        if not self.storage.is_seen_beside_workers():
            return None
        store.far = passes = FarPasses(self.problems, len(store.tiles), backend)
        return passes

    def _planned_store(self, backend: Backend, folder: WorkFolder) -> TileStore:
        request, useful = self._request, math.prod(self._request.axes.shape) // _PIXELS_FOR_A_CORE
        workers = backend.connect(request.workers, min(max(useful, 1), _MOST_CORES))
        memory = int(
            min(
                backend.memory(request.memory), workers * backend.most_bytes + result_bytes(request)
            )
        )
        plan = make_plan(request, workers, memory, backend.shares_transforms)
        backend.planned_bytes = (
            memory_needed(request, plan, workers) - result_bytes(request)
        ) // workers
        self._may_save = request.method._resumable
        if plan.exact_steps or request.output:
            folder.open()
            self._checkpoints = self._open_checkpoints(folder)
            if not check_disk(request, plan, folder) and self._may_save:
                self._may_save = False
                backend.monitor.warn("The disk has no room for checkpoints, so none are saved.")
        if not plan.exact_steps:
            return MemoryStore(self.storage, plan.grid.tiles(), plan.headroom)
        store = DiskStore(self.storage, plan.grid.tiles(), plan.exact_steps)
        backend.monitor.warn(_ON_DISK)
        return store

    def _record(self, now: float) -> None:
        energy = sum(problem.energy_in_image_units for problem in self.problems)
        gaps = [gap for problem in self.problems if (gap := problem.stopping.gap) is not None]
        gap = max(gaps, default=None)
        self.records.append(Record(max(self.steps), energy, gap, now - self._start))


def auxiliary_runs(parent: Request, monitor: RunMonitor) -> AuxiliaryRuns:
    """Make the launcher of a request's trials and coarse starts, which are cancelled with it."""
    child = monitor.child()
    return AuxiliaryRuns(parent, partial(_solve_auxiliary, child), partial(_trials, child))


@contextlib.contextmanager
def _auxiliary_run(monitor: RunMonitor, request: Request, energy: Energy | None) -> Iterator[Run]:
    with (
        contextlib.closing(request.backend(monitor)) as backend,
        contextlib.closing(WorkFolder(None)) as folder,
    ):
        yield Run(request, backend, folder, blank_image(request), energy=energy)


def _solve_auxiliary(
    monitor: RunMonitor, request: Request, energy: Energy | None = None
) -> AuxiliaryResult:
    with _auxiliary_run(monitor, request, energy) as run:
        run.finish()
        if energy:
            return AuxiliaryResult(run._store.fields(1)[0], 0.0, None, request.model)
        duals = None
        if request.tol and not request.follows_iterate:
            duals = run._store.fields(1 + request.structure.duals)[1:]
        return AuxiliaryResult(run.assemble(), run.depth, duals, run.result(run.assemble).model)


@contextlib.contextmanager
def _trials(
    monitor: RunMonitor, request: Request
) -> Iterator[Callable[[float, int], NDArray[Any]]]:
    """One run, as a function from a weight and a number of steps to their result."""
    with _auxiliary_run(monitor, request, None) as run:

        def solve(weight: float, steps: int) -> NDArray[Any]:
            if run.records or (weight, steps) != (request.model._weight, request.max_iter):
                run.restart(weight, steps)
            run.finish()
            return run.assemble()

        yield solve
