"""The part in view at several weights, as a stack to scroll through."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Layer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.automatic_values import AutomaticValues
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.display import Display, LabelDisplay
from napari_ddm.gui.layer_files import unlisted
from napari_ddm.gui.overlays.live_preview import view_of
from napari_ddm.gui.result_names import short_name
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.viewers import current_pixel, guard_removals
from napari_ddm.models.operation import Operation
from napari_ddm.solver.preview import Previewer
from napari_ddm.tiling.boxes import Box

_FACTORS = 2.0 ** np.arange(-3, 4)


class WeightSweep:
    """The button that compares weights, and the stack that it adds."""

    def __init__(
        self, viewer: Any, form: Form, status: Reporter, automatic: AutomaticValues
    ) -> None:
        self._viewer, self._form, self._status, self._automatic = viewer, form, status, automatic
        self.button = PushButton(
            text=f"Compare {len(_FACTORS)} weights",
            tooltip="Solve what is in view with weights from an eighth to eight times the present "
            "one, as a stack to scroll through.",
        )
        self.background = Background(status.show_error)
        self.layer: Layer | None = None
        self.button.changed.connect(self._start)
        viewer.dims.events.point.connect(self._show_weight)

    def cancel(self) -> None:
        self.background.cancel()
        self._automatic.drop("sweep")

    def close(self) -> None:
        self.cancel()
        self._viewer.dims.events.point.disconnect(self._show_weight)

    def _start(self) -> None:
        try:
            settings = self._form.read()
            self._status.show_text("Comparing weights; a first run compiles for some seconds…")
            view = view_of(self._viewer, settings)
            self._automatic.get(settings, "sweep", partial(self._solve, settings, view))
        except (ValueError, TypeError) as error:
            self._status.show_error(error)

    def _solve(self, settings: Settings, view: Box, previewer: Previewer) -> None:
        models = [settings.weighted(previewer.automatic, factor) for factor in _FACTORS]
        patch, images = previewer.patch(models[-1], view), []

        def take(image: Any) -> None:
            images.append(image)
            self._status.show_text("Comparing weights…", 100 * len(images) // len(models))
            if len(images) == len(models) and settings.source in self._viewer.layers:
                self._show(settings, patch.moved(settings.region.start), models, np.stack(images))

        self.background.follow(partial(_images, previewer, models, patch), take)

    def _show(self, settings: Settings, box: Box, models: list[Operation], stack: Any) -> None:
        sources, camera = settings.sources, self._viewer.scene.camera
        look = LabelDisplay(settings.look.invert)
        stack = stack.swapaxes(0, 1) if sources.channels else stack
        start, view = sources.lowered(box).start, (camera.center, camera.zoom)
        names = [short_name(each, "weights", self._viewer.layers) for each in sources.layers]
        display = Display(sources, settings.kind, look, names, [stack], start, stacked=True)
        self.layer, self._weights = display.results[0], [model._weight or 0 for model in models]
        guard_removals(self._viewer)
        for layer in display.layers:
            layer.metadata["napari_ddm"] = {"version": 1, "weights": self._weights}
            unlisted.add(layer)
            self._viewer.add_layer(layer)
        display.show([stack])
        self._viewer.dims.set_point(-self.layer.ndim, len(models) // 2)
        camera.center, camera.zoom = view  # napari resets them for a new axis
        self._show_weight()

    def _show_weight(self) -> None:
        if self.layer is not None and self.layer in self._viewer.layers and self.layer.visible:
            weight = words.numbers(self._weights[current_pixel(self._viewer, self.layer)[0]])
            self._status.show_text(
                f"The stack shows weight {weight}. Its slider is below the image."
            )


def _images(
    previewer: Previewer, models: list[Operation], patch: Box, monitor: RunMonitor
) -> Iterator[Any]:
    for model in models:
        result, inner = deque(previewer.solve(model, patch, monitor), maxlen=1).pop()
        yield result.image[inner]
