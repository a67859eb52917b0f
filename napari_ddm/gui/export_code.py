"""The Python and the shell command that repeat a widget's run. Whatever users typed is quoted."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_ddm.axis_names import other_letter
from napari_ddm.gui.display import placed_like
from napari_ddm.gui.layer_files import (
    FilePart,
    channel_name,
    finest_data,
    is_a_result,
    notes_of,
    part_holding,
    path_of,
)
from napari_ddm.gui.layers import micrometres_of
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.shells import command_line, users_shell
from napari_ddm.io.metadata import Calibration
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import full_name
from napari_ddm.io.writers.output import storable
from napari_ddm.psf.measured_psf import MeasuredPsf
from napari_ddm.solver.request.regions import problems_in
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.selection import at_level
from napari_ddm.workflows.step import changed, name_of

_DEFAULTS = {"method": "overlap", "backend": "threads", "tol": 1e-3, "overwrite": False}


def as_python(settings: Settings) -> str:
    given = _changed(vars(settings.builder.sketch), settings)
    fields = {name: repr(value) for name, value in given.items()}
    if psf := settings.builder.psf:
        each = psf.python(settings.builder.psf_grid)
        if len(each) == settings.axes.channels:
            each = [each[channel] for channel in problems_in(settings.axes, settings.region)[0]]
        fields["psf"] = f"[{', '.join(each)}]" if len(each) > 1 else each[0]
    if settings.mask is not None:
        mask = f"ddm.mask_from({_layer_code(settings.mask)}, {_layer_code(settings.source)})"
        own = _spans(settings)[bool(settings.sources.channels) :][: settings.source.ndim]
        fields[str(settings.kind._field_of_kind("mask"))] = mask + _index(own)
    options = {name: repr(value) for name, value in _options(settings).items()}
    saving = []
    if stored := settings.stored_type:  # `out` has only the type of the arithmetic
        dtype = storable(np.dtype(settings.source.dtype)).name if stored == "same" else stored
        replacing = ", overwrite=True" if options.pop("overwrite", None) else ""
        saving = [f"ddm.save({options.pop('out')}, result, {dtype!r}{replacing})"]
    each = list(map(data_expression, settings.sources.layers))
    image = f"np.stack([{', '.join(each)}])" if settings.sources.channels else each[0]
    lines = [
        "import napari",
        *(["import numpy as np"] if "np." in image + fields.get("psf", "") else []),
        "import napari_ddm as ddm",
        "",
        "viewer = napari.current_viewer()",
        "layers = viewer.layers",
        f"image = {image}{_index(_spans(settings))}",
        f"model = ddm.{settings.kind.__name__}({_arguments(fields)})",
        f"result = ddm.solve(image, model, {_arguments(options)})",
        *saving,
    ]
    if settings.kind._result_kind.labels:
        lines.append(f"labels = {'1 - ' if settings.look.invert else ''}result.labels")
        if settings.look.invert and "out" in options:
            lines[-1] += "  # the file has 1 in the brighter class; the command inverts it"
    return "\n".join([*lines, *_add_layer_lines(settings)]) + "\n"


def _add_layer_lines(settings: Settings) -> Iterator[str]:
    """The lines of exported Python that add the result as a layer aligned with its sources."""
    sources, is_labels = settings.sources, settings.kind._result_kind.labels
    for number, layer in enumerate(sources.layers):
        place = placed_like(layer, sources.lowered(settings.region).start)
        look: dict[str, Any] = {"name": f"{layer.name} {settings.kind.__name__}"}
        look |= {name: np.asarray(place[name]).tolist() for name in ("scale", "translate")}
        look |= {"units": list(map(str, layer.units)), "axis_labels": list(layer.axis_labels)}
        own = {name: repr(value) for name, value in look.items()}
        if is_labels:
            yield f"viewer.add_labels(labels, {_arguments(own)})"
            return
        own |= {name: f"{_layer_code(layer)}.{name}" for name in ("colormap", "blending")}
        pixels = f"result.image[{number}]" if sources.channels else "result.image"
        if layer.rgb and layer.dtype.kind == "u":  # napari shows float colours only from 0 to 1
            pixels += f".round().clip(0, {np.iinfo(layer.dtype).max}).astype({layer.dtype.name!r})"
        yield f"viewer.add_image({pixels}, rgb={layer.rgb}, {_arguments(own)})"
        if sources.channels or layer.blending == "additive":
            yield f"{_layer_code(layer)}.visible = False"


def as_command(settings: Settings) -> str:
    """The run as a quoted shell command. It omits what the file states, to suit other files."""
    name, part, options = name_of(settings.kind), _file_part(settings), _options(settings)
    source, spans = _source_file(settings), _spans(settings)
    out = options.pop("out", None) or f"./{without_ending(Path(source).name)}-{name}.ome.zarr"
    options["axes"] = _file_axes(settings, part)
    picked = None
    if part and part.channel:  # the layers are channels of their file
        (_, axis, first), numbers = part.channel, _channel_numbers(settings)
        spans = spans[bool(settings.sources.channels) :]
        if numbers[-1] - first >= len(numbers):  # no region holds just these
            picked = tuple(number + 1 for number in numbers)
        is_all = picked or len(numbers) == len(part.metadata.channels)
        spans.insert(axis, ":" if is_all else f"{first}:{first + len(numbers)}")
    own = part.metadata.with_axes(options["axes"]).spacing if part else ()
    flags = _model_flags(settings) | {"series": part and part.series, "dtype": settings.stored_type}
    flags["channels"] = picked
    flags["region"] = ",".join(spans) if set(spans) != {":"} else None
    flags["in_pixels"] = ("spacing" not in options and own is not None) or None
    stated = {"axes": part and part.metadata.axes, "spacing": own}
    flags |= {name: value for name, value in options.items() if value != stated.get(name)}
    words = [_flag(name, value) for name, value in flags.items() if value is not None]
    return command_line(["napari-ddm", name, source, out, *words], users_shell())


def link_for(settings: Settings) -> dict[str, Any]:
    """This run's settings as an entry of the result's processing history, for use in a recipe."""
    source, sources, part = settings.source, settings.sources, part_holding(settings.source)
    given = _model_flags(settings) | settings.options
    given |= {k: "<array>" for k, v in given.items() if isinstance(v, str) and v.startswith("./")}
    own, spacing = micrometres_of(source, sources.own_axes(given["axes"])), given["spacing"]
    given |= {"in_pixels": bool(own and not spacing), **_channels(settings, part)}
    link: dict[str, Any] = {"given": changed(settings.kind, given)}
    axes = _file_axes(settings, part)
    if part and axes != part.metadata.axes:
        link |= {"axes": axes, "wrong_axes": part.metadata.axes}
    # A result has the voxel size of the run that made it.
    stated = part.metadata.with_axes(axes).spacing if part else own if is_a_result(source) else None
    if "level" in notes_of(source).get("source", {}):
        return link | _level_link(source, sources.own_axes(given["axes"]), spacing)
    if spacing and spacing != stated:
        link |= {"voxel": spacing, "wrong_voxel": stated}
    return link


def recipe_of(settings: Settings) -> Recipe:
    """The recipe of this one step, with any corrections of its file's axes and voxel size."""
    unit = {"unit": "µm"} if settings.options["spacing"] else {}
    return Recipe.of_chain([{"model": settings.kind.__name__, **link_for(settings), **unit}])


