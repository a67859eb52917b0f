"""A layer's pixels and notes, the file behind it and what that states, and detaching from it."""

import contextlib
import math
import re
import weakref
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.notes import as_notes, from_notes
from napari_ddm.io.readers import formats
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.readers.tiff_arrays import stacked_axes
from napari_ddm.io.remote.addresses import Location, is_address
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import overlap
from napari_ddm.machine import free_local_memory

_MOST_BYTES = 2**30  # more would hold the viewer up for long

unlisted: weakref.WeakSet[Layer] = weakref.WeakSet()  # previews, which no list of layers offers


class FilePart(NamedTuple):
    """Where in a file a layer's pixels are."""

    path: str
    series: int | None  # None if the file has only one
    channel: tuple[str, int, int] | None  # the letter and number of the axis, and the place on it
    metadata: Metadata  # of the series


def finest_data(layer: Image | Labels) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def strokes(layer: Layer) -> list[int]:
    """The lengths of a layer's undo and redo histories, for which napari has no event."""
    return [len(getattr(layer, name, ())) for name in ("_undo_history", "_redo_history")]


def path_of(layer: Layer) -> str | None:
    """The file that the layer was read from, if it is known."""
    if layer.source.path:
        is_there = is_address(layer.source.path) or Path(layer.source.path).exists()
        return str(layer.source.path) if is_there else None
    file = Source(finest_data(layer)).file if isinstance(layer, Image | Labels) else None
    return str(file.path) if file else None


def first_file(layer: Layer) -> Path | None:
    """The file on this computer from which a layer, or the chain of runs behind it, started."""
    path = notes_of(layer).get("source", {}).get("file") or layer.source.path
    if not (path and Path(path).exists()):
        return None
    return next((each for each in Path(path).parents[::-1] if each.suffix == ".zarr"), Path(path))


def part_holding(layer: Layer) -> FilePart | None:
    """Locate a layer's pixels in its file; None if a quick comparison finds that they differ."""
    if not isinstance(layer, Image | Labels) or strokes(layer)[0] or not (path := path_of(layer)):
        return None
    source = notes_of(layer).get("source", {})
    with contextlib.suppress(ValueError, OSError, IndexError):
        file, channel = ImageFile(path), source.get("channel")
        ours, theirs = finest_data(layer), (image := file.open(source.get("series", 0)))._levels[0]
        if channel:
            theirs = indexed(theirs, (*[slice(None)] * channel[1], channel[2]))
        row = tuple(length // 2 for length in ours.shape[: layer.ndim - 1])
        is_lazy = Source(ours).file and ("series" in source or len(file.names) == 1)
        if ours.shape == theirs.shape and (
            is_lazy or np.array_equal(ours[row], theirs[row], equal_nan=True)
        ):
            series = source.get("series", 0) if file.names[1:] else None
            return FilePart(path, series, channel, image._metadata)
    return None


def notes_of(layer: Layer) -> dict[str, Any]:
    """This plugin's notes in a layer's metadata, or an empty dict."""
    notes: dict[str, Any] = layer.metadata.get("napari_ddm", {})
    return notes


def root_id(layer: Layer) -> str:
    """The id of the layer from which a chain of runs has made this one; or else its own."""
    return str(notes_of(layer).get("source", {}).get("root", layer.unique_id))


def was_made_here(layer: Layer) -> bool:
    """Whether a layer is the result of a run in this viewer."""
    return "layer" in notes_of(layer).get("source", {})


def came_from_a_job(layer: Layer) -> bool:
    """Whether a layer is a job's result that a dock has opened, and not the user."""
    return not layer.source.path and any("job" in each for each in notes_of(layer).get("chain", ()))


def is_a_result(layer: Layer) -> bool:
    return bool(notes_of(layer).keys() & {"chain", "weights"} or notes_of(layer).get("labels"))


def is_a_psf(layer: Layer) -> bool:
    """Whether a layer's name suggests a PSF or beads, and no model has made it."""
    is_named = re.search(r"(?<![a-z])(psfs?|beads?)(?![a-z])", layer.name.lower())
    return bool(is_named) and "chain" not in notes_of(layer)


def stated(layer: Image | Labels) -> Metadata | None:
    """A layer's metadata from its file or the run that made it, if that still fits its shape."""
    if "napari_ddm" not in layer.metadata and layer.source.path:  # another reader opened it
        layer.metadata["napari_ddm"] = _from_its_file(layer)
    shape = finest_data(layer).shape
    with contextlib.suppress(KeyError, TypeError):
        metadata = from_notes(layer.metadata["napari_ddm"]["image"])
        if len(axes := metadata.axes or "") == len(shape):
            fits = len(metadata.channels) == dict(zip(axes, shape, strict=True)).get("C", 1)
            return metadata if fits else replace(metadata, channels=())
    return None


def is_bottom_up(layer: Image | Labels) -> bool:
    """Whether a layer's pixels come from a file that stores its bottom row first."""
    return bool((known := stated(layer)) and known.is_bottom_up)


def channel_name(layer: Image) -> str | None:
    known = stated(layer)
    return known.channels[0].name if known and known.channels else None


def channel_label(layer: Image) -> str:
    """What to call a layer among its image's channels: by its name, its number, or as the layer."""
    source = notes_of(layer).get("source", {})
    number = source.get("title") or ("channel" in source and f"Ch{source['channel'][2] + 1}")
    return str(channel_name(layer) or number or layer.name)


def _from_its_file(layer: Image | Labels) -> dict[str, Any]:
    with contextlib.suppress(ValueError, OSError):
        path = Path(layer.source.path)
        if formats.format_of(path) not in (None, *formats.PLAIN):  # which state nothing
            own, shape = (image := ImageFile(path).open())._metadata, finest_data(layer).shape
            if image._notes:  # the other reader shows a result's rows as they were turned
                own = replace(own, is_bottom_up=False)
            if image.axes and image._shape == tuple(shape):
                return {"image": as_notes(own)}
            if formats.format_of(path) is formats.TIFF and (axes := stacked_axes(path, shape)):
                return {"image": as_notes(Metadata.of(axes, own.steps, own.channels))}
    return {}


def let_go_of(path: Location, layers: Iterable[Layer]) -> None:
    """Load layers backed by a file into memory, so that overwriting it does not change them."""
    if isinstance(path, Path) and not path.exists():
        return
    readers = [
        layer
        for layer in layers
        if isinstance(layer, Image | Labels)
        and any(overlap(path, each) for each in Source(finest_data(layer)).paths())
    ]
    size = sum(math.prod(d.shape) * d.dtype.itemsize for d in map(finest_data, readers))
    if size > min(_MOST_BYTES, free_local_memory() / 2):
        raise ValueError(
            f"The layer {readers[0].name!r} reads {path.name!r}, and would change with it. Remove "
            "the layer first, or choose another name under Output file."
        )
    for layer in readers:
        layer.data = list(map(np.array, layer.data)) if layer.multiscale else np.array(layer.data)
