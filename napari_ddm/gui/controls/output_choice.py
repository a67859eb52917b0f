"""The file that a run writes, and the memory that it may use."""

import re
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit

from napari_ddm.gui.controls.containers import group, unfold
from napari_ddm.gui.controls.edits import PathEdit
from napari_ddm.typed import numbers_in

_TYPES: list[tuple[str, str | None]] = [
    ("32-bit float", None),
    ("The image's own type", "same"),
    ("16-bit", "uint16"),
    ("8-bit", "uint8"),
]


class OutputControls:
    """The controls for the output file and the memory."""

    def __init__(self, *, segments: bool) -> None:
        self.path = PathEdit(
            "new file",
            "Output file",
            "A path that ends in .tif for Fiji, or in .ome.tif or .ome.zarr. The result then need "
            "not fit in memory, and a run that was interrupted resumes.",
            "*.tif *.ome.tif *.ome.zarr",
        )
        self.path.hint("only a layer")
        self.type = ComboBox(
            label="Pixel type",
            choices=_TYPES,
            tooltip="The type of the file's pixels. Whole numbers are rounded and clipped, never "
            "rescaled.",
        )
        self.overwrite = CheckBox(
            text="Replace it if it exists", tooltip="Only once the new result is whole."
        )
        self.memory = LineEdit(
            label="Memory",
            tooltip="The most to use on each computer. A run that needs more works from the disk.",
        )
        self.memory.native.setPlaceholderText("what is free; or such as 4GB")
        file_controls = [self.path] if segments else [self.path, self.type]
        self.controls = group(*file_controls, self.overwrite, self.memory)

    def read(self) -> dict[str, Any]:
        options: dict[str, Any] = {"memory": self._memory()}
        if path := self.path.read():
            options |= {"out": path, "overwrite": self.overwrite.value}
        return options

    def stored_type(self) -> str | None:
        return self.type.value if self.path.read() else None

    def _memory(self) -> str | None:
        if (text := self.memory.value.strip())[-1:].isdigit():
            raise ValueError(f"Memory needs a unit, as in {text}GB.")
        if not (parts := re.fullmatch(r"([\d.,]+)\s*([a-zA-Z]+)", text)):
            return text or None
        try:
            return f"{numbers_in(parts[1])[0]:g}{parts[2]}"
        except ValueError as error:
            raise ValueError(f"Memory {error}") from None

    def ask_for_path(self) -> None:
        unfold(self.path.native)
        self.path.line_edit.native.setFocus()
