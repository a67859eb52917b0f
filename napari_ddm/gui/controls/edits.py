"""Text fields for numbers of any size, and for paths."""

from collections.abc import Sequence
from typing import Any, Literal

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit, LineEdit

from napari_ddm.io.remote.addresses import full_name
from napari_ddm.typed import Unit, numbers_in, path_in

_MODES = {
    "file": FileDialogMode.EXISTING_FILE,
    "new file": FileDialogMode.OPTIONAL_FILE,
    "folder": FileDialogMode.EXISTING_DIRECTORY,
}


class NumberEdit(LineEdit):
    """A text field for numbers, since no spin box suits both 0.00001 and 40000."""

    def __init__(
        self,
        default: float | None,
        hint: str = "automatic",
        *,
        several: bool = False,
        unit: Unit = "",
        **options: Any,
    ) -> None:
        super().__init__(value="" if default is None else f"{default:g}", **options)
        self._default, self._several, self._unit, self._hint = default, several, unit, hint
        self._offered: str | None = None
        self.remembered = ""  # what it falls back on, where a file states nothing
        self.native.setPlaceholderText(self.value or hint)

    @property
    def is_a_length(self) -> bool:
        """Whether its numbers are in µm if the image has a voxel size, and otherwise in pixels."""
        return self._unit == "µm or px"

    @property
    def is_the_files(self) -> bool:
        """Whether the field still shows the value that `offer` filled in from file metadata."""
        return bool(self._offered) and self.value == self._offered

    def offer(self, values: Sequence[float] | None) -> None:
        """Prefill values from file metadata. With no values, ask for one; None undoes this."""
        text = None if values is None else " ".join(f"{each:g}" for each in values)
        usual = "" if self._default is None or text == "" else f"{self._default:g}"
        if text is not None:
            self.value = text or self.remembered
        elif self.value == self._offered:
            self.value = self.remembered or usual
        self._offered = text
        self.native.setPlaceholderText(usual or self._hint)

    def read(self) -> float | tuple[float, ...] | None:
        """What was typed, or the default if nothing was."""
        try:
            numbers = numbers_in(self.value, self._unit, several=self._several)
        except ValueError as error:
            raise ValueError(f"{self.label} {error}") from None
        default = None if self._offered == "" else self._default
        return numbers if len(numbers) > 1 else next(iter(numbers), default)

    def read_all(self) -> tuple[float, ...]:
        """What `read` gives, as a tuple of any length."""
        value = self.read()
        return value if isinstance(value, tuple) else () if value is None else (value,)

    def write(self, value: float | tuple[float, ...] | None) -> None:
        """Show numbers so that `read` gives them again."""
        numbers = value if isinstance(value, tuple) else () if value is None else (value,)
        self.value = " ".join(f"{each:.12g}" for each in numbers)


class PathEdit(FileEdit):
    """A field for a path, which starts empty and takes a path in quotes too."""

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
        """The full path that was typed, or "" if the field is empty."""
        return full_name(path) if (path := path_in(self.text)) else ""
