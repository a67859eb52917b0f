"""What a status says, apart from how it is shown: a short text, warnings, and details."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.error_marks import ErrorMarks
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.models.channels import of_channel
from napari_ddm.solver.plan import seconds_left, seconds_to
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result


class Report(NamedTuple):
    """The contents of a status at one moment."""

    text: str = ""  # for two lines, unless it is an error
    percent: int = 0
    warnings: tuple[str, ...] = ()
    details: tuple[str, ...] = ()  # noise, offsets, gaps and the like
    is_error: bool = False

    def __str__(self) -> str:
        return "\n".join(filter(None, (self.text, *self.warnings, *self.details)))


class Reporter(QObject):
    """The latest `Report` of one step or widget, made from texts, errors and runs."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.report = Report()
        self.marks: ErrorMarks | None = None  # of the controls that errors may be about
        self._subject: object = None
        self._kept: dict[object, Report] = {}
        self._stage = (math.inf, 0.0)  # the fraction and the time at which it was first seen
        self._fraction = math.inf

    def show(self, report: Report) -> None:
        if self.report.is_error and self.marks and not report.is_error:
            self.marks.clear()
        if report != self.report:
            self.report = report
            self.changed.emit()

    def show_text(self, text: str, percent: int = 0) -> None:
        self.show(Report(text, percent))

    def show_news(self, text: str) -> None:
        """Replace the text, and keep the warnings and details, which still hold for the result."""
        self.show(self.report._replace(text=text, is_error=False))

    def show_error(self, error: Exception) -> None:
        text = self.marks.explain(error) if self.marks else str(error)
        is_plain = isinstance(error, ValueError | TypeError | OSError)
        kind = "" if is_plain else f"{type(error).__name__}: "
        self.show(Report(f"Error: {kind}{text}", is_error=True))

    def clear_error(self) -> None:
        """Remove a shown error, since a change to a control may have mended it."""
        if self.report.is_error:
            self.show(Report())

    def turn_to(self, subject: object) -> None:
        """Show what was last said of another image, and keep the present report for its own."""
        if subject != self._subject:
            self.clear_error()
            self._kept[self._subject], self._subject = self.report, subject
            self.show(self._kept.pop(subject, Report()))

    def show_job(self, job: PaintingRun, ended: bool) -> None:
        if job.error:
            self.show_error(job.error)
            return
        result, fraction = job.painted if ended else job.latest, job.fraction
        left = _seconds_left(result, job.request) if result and not ended else None
        percent = _percent(result, job.request)
        if ended:
            text = _ending(job, result)
        elif fraction is not None:
            in_all = f" In all, about {words.duration(left)} left." if left else ""
            text, percent = self._within_a_stage(job, fraction) + in_all, int(100 * fraction)
        elif result:
            text = "Working…" if left is None else f"Working; about {words.duration(left)} left."
        else:
            text = f"{job.activity}…"
        figures = (words.accuracy(result), words.chosen_values(result.model)) if result else ()
        warnings, messages = (_by_name(n, job.request) for n in (job.warnings, job.messages))
        self.show(Report(text, percent, warnings, (*messages, *filter(None, figures))))

    def _within_a_stage(self, monitor: RunMonitor, fraction: float) -> str:
        if fraction < self._fraction:
            self._stage = fraction, time.monotonic()
        self._fraction, (first, since) = fraction, self._stage
        if not first < fraction < 1:
            return f"{monitor.activity}…"
        left = (time.monotonic() - since) * (1 - fraction) / (fraction - first)
        return f"{monitor.activity}; about {words.duration(left)} left of this."


def _by_name(messages: Sequence[str], request: Request) -> tuple[str, ...]:
    """A run's messages, with a channel's name in place of its number where it has one."""
    found, channels = list(messages), request.metadata.channels
    for number, channel in enumerate(channels):
        if channel.name and (prefix := of_channel(number, len(channels))):
            found = [each.replace(prefix, f"{channel.name}: ", 1) for each in found]
    return tuple(found)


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
        found = "" if result._table is None else f" Found {words.counted(result.table)}"
        saved = f" Saved as {output.path.name}." if (output := job.request.output) else ""
        return f"Done in {result.history[-1].seconds:.1f} s.{found}{saved}"
    if result and job.complete:
        why = "the step limit" if result.iterations == job.request.max_iter else "no more progress"
        return f"Stopped after {result.iterations} steps: {why}."
    shown = " The layer is unfinished." if result else ""
    return f"Cancelled.{shown}" + (" Run again to resume." if job.request.output else "")
