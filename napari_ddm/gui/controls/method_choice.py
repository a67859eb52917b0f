"""The list of methods that suit the model as its controls now describe it."""

from contextlib import suppress
from typing import Any

from magicgui.widgets import ComboBox

from napari_ddm.gui.controls.model_fields import ModelFields
from napari_ddm.methods.registry import suitable_methods


class MethodChoice(ComboBox):
    """A drop-down list of methods."""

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
