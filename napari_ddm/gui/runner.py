"""The way from a widget's settings, through their preparation, to a stream."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.utils.notifications import show_info

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.export_code import as_command, as_python, link_for
from napari_ddm.gui.forecast_line import NEEDS_A_PATH
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.streaming import Stream
from napari_ddm.models.base import Model
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.resources.budget import ResultTooLargeError


class Runner:
    """The buttons Run and Cancel, and the stream that they control."""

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
        """It touches no control, for they may be gone."""
        self._background.cancel()
        if self.run:
            self.run.cancel()

    def fail(self, error: Exception) -> None:
        if self.run is None:
            self._set_busy(False)
        if isinstance(error, ResultTooLargeError):
            self._status.say(NEEDS_A_PATH)
            self._form.output.ask_for_path()
        else:
            self._status.show_error(error)

    def _start(self) -> None:
        self.run = None
        try:
            settings = self._form.read()
            self._form.remember()
            self._set_busy(True)
            self._status.say("Preparing; a first run compiles for some seconds…")
            self._background.submit(partial(_made, settings), partial(self._stream, settings))
        except Exception as error:
            self.fail(error)

    def _stream(self, settings: Settings, made: tuple[Model, list[str]]) -> None:
        model, notices = made
        for notice in notices:
            show_info(notice)
        texts: dict[str, Any] = {"python": as_python(settings), "command": as_command(settings)}
        follow = partial(self._follow, settings)
        link = link_for(settings)

        def adjust(request: Request) -> Request:
            return settings.adjusted(replace(request, link=link))

        self.run = Stream(
            settings.sources,
            model,
            settings.options,
            settings.region,
            settings.look,
            follow,
            adjust,
        )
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
            self._status.say("Cancelled.")
            self._set_busy(False)

    def _set_busy(self, busy: bool) -> None:
        self.is_idle = not busy
        self._on_busy(busy)
        self._form.set_enabled(not busy)
        self.run_button.enabled, self.cancel_button.enabled = not busy, busy


def _made(settings: Settings, _: RunMonitor) -> tuple[Model, list[str]]:
    notices: list[str] = []
    model = settings.model(notices.append)
    if "mask" in model._input_fields() and not _has_holes(settings, model._pixel_inputs().mask):
        raise ValueError("Mask covers no pixel, so there is nothing to fill in. Paint one first.")
    return model, notices


def _has_holes(settings: Settings, mask: Any) -> bool:
    """An array that is not in memory is taken to have some."""
    if mask is not None and (not isinstance(mask, np.ndarray) or mask.any()):
        return True
    floats = (d for d in map(finest_data, settings.sources.layers) if d.dtype.kind == "f")
    return any(not isinstance(each, np.ndarray) or np.isnan(each.min()) for each in floats)
