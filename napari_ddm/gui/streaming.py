"""`stream`: a run whose result sharpens in a layer of the viewer."""

import dataclasses
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.layers import Image, Layer
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QTimer

from napari_ddm.gui.background import Pace
from napari_ddm.gui.canvases import ArrayCanvas, StoredCanvas
from napari_ddm.gui.display import Display, Look, placed_like
from napari_ddm.gui.job import PaintingRun
from napari_ddm.gui.layer_files import finest_data, path_of
from napari_ddm.gui.layers import guess_axes, metadata_of, micrometres_of, shape_of, unwrapped
from napari_ddm.gui.viewers import guard_removals, viewer_of, visible_box
from napari_ddm.io.source import Source
from napari_ddm.models.base import Model
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.request.regions import cropped
from napari_ddm.solver.resources.budget import check_result_fits
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.writing import notes_on
from napari_ddm.tiling.boxes import Box

_POLL_MILLISECONDS = 30


def stream(layer: Image, model: Model, **options: Any) -> "Stream":
    """Solve for a layer in the background, and show the result in a new layer as it improves.

    Parameters
    ----------
    layer : napari.layers.Image
        A layer of an open viewer. Of a pyramid, the finest level is solved.
    model : model
    **options
        Those of `solve`. By default `axes` follow the layer's axis labels, and `spacing` its scale;
        ``spacing=None`` ignores the scale. With `out`, the layer is a pyramid that reads from disk.

    Returns
    -------
    handle
        Returned at once, with `layer`, `cancel()`, `done`, `result` and `error`.
    """
    if not isinstance(layer := unwrapped(layer), Image):
        raise TypeError(f"layer must be a napari Image layer, not {type(layer).__name__}.")
    return Stream(layer, model, options, Box.of_shape(shape_of(layer)), Look())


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
        region: Box,
        look: Look,
        on_poll: Callable[[PaintingRun, bool], None] | None = None,
        adjust: Callable[[Request], Request] = lambda request: request,
    ) -> None:
        self._source, self._region, self._viewer = source, region, viewer_of(source)
        guard_removals(self._viewer)
        request = adjust(_request_for(source, model, options, region)).writing(inverts=look.invert)
        for notice in request.notices:
            show_warning(notice)

        self._canvas = StoredCanvas(request) if request.output else ArrayCanvas(request)
        if request.output:  # a file keeps only the labels
            look = dataclasses.replace(look, relaxed=False)
        name, levels = f"{source.name} {type(model).__name__}", self._canvas.levels()
        place = placed_like(source, region.start)
        is_whole = region.shape == shape_of(source)
        self._display = Display(source, type(model), look, name, levels, place, replaces=is_whole)
        for layer in self._display.layers:
            self.layer = self._viewer.add_layer(layer)
        self._on_poll, self._pace = on_poll, Pace()
        self._shown: object = None
        self._done, self._notices_shown = False, 0
        self._job = PaintingRun(request, self._canvas.image, self._view())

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
        self._job.cancel()

    def _poll(self) -> None:
        if self._done:
            return
        ended, version = not self._job.running, self._canvas.version(self._job)
        if self._is_open(self._source):
            self._job.focus = self._view()
        if version != self._shown and (ended or self._pace.due) and self._is_open(self.layer):
            self._shown = version
            with self._pace:
                self._display.show(self._canvas.levels(self.result if self._job.complete else None))
            self._describe()
        if ended:
            self._finish()
        if self._on_poll:
            self._on_poll(self._job, ended)
            return
        for notice in self._job.notices[self._notices_shown :]:
            self._notices_shown += 1
            show_warning(notice)
        if ended and self.error:
            show_error(f"napari-ddm: {self.error}")

    def _view(self) -> Box:
        return visible_box(self._viewer, self._source).seen_from(self._region)

    def _finish(self) -> None:
        self._done = True
        self._timer.stop()
        _running.discard(self)
        for layer in filter(self._is_open, self._display.layers):
            if self._shown is None:
                self._viewer.layers.remove(layer)
            elif not self._job.complete:
                layer.name += " (unfinished)"
        self._describe()
        if self.result and (table := self.result._table):
            self.layer.features = {"index": table["label"], **table}
        if self._window is not None:
            self._window.destroyed.disconnect(self._forget_viewer)
            self._forget_viewer()

    def _describe(self) -> None:
        if result := self.result:
            notes = notes_on(self._job.request, result, finished=self._job.complete)
            self.layer.metadata.setdefault("napari_ddm", {}).update(notes)

    def _is_open(self, layer: Layer) -> bool:
        return self._window is not None and layer in self._viewer.layers

    def _cancel_if_orphaned(self, event: Any) -> None:
        if event.value is self._source or event.value is self.layer:
            self.cancel()

    def _forget_viewer(self) -> None:
        self.cancel()
        self._viewer.layers.events.removed.disconnect(self._cancel_if_orphaned)
        self._window = self._viewer = None


def _request_for(source: Image, model: Model, options: dict[str, Any], region: Box) -> Request:
    axes = options.get("axes") or guess_axes(source)
    Axes.parse(axes, shape_of(source))
    options = {"spacing": micrometres_of(source, axes), **options, "axes": axes}
    request = make_request(cropped(finest_data(source), region), model, **options)
    check_result_fits(request)
    if request.output and (path := path_of(source)) and not Source(finest_data(source)).file:
        request.output.check_path([Path(path).resolve()])
    return request.describing(metadata_of(source, axes, options["spacing"]).part(region.slices))


_running: set[Stream] = set()  # keeps alive the runs whose handle was dropped
