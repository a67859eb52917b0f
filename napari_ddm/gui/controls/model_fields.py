"""Controls for a model's fields, made from its description, and for the methods that suit it."""

import dataclasses
import math
from contextlib import suppress
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Slider, create_widget
from napari.components import LayerList
from napari.layers import Labels, Shapes

from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.psf_choice import PsfControls
from napari_ddm.gui.controls.words import numbers
from napari_ddm.gui.layer_files import is_a_result
from napari_ddm.methods.registry import suitable_methods
from napari_ddm.models.base import Weight
from napari_ddm.models.operation import Description, Operation, choices_of
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.typed import significant

_CHOICES = {
    "adaptive": "Bright on dark (adaptive)",
    "hessian": "Smooth shapes (hessian)",
    "tv": "Sharp edges (tv)",
}
_STEPS_TO_DOUBLE, _MOST_DOUBLINGS = 8, 5
_END = _STEPS_TO_DOUBLE * _MOST_DOUBLINGS


class ModelFields:
    """A control for each of a model's fields."""

    def __init__(self, model: type[Operation], layers: LayerList) -> None:
        self._model = model
        self.controls: dict[str, Any] = {}  # of the fields that hold no array
        self.basic: list[Any] = []
        self.advanced: list[Any] = []
        self.weight: WeightControls | None = None
        self.psf: PsfControls | None = None
        self.mask: LayerChoice | None = None
        for field in model._described_fields():
            description: Description = field.metadata["description"]
            group = self.advanced if description.advanced else self.basic
            group += self._add(field, description, layers)

    def read(self) -> dict[str, Any]:
        values = {
            name: control.read() if isinstance(control, NumberEdit) else control.value
            for name, control in self.controls.items()
        }
        if self.weight and self.weight.factor != 1:
            values["strength"] = self.weight.factor
        return values

    def sketch(self) -> Operation:
        """Build the model without its mask or real PSF, so that nothing is loaded or computed."""
        return self._model(**self.read(), **({"psf": stand_in_psf()} if self.psf else {}))

    def _add(
        self, field: dataclasses.Field[Any], description: Description, layers: LayerList
    ) -> list[Any]:
        default: Any = field.default
        naming: dict[str, Any] = {"name": field.name, "label": description.label}
        if field.name == "weight":
            self.weight = WeightControls(description.label, description.help)
            self.controls[field.name] = self.weight.text
            return [self.weight.slider, self.weight.text]
        if field.name == "strength":  # the weight's slider sets it
            return []
        if description.kind == "psf":
            self.psf = PsfControls(layers, description.help, optional=default is None)
            return self.psf.widgets
        control: Any
        if description.kind == "mask":
            control = LayerChoice(layers, (Labels, Shapes), nothing="NaN pixels only", **naming)
            control.choose_newest(unless=is_a_result)
            self.mask = control
        elif words := choices_of(field):
            ordered = sorted(words, key=lambda word: [*_CHOICES, word].index(word))
            choices = [(_CHOICES.get(word, word), word) for word in ordered]
            control = ComboBox(value=description.offered or default, choices=choices, **naming)
        elif description.kind == "plain":
            control = create_widget(default, field.type, **naming)
        else:
            several = description.kind == "numbers"
            usual = "no limit" if field.name in ("smallest", "largest") else "automatic"
            naming |= {"hint": f"{usual}, or in µm"} if description.unit else {}
            control = NumberEdit(default, several=several, unit=description.unit, **naming)
        if description.kind != "mask":
            self.controls[field.name] = control
        control.tooltip = description.help
        return [control]


class MethodChoice(ComboBox):
    """A drop-down list of the methods that suit the model as it is set."""

    def __init__(self, fields: ModelFields) -> None:
        self._fields, self._suitable = fields, suitable_methods(fields.sketch())
        super().__init__(
            choices=self._names,
            label="Method",
            tooltip="How the tiles come to agree. All near the same minimum, and overlap does so "
            "soonest; the others are for comparison. ROF offers schwarz once Beta is above 0.",
        )
        for control in (*fields.basic, *fields.advanced):
            control.changed.connect(self.reset_choices)

    def _names(self, _: Any) -> list[str]:
        with suppress(ValueError, TypeError):  # a number is half typed: keep the list
            self._suitable = suitable_methods(self._fields.sketch())
        return self._suitable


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
        """The slider's multiplier of the weight, rounded to few digits as users write it down."""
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
