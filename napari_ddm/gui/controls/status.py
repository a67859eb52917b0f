"""The progress bar, and a line that says in words what a run is doing."""

import math
import time

from magicgui.widgets import ProgressBar

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Text, group
from napari_ddm.gui.controls.error_marks import ErrorMarks
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.solver.plan import seconds_left, seconds_to
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result


class Status:
    """The status line and its progress bar."""

    def __init__(self, marks: ErrorMarks | None = None) -> None:
        self._marks, self._shows_error = marks, False
        self.bar, self.text = ProgressBar(max=100, tooltip="How far the run has come."), Text()
        self.bar.native.setTextVisible(False)
        self.bar.native.setFixedHeight(8)
        self.widget = group(self.text, self.bar, labels=False)
        self._stage = (math.inf, 0.0)  # the fraction and the time at which it was first seen
        self._fraction = math.inf

    def show_text(self, text: str, percent: int = 0) -> None:
        """Show a line and a percentage. An animated bar would take a core if there is no GPU."""
        if self._shows_error and self._marks:
            self._marks.clear()
        self.bar.value, self._shows_error = percent, False
        self.text.show_text(text)

    def show_error(self, error: Exception) -> None:
        self.show_text("")
        text = self._marks.explain(error) if self._marks else str(error)
        is_plain = isinstance(error, ValueError | TypeError | OSError)
        self.show_text(f"Error: {text}" if is_plain else f"Error: {type(error).__name__}: {text}")
        self._shows_error = True

    def clear_error(self) -> None:
        """Remove a shown error, since a change to a control may have mended it."""
        if self._shows_error:
            self.show_text("")

    def show_job(self, job: PaintingRun, ended: bool) -> None:
        if job.error:
            self.show_error(job.error)
            return
        result, fraction = job.painted if ended else job.latest, job.fraction
        details = (
            f"\n{words.accuracy(result)} {words.chosen_values(result.model)}" if result else ""
        )
        details += words.messages(job.messages, job.warnings)
        if ended:
            self.show_text(_ending(job, result) + details, _percent(result, job.request))
        elif fraction is not None:
            left = result and _seconds_left(result, job.request)
            in_all = f" In all, about {words.duration(left)} left." if left else ""
            stage = self._within_a_stage(job, fraction)
            self.show_text(stage + in_all + details, int(100 * fraction))
        elif result:
            left = _seconds_left(result, job.request)
            end = "." if left is None else f", about {words.duration(left)} left."
            self.show_text(f"Step {result.iterations}{end}{details}", _percent(result, job.request))
        else:
            self.show_text(f"{job.activity}…")

    def _within_a_stage(self, monitor: RunMonitor, fraction: float) -> str:
        if fraction < self._fraction:
            self._stage = fraction, time.monotonic()
        self._fraction, (first, since) = fraction, self._stage
        if not first < fraction < 1:
            return f"{monitor.activity}…"
        left = (time.monotonic() - since) * (1 - fraction) / (fraction - first)
        return f"{monitor.activity}; about {words.duration(left)} left of this."


def _last_step(result: Result, request: Request) -> int | None:
    """The iteration at which a run with no duality gap is expected to end, or None."""
    ends = [steps for steps in (result._expected_steps, request.max_iter) if steps]
    return min(ends) if ends and result.gap is None else None


def _seconds_left(result: Result, request: Request) -> float | None:
    last = _last_step(result, request)
    return seconds_to(result.history, last) if last else seconds_left(result.history, request.tol)


def _percent(result: Result | None, request: Request) -> int:
    """A run's progress in percent, taking the duality gap to fall roughly as 1 / iterations³."""
    if result and result.converged:
        return 100
    if result and (last := _last_step(result, request)):
        return 100 * result.iterations // last
    if result and result.gap:
        return min(99, math.floor(100 * math.cbrt(request.tol / result.gap)))
    return 0


def _ending(job: PaintingRun, result: Result | None) -> str:
    if result and result.converged and job.complete:
        saved = f" Saved as {output.path.name}." if (output := job.request.output) else ""
        return f"Done in {result.history[-1].seconds:.1f} s, {result.iterations} steps.{saved}"
    if result and job.complete:
        why = "the step limit" if result.iterations == job.request.max_iter else "no more progress"
        return f"Stopped after {result.iterations} steps: {why}."
    shown = f" The layer shows step {result.iterations}." if result else ""
    return f"Cancelled.{shown}" + (" Run again to resume." if job.request.output else "")
