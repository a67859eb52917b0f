"""The slider for the strength of smoothing, with its number and the weight that it stands for."""

import contextlib
import math

import numpy as np
from magicgui.widgets import Label, Slider
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_ddm.gui.controls.containers import group, row
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.words import numbers
from napari_ddm.models.base import Weight
from napari_ddm.typed import significant

_STEPS_TO_DOUBLE, _MOST_DOUBLINGS = 8, 5
_END = _STEPS_TO_DOUBLE * _MOST_DOUBLINGS
_NUMBER_WIDTH = 52  # pixels
_HELP = (
    "How strongly to smooth, as a multiple of what suits the image's noise. 1 is automatic, 2 is "
    "smoother, and 0.5 sharper."
)


class WeightControls:
    """The strength's slider and number, and the field for a weight. They follow each other."""

    def __init__(self, label: str, help: str) -> None:
        self.slider = Slider(value=0, min=-_END, max=_END, readout=False, tooltip=_HELP)
        self.strength = NumberEdit(1, label="Strength", tooltip=_HELP)
        self.strength.native.setFixedWidth(_NUMBER_WIDTH)
        ends = Label(value="sharper"), Label(value="smoother")
        ends[1].native.setAlignment(Qt.AlignmentFlag.AlignRight)
        for each in ends:
            each.native.setStyleSheet("font-size: 8pt; padding: 0")
            each.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        scale = group(self.slider, row(*ends), labels=False)
        scale.native.layout().setSpacing(0)
        self.row = row(self.strength, scale, label="Strength")
        self.text = NumberEdit(None, several=True, name="weight", label=label, tooltip=help)
        self.text.native.setMinimumWidth(0)
        self._automatic: Weight = None
        self.slider.changed.connect(self._follow_slider)
        self.strength.changed.connect(self._follow_strength)
        self.text.changed.connect(self._follow_text)

    @property
    def factor(self) -> float:
        """The multiple of the automatic weight. It is 1 if a weight is typed."""
        return 1 if self.text.value.strip() else self.strength.read_all()[0]

    def show_automatic(self, weight: Weight) -> None:
        """Show the automatic weight as the field's hint. `weight` is None until it is known."""
        self._automatic = weight
        with contextlib.suppress(ValueError):  # the strength is half typed
            if weight is not None:
                hint = numbers(np.multiply(weight, self.factor))
            else:
                hint = "automatic" if self.factor == 1 else f"auto × {numbers(self.factor)}"
            self.text.native.setPlaceholderText(hint)

    def _follow_slider(self) -> None:
        # Few digits, as users write them down.
        self.strength.write(significant(2 ** (self.slider.value / _STEPS_TO_DOUBLE), 3))

    def _follow_strength(self) -> None:
        with self.text.changed.blocked():
            self.text.value = ""
        with contextlib.suppress(ValueError):
            self._place_slider(self.factor)
        self.show_automatic(self._automatic)

    def _follow_text(self) -> None:
        """Show a typed weight as a multiple of the automatic one, once that is known."""
        is_typed, factor = bool(self.text.value.strip()), None
        with contextlib.suppress(ValueError):
            if self._automatic and (typed := self.text.read_all()):
                factor = significant(float(np.mean(typed) / np.mean(self._automatic)), 3)
        with self.strength.changed.blocked():
            self.strength.write(factor if is_typed else 1)
        self.strength.native.setPlaceholderText("fixed" if is_typed else "1")
        self._place_slider(factor or 1)
        self.show_automatic(self._automatic)

    def _place_slider(self, factor: float) -> None:
        place = _STEPS_TO_DOUBLE * math.log2(factor) if factor > 0 else -_END
        with self.slider.changed.blocked():
            self.slider.value = round(min(max(place, -_END), _END))
