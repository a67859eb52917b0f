"""Layers that come and go with a check box."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Layer
from qtpy.QtCore import QTimer

from napari_ddm.gui.display import placed_like
from napari_ddm.gui.layer_files import unlisted
from napari_ddm.gui.layers import TRANSFORMS
from napari_ddm.gui.sources import Sources
from napari_ddm.gui.viewers import guard_removals
from napari_ddm.tiling.boxes import Box

_POLL_MILLISECONDS = 20


class Solved(NamedTuple):
    """The region that a preview or run has solved, and a function for its fitted image on a box."""

    sources: Sources
    box: Box
    fit: Callable[[Box], Any]

    @classmethod
    def of(cls, sources: Sources, box: Box, fit: Callable[[Box], Any]) -> "Solved":
        """Build one for the chosen layer, from a `fit` that covers all the channels."""
        if not sources.channels:
            return cls(sources, box, fit)
        return cls(sources, box, lambda part: fit(sources.lifted(part))[sources.number])

    @property
    def source(self) -> Image:
        return self.sources.layer


class Overlay(ABC):
    """A base for viewer overlays: a check box, unticked when its layers or their source go.

    The viewer is polled, as its events come before it knows the new view, or amid a removal.
    """

    def __init__(self, viewer: Any, text: str, tooltip: str) -> None:
        self._viewer = viewer
        self.box = CheckBox(text=text, tooltip=tooltip)
        self.layers: list[Layer] = []
        self._source: Image | None = None
        self._timer = QTimer(self.box.native)
        self._timer.timeout.connect(self._poll)
        self.box.changed.connect(self._switch)

    @abstractmethod
    def _restart(self) -> None:
        """Forget what was shown, and drop any work for it."""

    @abstractmethod
    def _update(self) -> None: ...

    def _switch(self, on: bool) -> None:
        self._restart()
        if on:
            guard_removals(self._viewer)
            self._timer.start(_POLL_MILLISECONDS)
            self._update()
        else:
            self._timer.stop()
            self._put(None, [])

    @property
    def _orphaned(self) -> bool:
        needed = [*self.layers, self._source] if self.layers else []
        return any(layer not in self._viewer.layers for layer in needed)

    def _poll(self) -> None:
        if self._orphaned:
            self.box.value = False
        else:
            self._update()

    def _put(self, source: Image | None, layers: list[Layer]) -> None:
        """Replace the overlay's layers. The user's selection stays, as they may be painting."""
        shown, selected = self._viewer.layers, list(self._viewer.layers.selection)
        for layer in self.layers:
            if layer in shown:
                shown.remove(layer)
        self._source, self.layers = source, layers
        unlisted.update(layers)
        shown.extend(layers)
        if kept := [layer for layer in selected if layer in shown]:
            shown.selection = kept

    def _move(self, start: tuple[int, ...]) -> None:
        place = placed_like(self._source, start)
        for layer in self.layers:
            for name in TRANSFORMS:
                now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
                if not np.allclose(now, place[name], rtol=1e-12, atol=1e-12):
                    setattr(layer, name, place[name])
