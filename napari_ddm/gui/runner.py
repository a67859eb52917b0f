"""The buttons Run and Cancel, and the line that forecasts a run's time and memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from qtpy.QtCore import QTimer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Text
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.export_code import as_command, as_python, link_for
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.streaming import Stream
from napari_ddm.solver.plan import ResultTooLargeError, check_result_fits, forecast
from napari_ddm.solver.request.options import Request

NEEDS_A_PATH = "The result is too large for memory. Choose a file under Save to."
_QUIET_MILLISECONDS = 250  # after the last change, so that it never delays a preview


class Runner:
    """The Run and Cancel buttons, and the background run that they start and stop."""

    def __init__(
        self,
        form: Form,
        status: Status,
        on_busy: Callable[[bool], object],
        on_progress: Callable[[Settings, PaintingRun], object],
    ) -> None:
        self._form, self._status = form, status
        self._on_busy, self._on_progress = on_busy, on_progress
        self.run_button = PushButton(text="Run", tooltip="Solve into a new layer.")
        self.cancel_button = PushButton(
            text="Cancel", enabled=False, tooltip="Stop, and keep the result so far."
        )
        self.run: Stream | None = None
        self.is_idle = True
        self._background = Background(self.fail)
        self.run_button.changed.connect(self._start)
        self.cancel_button.changed.connect(self._cancel)

    def stop(self) -> None:
        """Cancel any preparation and run. It touches no control, for they may be gone."""
        self._background.cancel()
        if self.run:
            self.run.cancel()

    def fail(self, error: Exception) -> None:
        if self.run is None:
            self._set_busy(False)
        if isinstance(error, ResultTooLargeError):
            self._status.show_text(NEEDS_A_PATH)
            self._form.output.ask_for_path()
        else:
            self._status.show_error(error)

    def _start(self) -> None:
        self.run = None
        try:
            settings = self._form.read()
            self._form.remember()
            self._set_busy(True)
            self._status.show_text("Preparing; a first run compiles for some seconds…")
            work = partial(_request_for, settings)
            self._background.submit(work, partial(self._stream, settings))
        except Exception as error:
            self.fail(error)

    def _stream(self, settings: Settings, request: Request) -> None:
        texts: dict[str, Any] = {"python": as_python(settings), "command": as_command(settings)}
        request = replace(request, link=request.link | link_for(settings))
        follow = partial(self._follow, settings)
        self.run = Stream(settings.sources, request, settings.region, settings.look, follow)
        for layer in self.run._display.results:
            layer.metadata["napari_ddm"].update(texts)

    def _follow(self, settings: Settings, job: PaintingRun, ended: bool) -> None:
        try:
            self._status.show_job(job, ended)
            self._on_progress(settings, job)
            if ended:
                self._set_busy(False)
        except RuntimeError:  # Qt has deleted the controls, with their window
            self.stop()

    def _cancel(self) -> None:
        self.stop()
        if self.run is None:
            self._status.show_text("Cancelled.")
            self._set_busy(False)

    def _set_busy(self, busy: bool) -> None:
        self.is_idle = not busy
        self._on_busy(busy)
        self._form.set_enabled(not busy)
        self.run_button.enabled, self.cancel_button.enabled = not busy, busy


def _request_for(settings: Settings, _: RunMonitor) -> Request:
    """Build the solver request from the widget's settings, off the GUI thread."""
    request = settings.request()
    if settings.kind._field_of_kind("mask") and not _has_holes(settings, request.operation._mask):
        raise ValueError("Mask covers no pixel, so there is nothing to fill in. Paint one first.")
    return request


def _has_holes(settings: Settings, mask: Any) -> bool:
    """Whether any pixel is masked or NaN. An array that is not in memory is taken to have some."""
    if mask is not None and (not isinstance(mask, np.ndarray) or mask.any()):
        return True
    floats = (d for d in map(finest_data, settings.sources.layers) if d.dtype.kind == "f")
    return any(not isinstance(each, np.ndarray) or np.isnan(each.min()) for each in floats)


class ForecastLine:
    """The label above Run that estimates time and memory, updated when a control changes."""

    def __init__(self, form: Form) -> None:
        self._form, self.text = form, Text()
        self.text.tooltip = "A rough guess, which is better after a preview."
        self.background = Background(self._show_error)
        self._steps: int | None = None
        self._timer = QTimer(self.text.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        form.changed.connect(self.expect)
        self.expect()

    def expect(self, steps: int | None = None) -> None:
        """Schedule a new forecast. `steps` is how many a preview of these settings took."""
        self._steps = steps
        self._timer.start(_QUIET_MILLISECONDS)

    def _update(self) -> None:
        try:
            work = partial(_forecast_text, self._form.read(), self._steps)
            self.background.submit(work, self.text.show_text)
        except (ValueError, TypeError) as error:
            self.background.cancel()
            self._show_error(error)

    def _show_error(self, error: Exception) -> None:
        """Show only that the result is too large. Run explains the rest: the user may be typing."""
        self.text.show_text(NEEDS_A_PATH if isinstance(error, ResultTooLargeError) else "")


def _forecast_text(settings: Settings, steps: int | None, _: RunMonitor) -> str:
    check_result_fits(request := settings.request(is_rough=True))
    seconds, memory, disk, on_disk = forecast(request, steps)
    space = f"{words.size(memory)} of memory" + (f", {words.size(disk)} of disk" if disk else "")
    where = "Run takes" if settings.options["backend"] == "threads" else "This computer would take"
    slower = " It does not fit in memory, and works from the disk." if on_disk else ""
    return f"{where} about {words.duration(seconds)} and {space}.{slower}"
