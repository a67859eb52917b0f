"""The sources that results have hidden, which are shown again when those results are deleted."""

import weakref
from collections.abc import Mapping
from typing import Any

from napari.layers import Layer

from napari_ddm.gui.layer_files import root_id

# By each result, the layers that it stands in for: its source, that one's source, and so on.
_hidden: weakref.WeakKeyDictionary[Layer, list[weakref.ref[Layer]]] = weakref.WeakKeyDictionary()


def show_again_on_removal(viewer: Any, sources: Mapping[Layer, Layer]) -> None:
    """Have the removal of each of these results show its source, or else the nearest open one."""
    for result, source in sources.items():
        _hidden[result] = [weakref.ref(source), *_hidden.get(source, ())]
    viewer.layers.events.removed.connect(_show_source)  # napari connects a function only once


def _show_source(event: Any) -> None:
    removed, layers = event.value, event.source
    sources = [own for each in _hidden.pop(removed, ()) if (own := each()) and own in layers]
    others = (each for each in layers if each in _hidden and root_id(each) == root_id(removed))
    if sources and removed.visible and not any(each.visible for each in others):
        sources[0].visible = True
