"""The Python and the shell command that repeat an order. Whatever users typed is quoted."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_ddm.gui.layers import file_holding
from napari_ddm.gui.settings import Order
from napari_ddm.gui.shells import command_line, users_shell
from napari_ddm.models.catalogue import MODELS
from napari_ddm.psf.specifications import Measured
from napari_ddm.solver.request.regions import problems_in

_DEFAULTS = {"method": "overlap", "backend": "threads", "tol": 1e-3, "overwrite": False}


def as_python(order: Order) -> str:
    fields = {name: repr(value) for name, value in _changed(vars(order.sketch()), order).items()}
    if order.psf:
        each = order.psf.python(order.scene)
        if len(each) > 1:
            each = [each[channel] for channel in problems_in(order.axes, order.region)[0]]
        fields["psf"] = f"[{', '.join(each)}]" if len(each) > 1 else each[0]
    if order.mask is not None:
        mask = f"ddm.mask_from({_named(order.mask)}, {_named(order.source)})"
        fields["mask"] = mask + _index(order, order.source.ndim)
    options = {name: repr(value) for name, value in _options(order).items()}
    lines = [
        "import napari",
        "import napari_ddm as ddm",
        "",
        "layers = napari.current_viewer().layers",
        f"image = {data_expression(order.source)}{_index(order, len(order.axes.shape))}",
        f"model = ddm.{order.kind.__name__}({_arguments(fields)})",
        f"result = ddm.solve(image, model, {_arguments(options)})",
    ]
    if order.kind._segments:
        lines.append(f"labels = {'1 - ' * order.look.invert}result.labels")
        if order.look.invert and "out" in options:
            lines[-1] += "  # the file has 1 in the brighter class; the command inverts it"
    return "\n".join(lines) + "\n"


def as_command(order: Order) -> str:
    """Quoted for the user's shell."""
    [name] = (name for name, kind in MODELS.items() if kind is order.kind)
    source, options = file_for(order.source), _options(order)
    stem = Path(source).name.partition(".")[0]
    out = options.pop("out", None) or f"./{stem}-{name}.ome.zarr"
    flags = _changed(order.fields, order) | (order.psf.flags() if order.psf else {})
    flags["mask"] = None if order.mask is None else file_for(order.mask)
    flags["region"] = _index(order, len(order.axes.shape))[1:-1].replace(" ", "") or None
    flags |= options | {"in-pixels": "spacing" not in options or None}
    flags["invert"] = order.look.invert or None
    words = [_flag(name, value) for name, value in flags.items() if value is not None]
    return command_line(["napari-ddm", name, source, out, *words], users_shell())


def files_to_save(order: Order) -> list[str]:
    """Those that the command names for layers that no file holds."""
    layers = [layer for layer in (order.source, order.mask) if layer is not None]
    paths = [
        *map(file_for, layers),
        *([order.psf.path()] if isinstance(order.psf, Measured) else []),
    ]
    return [path for path in paths if path.startswith("./")]


def data_expression(layer: Layer) -> str:
    return f"{_named(layer)}.data" + "[0]" * bool(layer.multiscale)


def file_for(layer: Layer) -> str:
    if path := file_holding(layer):
        return str(Path(path).absolute())
    return "./" + re.sub(r"[^\w -]", "_", layer.name) + ".tif"


def _named(layer: Layer) -> str:
    return f"layers[{layer.name!r}]"


def _changed(values: dict[str, Any], order: Order) -> dict[str, Any]:
    defaults = {field.name: field.default for field in order.kind._fields()}
    return {name: values[name] for name in order.fields if values[name] != defaults[name]}


def _options(order: Order) -> dict[str, Any]:
    """An address is given as text, which leaves its token out."""
    options = order.options | {"backend": str(order.options["backend"])}
    return {name: value for name, value in options.items() if value != _DEFAULTS.get(name)}


def _index(order: Order, ndim: int) -> str:
    ends = zip(order.region.start[:ndim], order.region.stop, order.axes.shape, strict=False)
    parts = [":" if stop - start == length else f"{start}:{stop}" for start, stop, length in ends]
    return f"[{', '.join(parts)}]" if set(parts) != {":"} else ""


def _arguments(texts: dict[str, str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in texts.items())


def _flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{name}"
    text = ",".join(map(str, np.ravel(value).tolist())) if isinstance(value, tuple) else value
    return f"--{name}={text}"
