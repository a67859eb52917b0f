"""Settings that last from one launch to the next. The manual gives the format."""

from collections.abc import Mapping
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtCore import QSettings

_VERSION = 3  # each version has only added keys


def recalled(key: str) -> str:
    value = _settings().value(key, "")
    return ",".join(value) if isinstance(value, list) else str(value)  # as after an edit by hand


def remember(values: Mapping[str, object]) -> None:
    settings = _settings()
    for key, value in {**values, "version": _VERSION}.items():
        settings.setValue(key, str(value))


def restore(controls: Mapping[str, Any]) -> None:
    """Set controls to their remembered values, skipping any that a control does not offer."""
    for key, control in controls.items():
        if not (text := recalled(key)):
            continue
        if isinstance(control, ComboBox):
            control.value = {str(each): each for each in control.choices}.get(text, control.value)
        else:
            control.value = text.lower() == "true" if isinstance(control, CheckBox) else text


def _settings() -> QSettings:
    kind, scope = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    return QSettings(kind, scope, "napari-ddm", "napari-ddm")
