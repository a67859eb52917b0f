"""The question where to save something, with a name on offer beside the image's file."""

import re
from pathlib import Path

from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_ddm.gui.layer_files import first_file
from napari_ddm.io.readers.formats import without_ending

RECIPE_KINDS = "Recipe (*.txt *.ini)"


def ask_where(
    parent: QWidget, title: str, layer: Layer | None, ending: str, kinds: str
) -> Path | None:
    """Ask for a path, offering the name of a layer's file with this ending. None if cancelled."""
    name = re.sub(r"[^\w -]", "_", layer.name) if layer is not None else "napari-ddm"
    file = (layer is not None and first_file(layer)) or Path.home() / name
    offered = str(file.with_name(without_ending(file.name) + ending))
    if not (text := QFileDialog.getSaveFileName(parent, title, offered, kinds)[0]):
        return None
    suffix = Path(offered).suffix
    is_image = suffix == ".tif"
    if without_ending(text) != text if is_image else Path(text).suffix:
        return Path(text)
    if (completed := Path(text + suffix)).exists():  # the dialog has not asked about this one
        raise ValueError(f"{completed.name!r} exists already. Choose it to replace it.")
    return completed
