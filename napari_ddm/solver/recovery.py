"""Fault tolerance: restarting a run from its checkpoint when workers are lost or join."""

import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

from napari_ddm.backends.base import Backend, WorkerLostError, WorkerOutOfMemoryError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.work_folder.stored_image import StoredImage
from napari_ddm.solver.released_checkpoints import OpenCheckpoints, start_or_resume
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.run import Run

Outcome = TypeVar("Outcome")

_MOST_LOSSES = 3  # with no step forward between them
_FEWEST_BYTES = 2**26  # for a worker's tiles; less would spare its node little


def after_a_round(run: Run) -> Run:
    run.take_round()
    return run


class FaultTolerantRun:
    """A `Run` that restarts on the available workers when one is lost or new ones have joined.

    It resumes from its last checkpoint, or from the start, and repeats the same steps.
    """

    def __init__(self, request: Request, monitor: RunMonitor, image: StoredImage) -> None:
        self._request, self._monitor, self._image = request, monitor, image
        output = request.output
        self._folder = (
            WorkFolder(output.work_path, monitor.warn, output.address)
            if output
            else WorkFolder(None, monitor.warn)
        )
        self._backend: Backend | None = None
        self._run: Run | None = None
        self._steps, self._most_bytes = 0, math.inf

    def do(self, action: Callable[[Run], Outcome]) -> Outcome:
        for _ in range(_MOST_LOSSES):
            if self._run and self._run.is_outgrown and action is after_a_round:
                self._monitor.report("More workers came, and were taken in.")
                self._release_workers()
            try:
                run = self._run or self._catch_up()
                outcome = action(run)
            except WorkerLostError as error:
                loss = str(error)
                self._plan_smaller_after(error)
                self._release_workers()
                self._monitor.warn(f"{loss.splitlines()[0]} The run goes on.")
            else:
                self._steps = sum(run.steps)
                return outcome
        raise ConnectionError(
            f"Workers were lost {_MOST_LOSSES} times over. If they run out of memory, give a "
            f"smaller memory=. {loss}"
        )

    def save(self) -> None:
        """Write a last checkpoint, if the workers are still there."""
        if self._run:
            with contextlib.suppress(WorkerLostError):
                self._run.save()

    def close(self) -> None:
        try:
            self._release_workers()
        finally:
            self._folder.close()

    def _plan_smaller_after(self, loss: WorkerLostError) -> None:
        """Halve the memory that each worker may take, if one was killed for taking too much."""
        backend = self._backend
        if backend and (isinstance(loss, WorkerOutOfMemoryError) or backend.ran_out_of_memory()):
            self._most_bytes = max(backend.planned_bytes // 2, _FEWEST_BYTES)
            self._monitor.warn(
                "A worker was killed for want of memory. The run is planned anew, with "
                f"{self._most_bytes / 1e9:.2g} GB for each."
            )

    def _catch_up(self) -> Run:
        """Start a new run from the checkpoint, and advance it to where the last was lost."""
        run = start_or_resume(self._request, self._folder, self._monitor, self._start)
        while sum(run.steps) < self._steps and not run.finished:
            run.take_round()
        self._run = run
        return run

    def _start(self, request: Request, checkpoints: OpenCheckpoints) -> Run:
        self._release_workers()
        self._backend = request.backend(self._monitor)
        self._backend.most_bytes = self._most_bytes
        return Run(request, self._backend, self._folder, self._image, checkpoints)

    def _release_workers(self) -> None:
        backend, self._backend, self._run = self._backend, None, None
        if backend:
            backend.close()