def _level_link(layer: Image, axes: str, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """The level of its file that a coarser layer shows, with any correction of the voxel size."""
    source, path = notes_of(layer)["source"], path_of(layer)
    if path and not is_a_result(layer):
        image = ImageFile(path).open(source.get("series", 0))
        if channel := source.get("channel"):
            image = image._part((*[slice(None)] * channel[1], channel[2]))
        shapes = [each.shape for each in image._levels]
        if image.axes == axes and (shape := finest_data(layer).shape) in shapes:
            level = shapes.index(shape)
            if not spacing or np.allclose(spacing, at_level(image, level).spacing or 0, 1e-3, 0):
                return {"level": level}
            in_pixels = image._described(calibration=Calibration((1.0,) * len(axes)))
            voxel = np.divide(spacing, at_level(in_pixels, level).spacing or 1)
            return {"level": level, "voxel": tuple(voxel.tolist()), "wrong_voxel": image.spacing}
    return {"only_on": "a coarser level that is not one of its file's"}


def _channels(settings: Settings, part: FilePart | None) -> dict[str, Any]:
    """The `channel` or `channels` that are solved, by name or number, if the image has more."""
    layers, names = settings.sources.layers, [channel_name(each) for each in settings.siblings]
    numbers = [settings.siblings.index(each) for each in layers] if names else [0]
    if part and part.channel and part.metadata.channels:
        names = [each.name for each in part.metadata.channels]
        numbers = _channel_numbers(settings)
    return channel_setting(names, numbers)


def channel_setting(names: Sequence[str | None], numbers: Sequence[int]) -> dict[str, Any]:
    """A step's `channel` or `channels` for some of these names: by name if unique, or by number."""
    if len(numbers) >= len(names):
        return {}
    chosen = tuple((names.count(names[n]) == 1 and names[n]) or str(n + 1) for n in numbers)
    return {"channels": chosen} if chosen[1:] else {"channel": chosen[0]}


def _file_axes(settings: Settings, part: FilePart | None) -> str:
    """The roles that the run gives to the axes of the layers' file."""
    if not (part and part.channel):
        return str(settings.options["axes"])
    (letter, axis, _), names = part.channel, settings.sources.own_axes(settings.options["axes"])
    return names[:axis] + (other_letter(names) if letter in names else letter) + names[axis:]


def _model_flags(settings: Settings) -> dict[str, Any]:
    """The flags for the model's fields, with a file's name for each layer that it reads."""
    flags = _changed(settings.fields, settings)
    for name, value in settings.psf_values.items():
        flags[name] = value.path() if isinstance(value, MeasuredPsf) else value
    if settings.mask is not None:
        flags[str(settings.kind._field_of_kind("mask"))] = file_for(settings.mask)
    return flags | {"invert": settings.look.invert or None}


def _file_part(settings: Settings) -> FilePart | None:
    """Where the first source lies in its file, if the others are channels of it too."""
    first, *others = map(part_holding, settings.sources.layers)
    if others and not all(part and part.channel for part in (first, *others)):
        return None
    return first


def _channel_numbers(settings: Settings) -> list[int]:
    """The index in their file of each source, which must be one of its channels."""
    return [notes_of(each)["source"]["channel"][2] for each in settings.sources.layers]


def files_to_save(settings: Settings) -> list[str]:
    """The files that the command names for unsaved layers, which the user must save first."""
    paths = [
        _source_file(settings),
        *([] if settings.mask is None else [file_for(settings.mask)]),
        *(each.path() for each in settings.psf_values.values() if isinstance(each, MeasuredPsf)),
    ]
    return [path for path in paths if path.startswith("./")]


def data_expression(layer: Layer) -> str:
    return f"{_layer_code(layer)}.data" + ("[0]" if layer.multiscale else "")


def file_for(layer: Layer) -> str:
    """The file whose first image is the whole layer, or else a name to save the layer under."""
    part = part_holding(layer)
    if part and not part.series and not part.channel:
        return full_name(part.path)
    return _unsaved_path(layer)


def _unsaved_path(layer: Layer) -> str:
    return "./" + re.sub(r"[^\w -]", "_", layer.name) + ".tif"


def _source_file(settings: Settings) -> str:
    """The command's input file, of which it can pick a series and a channel."""
    if part := _file_part(settings):
        return full_name(part.path)
    return _unsaved_path(settings.source)


def _layer_code(layer: Layer) -> str:
    return f"layers[{layer.name!r}]"


def _changed(values: dict[str, Any], settings: Settings) -> dict[str, Any]:
    defaults = {field.name: field.default for field in settings.kind._described_fields()}
    return {name: values[name] for name in settings.fields if values[name] != defaults[name]}


def _options(settings: Settings) -> dict[str, Any]:
    """The non-default options of `solve`. A cluster address is given as text, without its token."""
    options = settings.options | {"backend": str(settings.options["backend"])}
    return {name: value for name, value in options.items() if value != _DEFAULTS.get(name)}


def _spans(settings: Settings) -> list[str]:
    ends = zip(settings.region.start, settings.region.stop, settings.axes.shape, strict=True)
    return [":" if stop - start == length else f"{start}:{stop}" for start, stop, length in ends]


def _index(spans: list[str]) -> str:
    return f"[{', '.join(spans)}]" if set(spans) != {":"} else ""


def _arguments(texts: dict[str, str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in texts.items())


def _flag(name: str, value: Any) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    text = ",".join(map(str, np.ravel(value).tolist())) if isinstance(value, tuple) else value
    return f"--{name}={text}"
