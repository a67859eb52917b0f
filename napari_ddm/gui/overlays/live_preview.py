"""The live preview: the part in view, solved again whenever it or a control changes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.automatic_values import AutomaticValues
from napari_ddm.gui.background import Background, Pace
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.reports import Report, Reporter
from napari_ddm.gui.display import Display
from napari_ddm.gui.layers import edition
from napari_ddm.gui.overlays.base import Overlay, Solved
from napari_ddm.gui.result_names import short_name
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.viewers import visible_box
from napari_ddm.models.operation import Operation
from napari_ddm.solver.preview import Previewer
from napari_ddm.solver.result import Result
from napari_ddm.tiling.boxes import Box

_FIRST_PAUSE = 0.4  # seconds before a slow preview shows its progress


def view_of(viewer: Any, settings: Settings) -> Box:
    """The visible part of the region to be solved, as a box relative to the region's start."""
    view = settings.sources.lifted(visible_box(viewer, settings.source)) & settings.region
    if not view:
        raise ValueError("Nothing of what is to be solved is in view.")
    return view.seen_from(settings.region)


class LivePreview(Overlay):
    """The overlay of the model's result on the part in view."""

    def __init__(
        self,
        viewer: Any,
        form: Form,
        status: Reporter,
        automatic: AutomaticValues,
        on_shown: Callable[[Solved | None, Result], object],
    ) -> None:
        super().__init__(
            viewer,
            "Live preview",
            "Solve just what is in view, again whenever you change a setting, pan or scroll.",
        )
        self._form, self._status, self._automatic = form, status, automatic
        self._on_shown, self.background = on_shown, Background(status.show_error)
        self._seen: object = None
        self._kind: object = None
        self._said = Report()
        form.changed.connect(self._refresh)

    @property
    def busy(self) -> bool:
        return self._monitor is not None

    @property
    def _monitor(self) -> RunMonitor | None:
        return self._automatic.monitor("preview") or self.background.monitor

    def _restart(self) -> None:
        if self.layers or self.busy:
            self._status.show_text("")
        self._seen = self._kind = None
        self.background.cancel()
        self._automatic.drop("preview")

    def _update(self) -> None:
        if self._scene() != self._seen:
            self._refresh()
        elif (monitor := self._monitor) and self._pace.due:
            self._status.show_text(f"Preview: {monitor.activity[0].lower()}{monitor.activity[1:]}…")

    def _scene(self) -> object:
        """A cheap key of the view and the input layers, to detect changes outside controls."""
        if (source := self._form.layer.layer) is None:
            return ()
        chosen = (choice.layer for choice in self._form.layer_choices)
        editions = [edition(layer) for layer in chosen if layer is not None]
        return visible_box(self._viewer, source), editions

    def _refresh(self) -> None:
        if not self.box.value or self._orphaned:
            return
        self._seen, self._pace = self._scene(), Pace(_FIRST_PAUSE)
        self.background.cancel()
        try:
            settings = self._form.read()
            view = view_of(self._viewer, settings)
            self._automatic.get(settings, "preview", partial(self._solve, settings, view))
        except (ValueError, TypeError) as error:
            self._automatic.drop("preview")
            self._status.show_error(error)

    def _solve(self, settings: Settings, view: Box, previewer: Previewer) -> None:
        model = settings.weighted(previewer.automatic)
        patch = previewer.patch(model, view)
        work = partial(_images, previewer, model, patch)
        self.background.follow(work, partial(self._show, settings, patch, patch != view))
        self._said = Report(warnings=tuple(previewer.warnings), details=tuple(previewer.messages))

    def _show(
        self, settings: Settings, patch: Box, marked: bool, solved: tuple[Result, Any, Any]
    ) -> None:
        (result, image, fit), source = solved, settings.source
        if self._orphaned or source not in self._viewer.layers:
            return
        sources = settings.sources
        box = sources.lowered(patch.moved(settings.region.start))
        kind = [each.unique_id for each in sources.layers], source.ndim, settings.look
        if self._kind != kind:
            self._kind = kind
            names = [short_name(each, "preview", self._viewer.layers) for each in sources.layers]
            self._display = Display(
                sources, settings.kind, settings.look, names, [image], box.start
            )
            self._put(source, self._display.layers)
        self._move(box.start)
        self._display.show([image])
        if self.layers[-1].bounding_box.visible != marked:
            self.layers[-1].bounding_box.visible = marked
        self._pace = Pace(_FIRST_PAUSE)
        what = "the marked patch; zoom in to see all of the view" if marked else "what is in view"
        step = "" if result.converged else ", still sharpening"
        line = f"Preview of {what}{step}."
        if result._table is not None:
            line += f" {words.objects(len(np.unique(image[image > 0])))}."
        details = (*self._said.details, words.chosen_values(result.model))
        self._status.show(self._said._replace(text=line, details=tuple(filter(None, details))))
        self._on_shown(Solved.of(sources, box, fit) if fit else None, result)


def _images(
    previewer: Previewer, model: Operation, patch: Box, monitor: RunMonitor
) -> Iterator[tuple[Result, Any, Any]]:
    """Solve a patch, yielding results with their images. Only the last comes with its fit."""
    pace, monitor.wants_fit = Pace(_FIRST_PAUSE), True
    for result, inner in previewer.solve(model, patch, monitor):
        if pace.due and not result.converged:
            with pace:
                image = result.image[inner].copy()
            yield result, image, None
    shown = result.image if result._labels is None else result.labels
    yield result, shown[inner], partial(previewer.fit, result, inner)
