"""napari's way to `save`: File ▸ Save, with the layers' calibration, channels and optics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import guess_axes, metadata_of
from napari_ddm.io.image_notes import heading
from napari_ddm.io.metadata import Calibration, Channel, Metadata
from napari_ddm.io.opened import as_dask
from napari_ddm.io.output import Output
from napari_ddm.io.readers.vocabulary import colour_from
from napari_ddm.io.source import Source
from napari_ddm.solver.saving import stored_type, write

_OF_THIS_COMPUTER = ("python", "command", "source")  # among a layer's notes


def write_labels(path: str, data: Any, settings: dict[str, Any]) -> list[str]:
    return write_images(path, [(data, settings, "labels")])


def write_images(path: str, layer_data: list[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Several layers become the channels of one image. napari has asked before it overwrites."""
    layers = [
        Layer.create(data, {**settings, "visible": False}, kind)
        for data, settings, kind in layer_data
    ]
    described, data = list(map(_described, layers)), list(map(finest_data, layers))
    notes = [_notes(layer) for layer in layers]
    if len(layers) == 1:
        source, metadata, about = Source(data[0]), described[0], notes[0]
    else:
        source, metadata = _as_channels(layers, described)
        about = {"channels": notes} if any(notes) else {}
    is_labels = isinstance(layers[0], Labels)
    dtype = stored_type(source, None, is_labels=is_labels)
    output = Output.of(path, True, source.shape, dtype, metadata, is_labels)
    output.check_path([file for each in data for file in Source(each).paths()])
    write(output, source, about | heading())
    return [str(Path(path))]


def _notes(layer: Layer) -> dict[str, Any]:
    own = layer.metadata.get("napari_ddm", {})
    return {key: value for key, value in own.items() if key not in (*_OF_THIS_COMPUTER, "image")}


def _described(layer: Image | Labels) -> Metadata:
    """In the colour that it is shown in, if that is one colour."""
    metadata = metadata_of(layer, guess_axes(layer))
    if not isinstance(layer, Image) or {"C", "S"} & set(metadata.axes or ""):
        return metadata
    [channel] = metadata.channels or [Channel()]
    colours = np.asarray(layer.colormap.colors)[:, :3]
    if np.allclose(colours, np.linspace(0, colours[-1], len(colours)), atol=0.01):
        shown = colour_from((255 * colours[-1]).tolist())
        channel = replace(channel, color=shown if channel.color or shown != "#FFFFFF" else None)
    return replace(metadata, channels=(channel,))


def _as_channels(layers: list[Any], described: list[Metadata]) -> tuple[Source, Metadata]:
    import dask.array as da

    first, data = described[0], list(map(finest_data, layers))
    axes = first.axes or ""
    for layer, metadata, each in zip(layers, described, data, strict=True):
        if {"C", "S"} & set(metadata.axes or ""):
            raise ValueError(f"{layer.name!r} has channels of its own, so save it alone.")
        if (each.shape, metadata.axes, metadata.calibration) != (
            data[0].shape,
            axes,
            first.calibration,
        ):
            raise ValueError(
                f"{layer.name!r} and {layers[0].name!r} differ in size, axes or place, so they "
                "cannot be channels of one image. Save each alone."
            )
    stacked = da.stack([each if isinstance(each, da.Array) else as_dask(each) for each in data])
    pairs = zip(layers, described, strict=True)
    channels = tuple(replace(m.channels[0], name=m.channels[0].name or k.name) for k, m in pairs)
    steps, origin = first.calibration.steps, first.calibration.origin
    calibration = Calibration((None, *steps), origin and (0.0, *origin))
    metadata = replace(first, axes=f"C{axes}", calibration=calibration, channels=channels)
    return Source(stacked), metadata
