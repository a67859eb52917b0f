"""Controls for a model's fields, made from the model's own description."""

import dataclasses
from typing import Any

import numpy as np
from magicgui.widgets import create_widget
from napari.components import LayerList
from napari.layers import Image, Labels, Shapes

from napari_ddm.gui.layer_choice import LayerChoice
from napari_ddm.gui.masks import mask_from
from napari_ddm.gui.number_edit import NumberEdit
from napari_ddm.gui.psf_controls import PsfControls
from napari_ddm.models.base import Description, Model


class ModelFields:
    def __init__(self, model: type[Model], layers: LayerList) -> None:
        self._model = model
        self._controls: dict[str, Any] = {}
        self.basic: list[Any] = []
        self.advanced: list[Any] = []
        self.psf: PsfControls | None = None
        for field in model._fields():
            description: Description = field.metadata["description"]
            group = self.advanced if description.advanced else self.basic
            if description.kind == "psf":
                self.psf = PsfControls(layers, description.help, optional=field.default is None)
                group += self.psf.widgets
            else:
                self._controls[field.name] = _control(field, description, layers)
                group.append(self._controls[field.name])

    def read(self, source: Image, axes: str) -> Model:
        values = {name: _value(control, source) for name, control in self._controls.items()}
        if self.psf and (found := self.psf.read(source, axes)):
            values["psf"] = found if len(found) > 1 else found[0]
        return self._model(**values)

    def sketch(self) -> Model:
        """The model but for its arrays, so that nothing is loaded or computed."""
        values = {name: _value(control, None) for name, control in self._controls.items()}
        return self._model(**values, **({"psf": np.ones((1, 1))} if self.psf else {}))


def _control(field: dataclasses.Field[Any], description: Description, layers: LayerList) -> Any:
    naming: dict[str, Any] = {"name": field.name, "label": description.label}
    control: Any
    match description.kind:
        case "number" | "numbers":
            default: Any = field.default
            control = NumberEdit(default, several=description.kind == "numbers", **naming)
        case "mask":
            control = LayerChoice(layers, (Labels, Shapes), nothing="NaN pixels only", **naming)
            control.choose_newest()
        case _:
            control = create_widget(field.default, field.type, **naming)
    control.tooltip = description.help
    return control


def _value(control: Any, source: Image | None) -> Any:
    if isinstance(control, NumberEdit):
        return control.read()
    if not isinstance(control, LayerChoice):
        return control.value
    return None if control.layer is None or source is None else mask_from(control.layer, source)
