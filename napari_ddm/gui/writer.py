"""napari's way to `save`: File ▸ Save, with the layers' calibration, channels and optics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.default_writer import save_by_another
from napari_ddm.gui.layer_files import finest_data, is_bottom_up, let_go_of, notes_of, stated
from napari_ddm.gui.layers import guess_axes, metadata_of
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.sources import as_channels, stacked
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.notes import heading
from napari_ddm.io.readers.vocabulary import colour_from
from napari_ddm.io.remote.addresses import located
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import Output
from napari_ddm.solver.stores.writing import stored_type, write_source

IMAGE_KINDS = "TIFF for Fiji (*.tif);;OME-TIFF (*.ome.tif);;OME-Zarr (*.ome.zarr)"
_OF_THIS_COMPUTER = ("python", "command", "source", "axes")  # among a layer's notes


def write_labels(path: str, data: Any, settings: dict[str, Any]) -> list[str]:
    return write_images(path, [(data, settings, "labels")])


def write_images(path: str, layer_data: list[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Save layers as the channels of one image. napari has asked before it overwrites."""
    if (written := save_by_another(path, layer_data)) is not None:
        return written
    layers = [
        Layer.create(data, {**settings, "visible": False}, kind)
        for data, settings, kind in layer_data
    ]
    described, data = list(map(_shown_metadata, layers)), list(map(finest_data, layers))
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
    origins = (notes_of(layer).get("source", {}).get("file") for layer in layers)
    inputs = [located(each) for each in origins if each]
    output.check_path([*inputs, *(file for each in data for file in Source(each).paths())])
    table = None
    if is_labels and not layers[1:] and (live := LiveTable.of(data[0])):
        table = live.up_to_date()
        about = (_notes(live.layer) if live.layer else about) | {"objects": len(table["label"])}
    if table and output.table_path.exists() and not output.path.exists():
        raise ValueError(
            f"The table would replace {output.table_path.name!r}. Choose another name."
        )
    if viewer := napari.current_viewer():
        let_go_of(output.path, viewer.layers)
    write_source(replace(output, has_table=bool(table)), source, about | heading(), table)
    return [str(Path(path))]


def _notes(layer: Layer) -> dict[str, Any]:
    return {k: v for k, v in notes_of(layer).items() if k not in (*_OF_THIS_COMPUTER, "image")}


def _shown_metadata(layer: Image | Labels) -> Metadata:
    """A layer's metadata, with the colour that it is shown in, if that is one colour."""
    metadata = metadata_of(layer, guess_axes(layer))
    if isinstance(layer, Labels) and not stated(layer):
        metadata = replace(metadata, is_bottom_up=_lies_on_bottom_up_images(layer))
    if not isinstance(layer, Image) or {"C", "S"} & set(metadata.axes or ""):
        return metadata
    [channel] = metadata.channels or [Channel()]
    colours = np.asarray(layer.colormap.colors)[:, :3]
    if np.allclose(colours, np.linspace(0, colours[-1], len(colours)), atol=0.01):
        shown = colour_from((255 * colours[-1]).tolist())
        channel = replace(channel, color=shown if channel.color or shown != "#FFFFFF" else None)
    return replace(metadata, channels=(channel,))


def _lies_on_bottom_up_images(labels: Labels) -> bool:
    """Whether all open images that labels could be painted on store their bottom row first."""
    viewer, shape = napari.current_viewer(), finest_data(labels).shape
    images = [each for each in (viewer.layers if viewer else ()) if isinstance(each, Image)]
    beneath = [each for each in images if finest_data(each).shape[-2:] == shape[-2:]]
    return bool(beneath) and all(map(is_bottom_up, beneath))


def _as_channels(layers: list[Any], described: list[Metadata]) -> tuple[Source, Metadata]:
    wanted = finest_data(layers[0]).shape, described[0].axes or "", described[0].calibration
    for layer, metadata in zip(layers, described, strict=True):
        if {"C", "S"} & set(metadata.axes or ""):
            raise ValueError(f"{layer.name!r} has channels of its own, so save it alone.")
        if (finest_data(layer).shape, metadata.axes, metadata.calibration) != wanted:
            raise ValueError(
                f"{layer.name!r} and {layers[0].name!r} differ in size, axes or place, so they "
                "cannot be channels of one image. Save each alone."
            )
    return Source(stacked(layers)), as_channels(layers, described)
