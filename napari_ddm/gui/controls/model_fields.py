"""Controls for a model's fields, made from its description, and for the methods that suit it."""

import dataclasses
from contextlib import suppress
from typing import Any

from magicgui.widgets import ComboBox, create_widget
from napari.components import LayerList
from napari.layers import Labels, Shapes

from napari_ddm.gui.controls.channel_table import ChannelTable
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.psf_choice import PsfControls
from napari_ddm.gui.controls.strength import WeightControls
from napari_ddm.gui.layer_files import is_a_result
from napari_ddm.methods.registry import suitable_methods
from napari_ddm.models.operation import Description, Operation, choices_of
from napari_ddm.operators.psf_arrays import stand_in_psf

_CHOICES = {"adaptive": "Bright on dark", "hessian": "Smooth shapes", "tv": "Sharp edges"}
_AUTO = "automatic", None


class ModelFields:
    """A control for each of a model's fields."""

    def __init__(self, model: type[Operation], layers: LayerList, channels: ChannelTable) -> None:
        self._model = model
        self.controls: dict[str, Any] = {}  # of the fields that hold no array
        self.main: list[Any] = []
        self.more: list[Any] = []  # those that most people leave alone
        self.weight: WeightControls | None = None
        self.psf: PsfControls | None = None
        self.mask: LayerChoice | None = None
        for field in model._described_fields():
            description: Description = field.metadata["description"]
            if field.name == "weight":
                self.weight = WeightControls(description.label, description.help)
                self.controls[field.name] = self.weight.text
                self.main.append(self.weight.row)
                self.more.append(self.weight.text)
            elif description.kind == "psf":
                is_optional = field.default is None
                self.psf = PsfControls(layers, channels, description.help, optional=is_optional)
                self.main += self.psf.main
                self.more += self.psf.more
            elif field.name != "strength":  # the weight's slider sets that
                group = self.more if description.advanced else self.main
                group.append(self._control_for(field, description, layers))

    def write(self, values: dict[str, Any]) -> None:
        """Show a step's values. A field that it leaves out gets the model's own default."""
        if self.weight:
            self.weight.strength.write(values.get("strength", 1))
        for field in self._model._described_fields():
            control, value = self.controls.get(field.name), values.get(field.name, field.default)
            if isinstance(control, NumberEdit):
                control.write(value)
            elif control is not None:
                control.value = value

    def read(self) -> dict[str, Any]:
        values = {
            name: control.read() if isinstance(control, NumberEdit) else control.value
            for name, control in self.controls.items()
        }
        if self.weight and self.weight.factor != 1:
            values["strength"] = self.weight.factor
        return values

    def show_unit(self, unit: str) -> None:
        """Say in the fields for lengths whether they are in µm or in pixels."""
        for field in self._model._described_fields():
            if field.metadata["description"].unit == "µm or px":
                usual = "no limit" if field.name in ("smallest", "largest") else "automatic"
                self.controls[field.name].native.setPlaceholderText(f"{usual}, or in {unit}")

    def sketch(self) -> Operation:
        """Build the model without its mask or real PSF, so that nothing is loaded or computed."""
        return self._model(**self.read(), **({"psf": stand_in_psf()} if self.psf else {}))

    def _control_for(
        self, field: dataclasses.Field[Any], description: Description, layers: LayerList
    ) -> Any:
        default: Any = field.default
        naming: dict[str, Any] = {"name": field.name, "label": description.label}
        control: Any
        if description.kind == "mask":
            control = LayerChoice(layers, (Labels, Shapes), nothing="NaN pixels only", **naming)
            control.choose_newest(unless=is_a_result)
            self.mask = control
        elif words := choices_of(field):
            ordered = sorted(words, key=lambda word: [*_CHOICES, word].index(word))
            choices: list[tuple[str, Any]] = [(_CHOICES.get(word, word), word) for word in ordered]
            choices += [_AUTO] if default is None else []
            control = ComboBox(value=description.offered or default, choices=choices, **naming)
        elif description.kind == "plain":
            control = create_widget(default, field.type, **naming)
        else:
            several = description.kind == "numbers"
            control = NumberEdit(default, several=several, unit=description.unit, **naming)
        if description.kind != "mask":
            self.controls[field.name] = control
        control.tooltip = description.help
        return control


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
        for control in (*fields.main, *fields.more):
            control.changed.connect(self.reset_choices)

    def _names(self, _: Any) -> list[str]:
        with suppress(ValueError, TypeError):  # a number is half typed: keep the list
            self._suitable = suitable_methods(self._fields.sketch())
        return self._suitable
