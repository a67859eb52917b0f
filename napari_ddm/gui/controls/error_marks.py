"""Errors in the words of the controls, and a mark on the control at fault."""

import re
from collections.abc import Mapping
from typing import Any

from napari_ddm.gui.controls.containers import unfold

_MARK = "QLineEdit, QComboBox {border: 2px solid #e0483e}"
_IN_OUR_WORDS = {
    r"allow replacing it: .*": "tick Replace it if it exists.",
    r"allow overwrite": "tick Replace it if it exists",
    r"The output's path|^out=?(?= must)": "Output file",
    r"^out=(?=')": "Output file: ",
    r"\(out=\)": "under Output file",
    r"[Gg]ive out=( a path)?": "fill in Output file",
    r"\bmemory=": "Memory",
    r"\btol=": "Tolerance ",
    r"\bspacing\b": "the voxel size",
    r"\btime_step\b": "Along time",
    r" ?dtype=np.float64 may go further.": "",
}


class ErrorMarks:
    """A highlighter of the control that caused an error. `controls` is keyed by Python name."""

    def __init__(self, controls: Mapping[str, Any]) -> None:
        self._controls = controls
        self.marked: Any = None

    def explain(self, error: Exception) -> str:
        """Mark the control that an error is about, if any, and return the reworded message."""
        text = str(error)
        for pattern, words in _IN_OUR_WORDS.items():
            text = re.sub(pattern, words, text)
        if (first := re.match(r"[a-z_]+\b", text)) and first[0] in self._controls:
            text = self._controls[first[0]].label + text[first.end() :]
        self.clear()
        named = [
            (found.start(), number)
            for number, control in enumerate(self._controls.values())
            if (found := re.search(rf"(?<![\w'/]){re.escape(control.label)}\b", text))
        ]
        if named or "Replace it" in text:
            control = [*self._controls.values()][min(named)[1]] if named else self._controls["out"]
            control.native.setStyleSheet(_MARK)
            self.marked = control
            unfold(control.native)
        return text

    def clear(self) -> None:
        if self.marked is not None:
            self.marked.native.setStyleSheet("")
        self.marked = None
