"""A run that outlives its workers."""

import contextlib
import warnings
from collections.abc import Callable
from typing import TypeVar

from napari_ddm.backends.base import Backend, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.stored_image import StoredImage
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.solver.driver.run import Run
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.checkpoints import Checkpoints, NotInheritedError
from napari_ddm.solver.state.first_release import inheriting

Outcome = TypeVar("Outcome")

_MOST_LOSSES = 3  # with no step forward between them
_INHERITED = (
    "The unfinished work is from the first release, and goes on with its mirrored border and its "
    "weight. A new run would be better."
)


def after_a_round(run: Run) -> Run:
    run.take_round()
    return run


class FaultTolerantRun:
    """A `Run` that is set up anew when a worker is lost, on those that are left or can be started.

    It goes on from its last checkpoint, or from the start, and takes the same steps again. In the
    same way it takes in workers that have come since its start.
    """

    def __init__(self, request: Request, monitor: RunMonitor, image: StoredImage) -> None:
        self._request, self._monitor, self._image = request, monitor, image
        self._asked = request
        self._folder = WorkFolder(request.output.work_path if request.output else None)
        self._backend: Backend | None = None
        self._run: Run | None = None
        self._steps = 0

    def do(self, action: Callable[[Run], Outcome]) -> Outcome:
        for _ in range(_MOST_LOSSES):
            if self._run and self._run.is_outgrown and action is after_a_round:
                self._monitor.tell("More workers came, and were taken in.")
                self._release_workers()
            try:
                run = self._run or self._catch_up()
                outcome = action(run)
            except WorkerLostError as error:
                loss = str(error)
                self._release_workers()
                warnings.warn(f"{loss.splitlines()[0]} The run goes on.", stacklevel=2)
            else:
                self._steps = sum(run.steps)
                return outcome
        raise ConnectionError(
            f"Workers were lost {_MOST_LOSSES} times over. If they run out of memory, give a "
            f"smaller memory=. {loss}"
        )

    def save(self) -> None:
        """A last checkpoint, if the workers are still there."""
        if self._run:
            with contextlib.suppress(WorkerLostError):
                self._run.save()

    def close(self) -> None:
        try:
            self._release_workers()
        finally:
            self._folder.close()

    def _catch_up(self) -> Run:
        if self._request.output and self._request.model._first_released and not self._steps:
            self._inherit()
        self._backend = self._request.backend(self._monitor)
        try:
            run = Run(self._request, self._backend, self._folder, self._image)
        except NotInheritedError:
            self._release_workers()
            self._request = self._asked
            self._backend = self._request.backend(self._monitor)
            run = Run(self._request, self._backend, self._folder, self._image)
        if self._request.inherited:
            self._monitor.notify(_INHERITED)
        while sum(run.steps) < self._steps and not run.finished:
            run.take_round()
        self._run = run
        return run

    def _inherit(self) -> None:
        self._folder.open()
        if model := Checkpoints(self._asked, self._folder).inherited_model():
            self._request = inheriting(self._asked, model)

    def _release_workers(self) -> None:
        backend, self._backend, self._run = self._backend, None, None
        if backend:
            backend.close()
