"""Named presets of an objective's optics, which last from one launch to the next."""

import contextlib
import json
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtWidgets import QInputDialog

from napari_ddm.gui import remembered

_KEY = "optics/objectives"
_NONE, _SAVE, _DELETE = range(3)  # the entries that are no preset's name

Preset = dict[str, str]  # the texts of controls, by their flags


class ObjectiveChoice(ComboBox):
    """A list of the saved objectives, with entries that save and delete one."""

    def __init__(self, read: Callable[[], Preset], write: Callable[[Preset], None]) -> None:
        self._read, self._write, self._chosen = read, write, ""
        super().__init__(
            label="Objective",
            choices=self._entries,
            tooltip="Keep the kind of microscope, NA, medium, pinhole and sheet under a name.",
        )
        self.changed.connect(self._take)

    def follow_controls(self) -> None:
        """Show no name once the controls differ from the preset that was chosen."""
        if self._chosen and self._read() != _presets().get(self._chosen):
            self._show("")

    def _entries(self, _: object = None) -> list[tuple[str, Any]]:
        named = [(f"“{name}”", name) for name in sorted(_presets())]
        deleting = [(f"Delete “{self._chosen}”", _DELETE)] if self._chosen else []
        return [("As below", _NONE), *named, ("Save these optics as…", _SAVE), *deleting]

    def _take(self, entry: str | int) -> None:
        presets, name = _presets(), entry if isinstance(entry, str) else ""
        if entry == _SAVE:
            question = "A name for these optics, such as 60× oil:"
            typed, is_accepted = QInputDialog.getText(self.native, "Save the objective", question)
            if name := typed.strip() if is_accepted else "":
                presets[name] = self._read()
        elif entry == _DELETE:
            presets.pop(self._chosen, None)
        elif name in presets:
            self._chosen = ""
            self._write(presets[name])
        if presets != _presets():
            remembered.remember({_KEY: json.dumps(presets)})
        self._show(name if name in presets else "")

    def _show(self, name: str) -> None:
        self._chosen = name
        with self.changed.blocked():
            self.reset_choices()
            self.value = name or _NONE


def _presets() -> dict[str, Preset]:
    """The stored presets by name. Text that an edit by hand has broken counts as none."""
    with contextlib.suppress(ValueError, AttributeError):
        found = json.loads(remembered.recalled(_KEY))
        return {name: {k: str(v) for k, v in own.items()} for name, own in found.items()}
    return {}
