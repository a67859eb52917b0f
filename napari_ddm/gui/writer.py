"""napari's way to `save`: File ▸ Save, with the layers' calibration, channels and optics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import guess_axes, metadata_of
from napari_ddm.gui.replaced_files import let_go_of
from napari_ddm.gui.sources import as_channels, stacked
from napari_ddm.io.image_notes import heading
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.output import Output
from napari_ddm.io.readers.vocabulary import colour_from
from napari_ddm.io.source import Source
from napari_ddm.solver.saving import stored_type, write

_OF_THIS_COMPUTER = ("python", "command", "source", "axes")  # among a layer's notes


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
        is_one_run = all(each == notes[0] for each in notes)
        about = notes[0] if is_one_run else {"channels": notes}
    is_labels = isinstance(layers[0], Labels)
    dtype = stored_type(source, None, is_labels=is_labels)
    output = Output.of(path, True, source.shape, dtype, metadata, is_labels)
    output.check_path([file for each in data for file in Source(each).paths()])
    if viewer := napari.current_viewer():
        let_go_of(output.path, viewer.layers)
    has_table = "objects" in about and "label" in (features := layers[0].features)
    table = {k: features[k].to_numpy() for k in features if k != "index"} if has_table else None
    write(replace(output, has_table=has_table), source, about | heading(), table)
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
    return Source(stacked(layers)), as_channels(layers, described)
