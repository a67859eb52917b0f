"""A layer's viewer: finding it, what it shows, and making it safe to stream into."""

import weakref
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Layer

from napari_ddm.gui.layers import in_units, shape_of
from napari_ddm.tiling.boxes import Box

_guarded: weakref.WeakSet[Any] = weakref.WeakSet()


def viewer_of(layer: Layer) -> Any:
    for viewer in (napari.current_viewer(), *napari.Viewer._instances):
        if viewer is not None and layer in viewer.layers:
            return viewer
    raise ValueError(
        f"The layer {layer.name!r} is in no open viewer. Add it to one, or use solve()."
    )


def current_pixel(viewer: Any, layer: Image) -> list[int]:
    """The layer's pixel at which the viewer's sliders stand, or the nearest to that."""
    world = in_units(viewer.dims.point[-layer.ndim :], viewer.dims.units or (), layer.units)
    point = layer.world_to_data(world)
    last = np.array(shape_of(layer)[: layer.ndim]) - 1
    return [int(index) for index in np.clip(np.round(point), 0, last)]


def displayed_axes(viewer: Any, layer: Image) -> list[int]:
    hidden = viewer.dims.ndim - layer.ndim
    return [axis - hidden for axis in viewer.dims.displayed if axis >= hidden]


def visible_box(viewer: Any, layer: Image) -> Box:
    """The finest level's pixels that are on the canvas."""
    whole = Box.of_shape(shape_of(layer))
    pixel, displayed = current_pixel(viewer, layer), displayed_axes(viewer, layer)
    factors = layer.downsample_factors[layer.data_level]
    start, stop = list(whole.start), list(whole.stop)
    for axis in range(layer.ndim):
        if axis not in displayed:
            start[axis], stop[axis] = pixel[axis], pixel[axis] + 1
        elif len(displayed) == 2 and layer.corner_pixels.any():  # or it has not been drawn yet
            first, last = layer.corner_pixels[:, axis]
            start[axis], stop[axis] = int(first * factors[axis]), round((last + 1) * factors[axis])
    return Box(tuple(start), tuple(stop)) & whole


def guard_removals(viewer: Any) -> None:
    """Have a removed layer's textures freed in the OpenGL context that made them.

    napari frees them in whichever context is current, which is often that of Qt's compositor. Mesa
    may then crash when another layer is next refreshed.
    """
    canvas = viewer.window._qt_viewer.canvas.native
    if canvas in _guarded:
        return
    _guarded.add(canvas)
    reference = weakref.ref(canvas)

    def make_current() -> None:
        if (widget := reference()) is not None and widget.isValid():
            widget.makeCurrent()

    viewer.layers.events.removing.connect(make_current)
