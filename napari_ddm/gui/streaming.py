"""`stream`: a run whose result sharpens in a layer of the viewer."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QTimer

from napari_ddm.gui.display import Display, Look
from napari_ddm.gui.job import Job, Pace
from napari_ddm.gui.layers import finest_data, guess_axes, spacing_of, unwrapped
from napari_ddm.gui.viewers import guard_removals, viewer_of
from napari_ddm.models.base import Model
from napari_ddm.solver.planning import check_result_fits
from napari_ddm.solver.request import make_request
from napari_ddm.solver.result import Result

_POLL_MILLISECONDS = 30
_METADATA_VERSION = 1


def stream(layer: Image, model: Model, **options: Any) -> "Stream":
    """Solve for a layer in the background, and show the result in a new layer as it improves.

    Parameters
    ----------
    layer : napari.layers.Image
        A layer of an open viewer. Of a pyramid, the finest level is solved.
    model : model
    **options
        Those of `solve`. By default `axes` follow the layer's axis labels, and `spacing` its scale;
        ``spacing=None`` ignores the scale.

    Returns
    -------
    handle
        Returned at once, with `layer`, `cancel()`, `done`, `result` and `error`.
    """
    return Stream(layer, model, options)


class Stream:
    """A run in the viewer. Removing its source or its result layer cancels it.

    Attributes
    ----------
    layer : napari.layers.Image, or Labels for a segmentation
        The result layer. It is removed again if the run ends before it has anything to show.
    """

    def __init__(
        self,
        source: Image,
        model: Model,
        options: dict[str, Any],
        on_poll: Callable[[Job, bool], None] | None = None,
        look: Look | None = None,
    ) -> None:
        self._source = source = unwrapped(source)
        if not isinstance(source, Image):
            raise TypeError(f"layer must be a napari Image layer, not {type(source).__name__}.")
        self._viewer = viewer_of(source)
        guard_removals(self._viewer)
        options = {**options, "axes": options.get("axes") or guess_axes(source)}
        request = make_request(finest_data(source), model, **options)
        if "spacing" not in options:
            spacing = spacing_of(source, options["axes"])
            request = make_request(finest_data(source), model, **options, spacing=spacing)
        check_result_fits(request)
        for notice in model._notices():
            show_warning(notice)

        canvas = np.zeros(request.axes.shape, request.dtype)
        self._display = Display(source, canvas, model, look or Look())
        for layer in self._display.layers:
            self.layer = self._viewer.add_layer(layer)
        self._on_poll, self._pace = on_poll, Pace()
        self._shown: Result | None = None
        self._done = False
        self._job = Job(request, canvas)

        self._viewer.layers.events.removed.connect(self._cancel_if_orphaned)
        self._window = self._viewer.window._qt_window
        self._window.destroyed.connect(self._forget_viewer)
        self._timer = QTimer()
        self._timer.timeout.connect(self._poll)
        self._timer.start(_POLL_MILLISECONDS)
        _running.add(self)

    @property
    def done(self) -> bool:
        """Whether the run has ended, by converging, failing or being cancelled."""
        if not self._job.running and threading.current_thread() is threading.main_thread():
            self._poll()  # so that a script can wait without an event loop
        return self._done

    @property
    def result(self) -> Result | None:
        """What the layer shows: None at first, and not converged after a cancel."""
        return self._job.painted

    @property
    def error(self) -> Exception | None:
        """What ended the run, if it failed."""
        return self._job.error

    def cancel(self) -> None:
        """Stop soon, keeping the latest image in a layer that is marked as unfinished."""
        self._job.watch.cancel()

    def _poll(self) -> None:
        if self._done:
            return
        ended, result = not self._job.running, self._job.painted
        if result is not self._shown and (ended or self._pace.due) and self._is_open(self.layer):
            self._shown = result
            with self._pace:
                self._display.refresh()
            self._describe()
        if ended:
            self._finish()
        if self._on_poll:
            self._on_poll(self._job, ended)
        elif ended and self.error:
            show_error(f"napari-ddm: {self.error}")

    def _finish(self) -> None:
        self._done = True
        self._timer.stop()
        _running.discard(self)
        for layer in filter(self._is_open, self._display.layers):
            if self.result is None:
                self._viewer.layers.remove(layer)
            elif not self._job.complete:
                layer.name += " (unfinished)"
        self._describe()
        if self._window is not None:
            self._window.destroyed.disconnect(self._forget_viewer)
            self._forget_viewer()

    def _describe(self) -> None:
        if result := self._shown:
            self.layer.metadata["napari_ddm"] = {
                "version": _METADATA_VERSION,
                "model": type(result.model).__name__,
                "parameters": result.model._summary(),
                "finished": self._job.complete,
                **{name: getattr(result, name) for name in ("converged", "iterations", "gap")},
            }

    def _is_open(self, layer: Layer) -> bool:
        return self._window is not None and layer in self._viewer.layers

    def _cancel_if_orphaned(self, event: Any) -> None:
        if event.value is self._source or event.value is self.layer:
            self.cancel()

    def _forget_viewer(self) -> None:
        self.cancel()
        self._viewer.layers.events.removed.disconnect(self._cancel_if_orphaned)
        self._window = self._viewer = None


_running: set[Stream] = set()  # keeps alive the runs whose handle was dropped
