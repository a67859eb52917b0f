"""A control for the path of a file or a folder."""

from typing import Literal

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit

from napari_ddm.io.remote import full_name
from napari_ddm.typed import path_in

_MODES = {
    "file": FileDialogMode.EXISTING_FILE,
    "new file": FileDialogMode.OPTIONAL_FILE,
    "folder": FileDialogMode.EXISTING_DIRECTORY,
}


class PathEdit(FileEdit):
    """It starts empty, and takes a path in quotes too."""

    def __init__(
        self,
        mode: Literal["file", "new file", "folder"],
        label: str,
        tooltip: str,
        patterns: str | None = None,
    ) -> None:
        super().__init__(mode=_MODES[mode], label=label, tooltip=tooltip, filter=patterns)
        self.choose_btn.text, self.text = "…", ""

    @property
    def text(self) -> str:
        return str(self.line_edit.value)

    @text.setter
    def text(self, text: str) -> None:
        self.line_edit.value = text

    def hint(self, text: str) -> None:
        self.line_edit.native.setPlaceholderText(text)

    def read(self) -> str:
        """Empty if it is."""
        return full_name(path) if (path := path_in(self.text)) else ""
