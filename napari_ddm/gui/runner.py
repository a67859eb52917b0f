"""The runner of one step: it prepares, streams and cancels the run that a form describes."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.export_code import as_command, as_python, link_for
from napari_ddm.gui.forecast import NEEDS_A_PATH
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.result_names import result_name
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.streaming import Stream
from napari_ddm.gui.viewers import viewer_of
from napari_ddm.solver.plan import ResultTooLargeError
from napari_ddm.solver.request.options import Request


class Runner(QObject):
    """The background run of a form's settings, which it reports in a status."""

    run_button: PushButton  # its dock's, where the released examples/demo.py looks for it

    busy = Signal(bool)
    progressed = Signal(object, object)  # the `Settings` and the `PaintingRun`
    finished = Signal(object, float)  # the `Settings` of a whole result, and its seconds

    def __init__(self, form: Form, status: Reporter, parent: QObject) -> None:
        super().__init__(parent)
        self._form, self._status = form, status
        self.run: Stream | None = None
        self.is_idle, self._started = True, 0.0
        self._background = Background(self.fail)

    def start(self) -> None:
        self.run, self._started = None, time.monotonic()
        try:
            self._set_busy(True)
            self._form.image.apply_voxel()
            settings = self._form.read()
            self._form.remember()
            self._status.show_text("Preparing; a first run compiles for some seconds…")
            work = partial(_request_for, settings)
            self._background.submit(work, partial(self._stream, settings))
        except Exception as error:
            self.fail(error)

    def cancel(self) -> None:
        self.stop()
        if self.run is None:
            self._status.show_text("Cancelled.")
            self._set_busy(False)

    def stop(self) -> None:
        """Cancel any preparation and run. It touches no control, for they may be gone."""
        self._background.cancel()
        if self.run:
            self.run.cancel()

    def fail(self, error: Exception) -> None:
        if isinstance(error, ResultTooLargeError):
            self._status.show_text(NEEDS_A_PATH)
            self._form.output.ask_for_path()
        else:
            self._status.show_error(error)
        if self.run is None and not self.is_idle:
            self._set_busy(False)

    def _stream(self, settings: Settings, request: Request) -> None:
        texts: dict[str, Any] = {"python": as_python(settings), "command": as_command(settings)}
        request = replace(request, link=request.link | link_for(settings))
        sources, layers = settings.sources, viewer_of(settings.source).layers
        names = [
            result_name(n, settings.kind, request.link["given"], layers) for n in sources.layers
        ]
        follow = partial(self._follow, settings)
        self.run = Stream(sources, request, settings.region, settings.look, names, follow)
        for layer in self.run._display.results:
            layer.metadata["napari_ddm"].update(texts)

    def _follow(self, settings: Settings, job: PaintingRun, ended: bool) -> None:
        try:
            self._status.show_job(job, ended)
            self.progressed.emit(settings, job)
            if ended and job.complete:
                self.finished.emit(settings, time.monotonic() - self._started)
            if ended:
                self._set_busy(False)
        except RuntimeError:  # Qt has deleted the controls, with their window
            self.stop()

    def _set_busy(self, busy: bool) -> None:
        self.is_idle = not busy
        self._form.set_enabled(not busy)
        self.busy.emit(busy)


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
