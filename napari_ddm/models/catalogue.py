"""Every model that napari_ddm/__init__.pyi lists, by the name that the command line gives it."""

import importlib
import re
from pathlib import Path

from napari_ddm.models.operation import Operation

_STUB = (Path(__file__).parents[1] / "__init__.pyi").read_text("utf-8")
_BETWEEN_WORDS = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z]\d)"  # HessianL2, TVL1

MODELS: dict[str, type[Operation]] = {
    re.sub(_BETWEEN_WORDS, "-", name).lower(): getattr(importlib.import_module("napari_ddm"), name)
    for line in re.findall(r"^from \.models\..*", _STUB, re.MULTILINE)
    for name in re.findall(r" as (\w+)", line)
}
