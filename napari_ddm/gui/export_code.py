"""The Python and the shell command that repeat a widget's run. Whatever users typed is quoted."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_ddm.axis_names import other_letter
from napari_ddm.gui.layer_files import file_holding, part_holding
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.shells import command_line, users_shell
from napari_ddm.io.output import storable
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import full_name
from napari_ddm.models.catalogue import MODELS
from napari_ddm.psf.specifications import MeasuredPsf
from napari_ddm.solver.request.regions import problems_in

_DEFAULTS = {"method": "overlap", "backend": "threads", "tol": 1e-3, "overwrite": False}


def as_python(settings: Settings) -> str:
    fields = {
        name: repr(value) for name, value in _changed(vars(settings.sketch()), settings).items()
    }
    if settings.psf:
        each = settings.psf.python(settings.psf_grid)
        if len(each) > 1:
            each = [each[channel] for channel in problems_in(settings.axes, settings.region)[0]]
        fields["psf"] = f"[{', '.join(each)}]" if len(each) > 1 else each[0]
    if settings.mask is not None:
        mask = f"ddm.mask_from({_named(settings.mask)}, {_named(settings.source)})"
        fields[settings.kind._input_fields()["mask"]] = mask + _index(
            settings, settings.source.ndim
        )
    options = {name: repr(value) for name, value in _options(settings).items()}
    saving = []
    if stored := settings.stored_type:  # `out` has only the type of the arithmetic
        dtype = storable(np.dtype(settings.source.dtype)).name if stored == "same" else stored
        replacing = ", overwrite=True" * bool(options.pop("overwrite", None))
        saving = [f"ddm.save({options.pop('out')}, result, {dtype!r}{replacing})"]
    lines = [
        "import napari",
        "import napari_ddm as ddm",
        "",
        "layers = napari.current_viewer().layers",
        f"image = {data_expression(settings.source)}{_index(settings, len(settings.axes.shape))}",
        f"model = ddm.{settings.kind.__name__}({_arguments(fields)})",
        f"result = ddm.solve(image, model, {_arguments(options)})",
        *saving,
    ]
    if settings.kind._result_kind.labels:
        lines.append(f"labels = {'1 - ' * settings.look.invert}result.labels")
        if settings.look.invert and "out" in options:
            lines[-1] += "  # the file has 1 in the brighter class; the command inverts it"
    return "\n".join(lines) + "\n"


def as_command(settings: Settings) -> str:
    """Quoted for the user's shell."""
    [name] = (name for name, kind in MODELS.items() if kind is settings.kind)
    part, options = part_holding(settings.source), _options(settings)
    source = _source_file(settings)
    stem = without_ending(Path(source).name)
    out = options.pop("out", None) or f"./{stem}-{name}.ome.zarr"
    flags = _changed(settings.fields, settings) | (settings.psf.flags() if settings.psf else {})
    if settings.mask is not None:
        flags[settings.kind._input_fields()["mask"]] = file_for(settings.mask)
    spans = _spans(settings, len(settings.axes.shape))
    if part and part.channel:  # the layer is one channel of its file
        (letter, axis, number), names = part.channel, options["axes"]
        spans.insert(axis, f"{number}:{number + 1}")
        letter = other_letter(names) if letter in names else letter
        options["axes"] = names[:axis] + letter + names[axis:]
    flags["series"] = part and part.series
    flags["region"] = ",".join(spans) if set(spans) != {":"} else None
    flags["dtype"] = settings.stored_type
    flags |= {name.replace("_", "-"): value for name, value in options.items()}
    flags |= {"in-pixels": "spacing" not in options or None}
    flags["invert"] = settings.look.invert or None
    words = [_flag(name, value) for name, value in flags.items() if value is not None]
    return command_line(["napari-ddm", name, source, out, *words], users_shell())


def files_to_save(settings: Settings) -> list[str]:
    """Those that the command names for layers that no file holds."""
    paths = [
        _source_file(settings),
        *([] if settings.mask is None else [file_for(settings.mask)]),
        *([settings.psf.path()] if isinstance(settings.psf, MeasuredPsf) else []),
    ]
    return [path for path in paths if path.startswith("./")]


def data_expression(layer: Layer) -> str:
    return f"{_named(layer)}.data" + "[0]" * bool(layer.multiscale)


def file_for(layer: Layer) -> str:
    if path := file_holding(layer):
        return full_name(path)
    return "./" + re.sub(r"[^\w -]", "_", layer.name) + ".tif"


def _source_file(settings: Settings) -> str:
    """The command can pick a series and a channel of it."""
    part = part_holding(settings.source)
    return full_name(part.path) if part else file_for(settings.source)


def _named(layer: Layer) -> str:
    return f"layers[{layer.name!r}]"


def _changed(values: dict[str, Any], settings: Settings) -> dict[str, Any]:
    defaults = {field.name: field.default for field in settings.kind._described_fields()}
    return {name: values[name] for name in settings.fields if values[name] != defaults[name]}


def _options(settings: Settings) -> dict[str, Any]:
    """An address is given as text, which leaves its token out."""
    options = settings.options | {"backend": str(settings.options["backend"])}
    return {name: value for name, value in options.items() if value != _DEFAULTS.get(name)}


def _spans(settings: Settings, ndim: int) -> list[str]:
    ends = zip(
        settings.region.start[:ndim], settings.region.stop, settings.axes.shape, strict=False
    )
    return [":" if stop - start == length else f"{start}:{stop}" for start, stop, length in ends]


def _index(settings: Settings, ndim: int) -> str:
    parts = _spans(settings, ndim)
    return f"[{', '.join(parts)}]" if set(parts) != {":"} else ""


def _arguments(texts: dict[str, str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in texts.items())


def _flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{name}"
    text = ",".join(map(str, np.ravel(value).tolist())) if isinstance(value, tuple) else value
    return f"--{name}={text}"
