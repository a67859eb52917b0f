"""Controls for a model's fields, made from the model's own description."""

import dataclasses
import re
from typing import Any

from magicgui.widgets import LineEdit, create_widget

from napari_ddm.models.base import Description, Model, Weight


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
    def __init__(self, model: type[Model]) -> None:
        self._model = model
        self.basic: list[Any] = []
        self.advanced: list[Any] = []
        for field in dataclasses.fields(model):  # type: ignore[arg-type]
            description: Description = field.metadata["description"]
            (self.advanced if description.advanced else self.basic).append(_control(field))

    def read(self) -> Model:
        values = {
            control.name: control.read() if isinstance(control, NumberEdit) else control.value
            for control in self.basic + self.advanced
        }
        return self._model(**values)


def _control(field: dataclasses.Field[Any]) -> Any:
    description: Description = field.metadata["description"]
    naming: dict[str, Any] = {"name": field.name, "label": description.label}
    control: Any
    if field.type in (float, Weight):
        control = NumberEdit(field.default, several=field.type == Weight, **naming)  # type: ignore[arg-type]
    else:
        control = create_widget(field.default, field.type, **naming)
    control.tooltip = description.help
    return control
