"""The file that a run writes, and the memory that it may use."""

from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit

from napari_ddm.gui.controls.containers import Section, group
from napari_ddm.io.remote import full_name

_TYPES: list[tuple[str, str | None]] = [
    ("32-bit float", None),
    ("The image's own type", "same"),
    ("16-bit", "uint16"),
    ("8-bit", "uint8"),
]


class OutputControls:
    """The section for the output file and the memory."""

    def __init__(self, *, segments: bool) -> None:
        self.path = FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            label="Save to",
            filter="*.tif *.ome.tif *.ome.zarr",
            tooltip="A path that ends in .tif for Fiji, or in .ome.tif or .ome.zarr. The result "
            "then need not fit in memory, and a run that was interrupted resumes.",
        )
        self.path.choose_btn.text = "…"
        self.path.line_edit.value = ""
        self.path.line_edit.native.setPlaceholderText("only a layer")
        self.type = ComboBox(
            label="Save as",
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
        self.controls = group(self.path, *[self.type] * (not segments), self.overwrite, self.memory)
        self.section = Section(
            "Output file and memory", "For images too large for memory.", self.controls.native
        )

    def read(self) -> dict[str, Any]:
        if (memory := self.memory.value.strip())[-1:].isdigit():
            raise ValueError(f"Memory needs a unit, as in {memory}GB.")
        options: dict[str, Any] = {"memory": memory or None}
        if path := self.path.line_edit.value.strip():
            options |= {"out": full_name(path)}
            options |= {"overwrite": self.overwrite.value}
        return options

    def stored_type(self) -> str | None:
        return self.type.value if self.path.line_edit.value.strip() else None

    def ask_for_path(self) -> None:
        self.section.expand(animate=False)
        self.path.line_edit.native.setFocus()
