"""The widgets that the manifest names: `ROFWidget` for `ROF`, and so on for every model."""

from napari_ddm.gui.model_widget import ModelWidget
from napari_ddm.models.catalogue import MODELS

for _model in MODELS.values():
    _name = f"{_model.__name__}Widget"
    globals()[_name] = type(_name, (ModelWidget,), {"model": _model, "__module__": __name__})
