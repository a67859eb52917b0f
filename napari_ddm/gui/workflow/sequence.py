"""One press of the Workflow's Run: its stale steps, each started when the last has ended."""

import time

from qtpy.QtCore import QObject, QTimer, Signal  # type: ignore[attr-defined]

from napari_ddm.gui.workflow.base import WorkflowStep
from napari_ddm.gui.workflow.model_step import ModelStep
from napari_ddm.gui.workflow.step_list import StepList


class StepSequence(QObject):
    """The runner of a list's stale steps. It ends at the first that leaves no result."""

    moved_on = Signal()  # to another step
    ended = Signal(object)  # the step that was run last

    def __init__(self, steps: StepList) -> None:
        super().__init__(steps)
        self._steps = steps
        self.running: WorkflowStep | None = None
        self.number = self.count = 0  # of the running step, and of all that were stale
        self.made: set[object] = set()  # the ids of all layers that the steps have ever made
        self._started, self._is_cancelled = 0.0, False
        self._timer = QTimer(self)  # so that a step returns from its signal first
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._go_on)
        steps.added.connect(self._listen_to)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def start(self) -> None:
        self.number, self.count = 0, len(self._steps.stale)
        self._started, self._is_cancelled = time.monotonic(), False
        self._start_next()

    def cancel(self) -> None:
        self._is_cancelled = True
        if self.running and not self._timer.isActive():
            self.running.cancel()

    def _listen_to(self, step: WorkflowStep) -> None:
        step.stopped.connect(self._go_on_soon)

    def _go_on_soon(self) -> None:
        self._timer.start(0)

    def _start_next(self) -> None:
        self.running, self.number = self._steps.stale[0], self.number + 1
        self.count = self.number + len(self._steps.stale) - 1
        self.moved_on.emit()
        self.running.start()

    def _go_on(self) -> None:
        if (last := self.running) is None:
            return
        self.running = None
        if isinstance(last, ModelStep) and (run := last.runner.run):  # even if it is unfinished
            self.made |= {each.unique_id for each in run._display.layers}
        self._steps.feed()
        if self._steps.stale and last.is_fresh and not self._is_cancelled:
            self._start_next()
        else:
            self.ended.emit(last)
