"""A before/after wipe, which shows the sources in place of the result on the left of the view."""

from typing import Any

from magicgui.widgets import Slider
from napari.layers import Image

from napari_ddm.gui.controls.containers import row
from napari_ddm.gui.display import appearance_of, placed_like
from napari_ddm.gui.overlays.base import Overlay
from napari_ddm.gui.result_names import short_name
from napari_ddm.gui.sources import Sources
from napari_ddm.gui.viewers import displayed_axes, visible_box
from napari_ddm.io.opened import as_dask


class WipeOverlay(Overlay):
    """A before/after wipe, which overlays each source's left part. The first layer is opaque."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, "Before | after", "Show the image as it was, left of the slider.")
        self.slider = Slider(value=50, max=100, readout=False, tooltip="Where the two meet.")
        self.row = row(self.box, self.slider)
        self.sources: Sources | None = None  # of the latest preview or run
        self.slider.changed.connect(self._tick)
        self._restart()

    def _tick(self) -> None:
        self.box.value = True

    def _restart(self) -> None:
        self._shown: tuple[Sources, int, int] | None = None

    def _update(self) -> None:
        shown = self._viewer.layers
        if (sources := self.sources) is None or sources.layer not in shown:
            return
        axis = displayed_axes(self._viewer, sources.layer)[-1]
        view = visible_box(self._viewer, sources.layer)
        edge = max(view.start[axis] + view.shape[axis] * self.slider.value // 100, 1)
        if self._shown == (sources, axis, edge):
            if self.layers and shown[-1] is not self.layers[-1]:
                shown.move_multiple(list(map(shown.index, self.layers)), len(shown))
            return
        parts = [_left_part(layer, axis, edge) for layer in sources.layers]
        if self._shown and self._shown[0] == sources:
            for layer, part in zip(self.layers, parts, strict=True):
                layer.data = part
        else:
            names = [short_name(each, "before", shown) for each in sources.layers]
            self._put(sources.layer, list(map(_before_layer, sources.layers, parts, names)))
            self.layers[0].blending = "translucent_no_depth"
        self._shown = sources, axis, edge


def _left_part(layer: Image, axis: int, edge: int) -> Any:
    def cut(level: Any, factor: float) -> Any:
        lazy = level if hasattr(level, "mean") else as_dask(level)  # or slicing would read it
        return lazy[*[slice(None)] * axis, : max(round(edge / factor), 1)]

    if not layer.multiscale:
        return cut(layer.data, 1)
    return list(map(cut, layer.data, layer.downsample_factors[:, axis]))


def _before_layer(layer: Image, part: Any, name: str) -> Image:
    look = appearance_of(layer) | {"blending": "additive", "opacity": 1}
    place = placed_like(layer, (0,) * layer.ndim) | {"multiscale": layer.multiscale}
    return Image(part, name=name, **look, **place)
