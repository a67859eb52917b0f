"""Controls for a model's fields, made from the model's own description."""

import dataclasses
import re
from typing import Any

from magicgui.widgets import LineEdit, create_widget
from napari.components import LayerList
from napari.layers import Image, Labels, Shapes

from napari_ddm.gui.layer_choice import LayerChoice
from napari_ddm.gui.layer_inputs import mask_from, psf_from
from napari_ddm.models.base import Description, Model


class NumberEdit(LineEdit):
    """Numbers as text, since no spin box suits both 0.00001 and 40000."""

    def __init__(self, default: float | None, *, several: bool = False, **options: Any) -> None:
        super().__init__(value="" if default is None else f"{default:g}", **options)
        self._default, self._several = default, several
        self.native.setPlaceholderText(self.value or "automatic")

    def read(self) -> float | tuple[float, ...] | None:
        """What was typed, or the default if nothing was."""
        words = [word for word in re.split(r",?\s+|;", self.value) if word]
        try:
            numbers = tuple(map(float, words))
        except ValueError:
            numbers = None
        if numbers is None or (len(numbers) > 1 and not self._several):
            raise ValueError(
                f"{self.label} must be a number such as 12.5 or 1e-4, not {self.value.strip()!r}."
            )
        return numbers if len(numbers) > 1 else next(iter(numbers), self._default)


class ModelFields:
    def __init__(self, model: type[Model], layers: LayerList) -> None:
        self._model = model
        self.basic: list[Any] = []
        self.advanced: list[Any] = []
        for field in model._fields():
            description: Description = field.metadata["description"]
            group = self.advanced if description.advanced else self.basic
            group.append(_control(field, description, layers))

    def read(self, source: Image | None) -> Model:
        """Without a source, the fields that come from layers are None, and nothing is loaded."""
        return self._model(
            **{each.name: _value(each, source) for each in self.basic + self.advanced}
        )


def _control(field: dataclasses.Field[Any], description: Description, layers: LayerList) -> Any:
    naming: dict[str, Any] = {"name": field.name, "label": description.label}
    control: Any
    match description.kind:
        case "number" | "numbers":
            default: Any = field.default
            control = NumberEdit(default, several=description.kind == "numbers", **naming)
        case "psf":
            control = LayerChoice(layers, (Image,), nothing="None", **naming)
        case "mask":
            control = LayerChoice(layers, (Labels, Shapes), nothing="NaN pixels only", **naming)
            control.choose_newest()
        case "plain":
            control = create_widget(field.default, field.type, **naming)
    control.tooltip = description.help
    return control


def _value(control: Any, source: Image | None) -> Any:
    if isinstance(control, NumberEdit):
        return control.read()
    if not isinstance(control, LayerChoice):
        return control.value
    layer = control.layer
    if layer is None or source is None:
        return None
    return psf_from(layer, source) if isinstance(layer, Image) else mask_from(layer, source)
