"""Finding a layer's viewer, and making it safe to stream into."""

import weakref
from typing import Any

import napari
from napari.layers import Layer

_guarded: weakref.WeakSet[Any] = weakref.WeakSet()


def viewer_of(layer: Layer) -> Any:
    for viewer in (napari.current_viewer(), *napari.Viewer._instances):
        if viewer is not None and layer in viewer.layers:
            return viewer
    raise ValueError(
        f"The layer {layer.name!r} is in no open viewer. Add it to one, or use solve()."
    )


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
