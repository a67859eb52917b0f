"""Handing a layer on to the writer that napari would use if this plugin were not installed.

npe2 gives an ending to the first writer that claims it, and takes ``plugin="napari"`` for any name
that begins so. Our writer would thus get the `layer.save("a.tif")` of everyone's scripts.
"""

import inspect
from typing import Any

import npe2

from napari_ddm.gui.reader import LayerData

_OURS = "napari-ddm"


def save_by_another(path: str, layer_data: LayerData) -> list[str] | None:
    """Save layers by the writer that the call means, and return the files; None if that is ours."""
    plugin = _plugin_asked_for()
    is_own = all("source" in each[1]["metadata"].get("napari_ddm", {}) for each in layer_data)
    if plugin.startswith(_OURS) or (is_own and not plugin):
        return None
    kinds = [kind for _, _, kind in layer_data]
    matches = [
        (len(ending), writer.command)
        for writer in npe2.PluginManager.instance().iter_compatible_writers(kinds)
        if writer.command.startswith(plugin) and writer.plugin_name != _OURS
        for ending in writer.filename_extensions
        if path.lower().endswith(ending.lower())
    ]
    if not matches:
        return [] if plugin else None
    command = max(matches, key=lambda match: match[0])[1]
    data: Any = layer_data
    return npe2.write(path, data, plugin_name=command)


def _plugin_asked_for() -> str:
    """The `plugin` of the call that saves, or "" if it names none. npe2 does not pass it on."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == ("npe2.io_utils", "_write"):
            return frame.f_locals["plugin_name"] or ""
    return _OURS  # as by the type of file in napari's dialog
