"""The weight: a logarithmic slider around the automatic value, above a field for any other."""

import math

import numpy as np
from magicgui.widgets import Slider

from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.words import numbers
from napari_ddm.models.base import Weight
from napari_ddm.typed import significant

_STEPS_TO_DOUBLE, _MOST_DOUBLINGS = 8, 5
_END = _STEPS_TO_DOUBLE * _MOST_DOUBLINGS


class WeightControls:
    """The strength slider and the weight field, which follow each other."""

    def __init__(self, label: str, help: str) -> None:
        self.slider = Slider(
            value=0,
            label="Strength",
            min=-_END,
            max=_END,
            readout=False,
            tooltip="The strength: right is smoother. The middle is the weight that is chosen from "
            f"the image, and the ends are {2**_MOST_DOUBLINGS} times less and more.",
        )
        self.text = NumberEdit(None, several=True, name="weight", label=label, tooltip=help)
        self.text.native.setMinimumWidth(0)
        self._automatic: Weight = None
        self.slider.changed.connect(self._follow_slider)
        self.text.changed.connect(self._follow_text)

    @property
    def factor(self) -> float:
        """The model's strength, in few digits, for people will write it down."""
        if self.text.value.strip():
            return 1
        return significant(2 ** (self.slider.value / _STEPS_TO_DOUBLE), 3)

    def show_automatic(self, weight: Weight) -> None:
        """Show the automatic weight as the field's hint. `weight` is None until it is known."""
        self._automatic = weight
        if weight is not None:
            hint = numbers(np.multiply(weight, self.factor))
        else:
            hint = "automatic" if self.factor == 1 else f"auto × {numbers(self.factor)}"
        self.text.native.setPlaceholderText(hint)

    def _follow_slider(self) -> None:
        with self.text.changed.blocked():
            self.text.value = ""
        self.show_automatic(self._automatic)

    def _follow_text(self) -> None:
        try:
            doublings = math.log2(np.mean(self.text.read() or 0) / np.mean(self._automatic or 1))
            place = round(_STEPS_TO_DOUBLE * doublings) if self._automatic else 0
        except (ValueError, OverflowError):
            place = 0
        with self.slider.changed.blocked():
            self.slider.value = min(max(place, -_END), _END)
        self.show_automatic(self._automatic)
