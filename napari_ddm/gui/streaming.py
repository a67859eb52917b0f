"""`stream`: a run whose result sharpens in a layer of the viewer."""

import dataclasses
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Image, Labels, Layer
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from napari_ddm.gui.background import Pace
from napari_ddm.gui.display import Display, LabelDisplay
from napari_ddm.gui.garbage import tend_garbage
from napari_ddm.gui.hidden_sources import show_again_on_removal
from napari_ddm.gui.layer_files import finest_data, let_go_of, notes_of, path_of, root_id
from napari_ddm.gui.layers import guess_axes, unwrapped
from napari_ddm.gui.measured_layers import follow_result, with_layers
from napari_ddm.gui.painting_run import ArrayCanvas, PaintingRun, StoredCanvas
from napari_ddm.gui.result_names import channel_title
from napari_ddm.gui.sources import Sources, image_key
from napari_ddm.gui.viewers import guard_removals, viewer_of, visible_box
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.notes import as_notes
from napari_ddm.io.remote.addresses import full_name, located
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import Output
from napari_ddm.models.operation import Operation
from napari_ddm.solver.plan import check_result_fits
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.tiling.boxes import Box
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import Step

_POLL_MILLISECONDS = 30


def stream(layer: Image, model: Operation, **options: Any) -> "Stream":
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

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> run = ddm.stream(viewer.add_image(noisy, name="cells"), ddm.ROF())
    >>> run.layer.name
    'cells ROF'
    """
    if not isinstance(layer := unwrapped(layer), Image):
        raise TypeError(f"layer must be a napari Image layer, not {type(layer).__name__}.")
    sources, axes = Sources(layer), options.get("axes") or guess_axes(layer)
    step, rest = Step.from_python(model, options | {"axes": Axes.parse(axes, sources.shape).names})
    if options.get("spacing", ()) is None:
        step = dataclasses.replace(step, values=step.values | {"in_pixels": True})
    builder = RequestBuilder(step, sources.opened(step.values["axes"]))
    request = builder.build(**rest)
    name = f"{layer.name} {type(request.operation).__name__}"
    return Stream(sources, request, builder.region, LabelDisplay(), [name])


class Stream:
    """A run in the viewer. Removing its source or its result layer cancels it.

    Attributes
    ----------
    layer : napari.layers.Image, or Labels for a segmentation
        The result layer. It is removed again if the run ends before it has anything to show.
    """

    def __init__(
        self,
        sources: Sources,
        request: Request,
        region: Box,
        look: LabelDisplay,
        names: Sequence[str],
        on_poll: Callable[[PaintingRun, bool], None] | None = None,
    ) -> None:
        self._sources, self._region, self._viewer = sources, region, viewer_of(sources.layer)
        guard_removals(self._viewer)
        if request.operation._result_kind.numbered:
            request = with_layers(request, sources, region, self._viewer.layers)
        self._request = request
        check_result_fits(request)
        if request.output:
            _refuse_to_replace(sources, request.output)
            let_go_of(request.output.path, self._viewer.layers)
        first_warnings = {} if on_poll else dict.fromkeys(request.warnings)  # a dock has a status
        for warning in first_warnings:
            show_warning(warning)

        self._canvas = StoredCanvas(request) if request.output else ArrayCanvas(request)
        if request.output:  # a file keeps only the labels
            look = dataclasses.replace(look, relaxed=False)
        kind, levels = type(request.operation), self._canvas.levels()
        start = sources.lowered(region).start
        is_whole = region.shape == sources.shape
        self._display = Display(sources, kind, look, names, levels, start, replaces=is_whole)
        self._note_origins(request.metadata)
        hiding = zip(self._display.results, sources.layers, strict=True)
        show_again_on_removal(
            self._viewer, {k: v for k, v in hiding if v in self._display.replaced}
        )
        self._display.replaced.update(self._earlier_results())
        for layer in self._display.layers:
            self._viewer.add_layer(layer)
        self.layer = self._display.results[sources.number]
        self._on_poll, self._pace = on_poll, Pace()
        self._shown: object = None
        self._done, self._warnings_shown = False, len(first_warnings)
        self._job = PaintingRun(request, self._canvas.image, self._view())

        self._viewer.layers.events.removed.connect(self._cancel_if_orphaned)
        self._window = self._viewer.window._qt_window
        self._window.destroyed.connect(self._forget_viewer)
        self._timer = QTimer(QApplication.instance())
        self._timer.timeout.connect(self._poll)
        self._timer.start(_POLL_MILLISECONDS)
        _running.add(self)

    @property
    def done(self) -> bool:
        """Whether the run has ended, by converging, failing or being cancelled."""
        if threading.current_thread() is threading.main_thread():
            tend_garbage()  # so that a script can wait without an event loop
            if not self._job.running:
                self._poll()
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
        if self._is_open(self._sources.layer):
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
        for warning in self._job.warnings[self._warnings_shown :]:
            self._warnings_shown += 1
            show_warning(warning)
        if ended and self.error:
            show_error(f"napari-ddm: {self.error}")

    def _view(self) -> Box:
        view = visible_box(self._viewer, self._sources.layer)
        seen = self._sources.lifted(view).seen_from(self._region)
        return Box(seen.start[:-1], seen.stop[:-1]) if self._request.colour else seen

    def _finish(self) -> None:
        self._done = True
        self._timer.stop()
        self._timer.deleteLater()
        _running.discard(self)
        for layer in filter(self._is_open, self._display.layers):
            if self._shown is None:
                self._viewer.layers.remove(layer)
            elif not self._job.complete:
                layer.name += " (unfinished)"
        self._describe()
        if self.result and (table := self.result._table):
            follow_result(self._display.results, self._request, table)
        if self._window is not None:
            self._window.destroyed.disconnect(self._forget_viewer)
            self._forget_viewer()

    def _describe(self) -> None:
        if result := self.result:
            notes = (result._notes or {}) | {"finished": self._job.complete}
            notes.pop("image", None)  # each layer has its own part of that
            for layer in self._display.results:
                notes_of(layer).update(notes)

    def _note_origins(self, metadata: Metadata) -> None:
        """Store each result layer's metadata and source in it, before other widgets see it."""
        sources, image = self._sources, secrets.token_hex(4)
        axes = notes_of(sources.layer).get("axes", "")
        corrected = (
            {"axes": axes.replace("S", "") if self._request.colour else axes} if axes else {}
        )
        rest = [slice(None)] * (len(self._request.axes.shape) - 1)
        for number, layer in enumerate(self._display.results):
            source, own = sources.layers[number], metadata
            file = notes_of(source).get("source", {}).get("file") or path_of(source) or ""
            origin: dict[str, Any] = {"layer": str(source.unique_id), "file": file}
            origin |= {"root": root_id(source), "image": image_key(source)}
            origin["title"] = channel_title(source, self._viewer.layers)
            if sources.channels:
                origin |= {"group": image, "channel": ["C", 0, number]}
                own = metadata.part((number, *rest))
            notes = {"source": origin, "image": as_notes(own), "labels": isinstance(layer, Labels)}
            layer.metadata["napari_ddm"] = notes | corrected

    def _earlier_results(self) -> list[Layer]:
        """Layers of earlier runs on these sources. Left visible, they would add to the new."""
        sources = {str(each.unique_id) for each in self._display.replaced}
        images = (each for each in self._viewer.layers if isinstance(each, Image))
        return [each for each in images if notes_of(each).get("source", {}).get("layer") in sources]

    def _is_open(self, layer: Layer) -> bool:
        return self._window is not None and layer in self._viewer.layers

    def _cancel_if_orphaned(self, event: Any) -> None:
        if event.value in (*self._sources.layers, *self._display.results):
            self.cancel()

    def _forget_viewer(self) -> None:
        self.cancel()
        self._viewer.layers.events.removed.disconnect(self._cancel_if_orphaned)
        self._window = self._viewer = None


def _refuse_to_replace(sources: Sources, output: Output) -> None:
    """Raise if the output would overwrite a source layer's file, loaded by another reader."""
    for layer in sources.layers:
        if (path := path_of(layer)) and not Source(finest_data(layer)).file:
            output.check_path([located(full_name(path))])


_running: set[Stream] = set()  # keeps alive the runs whose handle was dropped
