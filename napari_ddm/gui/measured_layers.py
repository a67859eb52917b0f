"""From layers to what is measured: a run's labels in its images, or any labels in any image."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.layer_files import channel_name, finest_data, notes_of, stated, was_made_here
from napari_ddm.gui.layers import guess_axes, micrometres_of
from napari_ddm.gui.live_table import LayerPixels, LiveTable
from napari_ddm.gui.sources import Sources, channels_of
from napari_ddm.io.source import Source
from napari_ddm.objects.channels import aligned, channels_of_request, named, split_channels
from napari_ddm.objects.measure_request import make_measurement
from napari_ddm.objects.measuring import Measurement
from napari_ddm.objects.table import Space, Table
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.request.regions import cropped
from napari_ddm.tiling.boxes import Box


def raw_layer(layer: Layer, layers: Iterable[Layer]) -> Image | None:
    """The image from which a chain of runs has made a layer, or None if that is not open."""
    by_id, found = {str(each.unique_id): each for each in layers}, None
    while (source := notes_of(layer).get("source", {}).get("layer")) is not None:
        if (found := by_id.pop(source, None)) is None:
            return None
        layer = found
    return found if isinstance(found, Image) else None


def box_under(layer: Layer, shape: tuple[int, ...], image: Layer) -> Box | None:
    """The box of an image under a layer of this shape: all of it, or a region on the same grid."""
    whole = Box.of_shape(finest_data(image).shape[: image.ndim])
    if shape == whole.shape:
        return whole
    if layer.ndim != image.ndim or not np.allclose(layer.scale, image.scale):
        return None
    start = np.round(image.world_to_data(layer.data_to_world([0] * layer.ndim))).astype(int)
    box = Box.of_shape(shape).moved(tuple(start.tolist()))
    is_region = "chain" in notes_of(layer) or any(start)  # else it is of another image
    return box if is_region and box & whole == box else None


def with_layers(
    request: Request, sources: Sources, region: Box, layers: Sequence[Layer]
) -> Request:
    """A search's request that names its channels as their layers, and has any raw image too."""
    is_split = request.companions.channels or sources.channels
    own = channels_of(sources.layer, layers) if is_split else sources.layers
    request = replace(request, titles=tuple(each.name for each in own))
    shape = finest_data(sources.layer).shape[: sources.layer.ndim]
    raw = raw_layer(sources.layer, layers)
    if raw is None or raw.rgb or not (box := box_under(sources.layer, shape, raw)):
        return request
    every, axes = Sources(raw, channels_of(raw, layers)), sources.own_axes(request.axes.names)
    part = every.lifted(sources.lowered(region).moved(box.start))
    opened = cropped(every.opened("C" * bool(every.channels) + axes), part)
    return replace(request, raw=opened, titles=(*request.titles, *(e.name for e in every.layers)))


def follow_result(results: Sequence[Labels], request: Request, table: Table) -> None:
    """Give each of a search's layers its rows of the table, which then follow painting."""
    channels, space = channels_of_request(request), Space.of(request.axes, request.spacing)
    names = request.axes.names[len(request.axes.names) - results[0].ndim :]
    for number, layer in enumerate(results, request.companions.before):
        labels = split_channels(Source(LayerPixels(layer)), Axes(names, finest_data(layer).shape))
        is_own = table["channel"] == number if results[1:] else slice(None)
        rows = {name: column[is_own] for name, column in table.items()}
        LiveTable(layer, Measurement(labels, channels, space, first_channel=number), rows)
        # So that the brush starts a new object, and the bucket fills one through all its planes.
        layer.selected_label = int(table["label"].max(initial=0)) + number + 1
        if names[-3:] == "ZYX":
            layer.n_edit_dimensions = 3


def likely_image(labels: Labels, images: Sequence[Image], layers: Iterable[Layer]) -> Image | None:
    """The image that labels are of: the raw one, or else that of their shape most like in name."""
    if (raw := raw_layer(labels, layers)) in images:
        return raw
    fitting = (each for each in images if box_under(labels, finest_data(labels).shape, each))
    return max(
        fitting,
        key=lambda each: difflib.SequenceMatcher(
            None, each.name.split(" · ")[0], labels.name
        ).ratio(),
        default=None,
    )


def lay_over(labels: Labels, image: Image) -> None:
    """Give labels that have no voxel size the place of their image, so that they lie on it."""
    is_bare = (labels.scale == 1).all() and not labels.translate.any()
    if is_bare and finest_data(labels).shape == finest_data(image).shape[: image.ndim]:
        for name in ("scale", "translate", "units", "axis_labels"):
            setattr(labels, name, getattr(image, name))


def measurement_of(
    labels: Labels,
    images: Sequence[Image],
    within: Labels | None,
    children: Labels | None,
    **options: Any,
) -> Measurement:
    """Check and line up layers. `images` are the channels of one image, and lend their axes."""
    shape = finest_data(labels).shape
    leader = next((each for each in images if each.ndim == labels.ndim), labels)
    axes = guess_axes(leader)[: labels.ndim]
    for other in (each for each in (within, children) if each is not None):
        if other is labels or finest_data(other).shape != shape:
            raise ValueError(f"{other.name!r} must be other labels of {labels.name!r}'s shape.")
    measurement = make_measurement(
        LayerPixels(labels),
        None,
        RunMonitor(),
        axes=axes,
        spacing=micrometres_of(leader, axes) or micrometres_of(labels, axes),
        within=None if within is None else LayerPixels(within),
        children={} if children is None else {_count_name(children): LayerPixels(children)},
        ring=options["ring"],
    )
    channels, names, titles = [], [], []
    for image in images:
        box, data = box_under(labels, shape, image), finest_data(image)
        source = Source(cropped(data, box) if box else data)
        own = guess_axes(image)
        is_stated = own.replace("S", "") == axes and source.shape[: len(axes)] == shape
        roles = (
            Axes(own, source.shape)
            if is_stated
            else aligned(source, repr(image.name), Axes(axes, shape))
        )
        for number, channel in enumerate(found := split_channels(source, roles), 1):
            channels.append(channel)
            names.append(None if found[1:] else channel_name(image))
            titles.append(f"{image.name} · channel {number}" if found[1:] else image.name)
    background = bool(images and options["background"])
    return replace(measurement, channels=named(channels, names, titles), background=background)


def _count_name(labels: Labels) -> str:
    """The name for a count of these objects: their channel's, as in a recipe, or their layer's."""
    known = stated(labels) if was_made_here(labels) else None
    return str((known and known.channels and known.channels[0].name) or labels.name)
