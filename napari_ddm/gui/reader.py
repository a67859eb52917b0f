"""napari's way to `open_image`: a lazy layer for each channel, with the file's calibration."""

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from napari_ddm.axis_names import SPACE, word_for
from napari_ddm.io.arrays.views import indexed, value_range
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.notes import as_notes
from napari_ddm.io.opened import VIEWING_EDGE, OpenedImage, as_dask
from napari_ddm.io.readers.file_sets import holds_images
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.readers.tile_scans import overview_of
from napari_ddm.io.readers.vocabulary import UNNAMED_COLOURS
from napari_ddm.io.remote.addresses import is_address

LayerData = list[tuple[Any, dict[str, Any], str]]

_MOST_LAYERS = 100  # after which no further series is added, as napari slows down
ALL_TILES = "all tiles"
_OTHERS = "To open any one, choose it under Series in one of the plugin's docks"
_MOST_SHOWN = 7  # channels, at first
_COLORMAPS = {
    **{"#FFFFFF": "gray", "#FF0000": "red", "#00FF00": "green", "#0000FF": "blue"},
    **{"#00FFFF": "cyan", "#FF00FF": "magenta", "#FFFF00": "yellow"},
}
_UNNAMED_COLOURS = tuple(_COLORMAPS[each] for each in UNNAMED_COLOURS)
_SAMPLES = "red", "green", "blue", "gray"


def reader_for(path: object) -> Callable[[Any], LayerData] | None:
    paths: list[Any] = path if isinstance(path, list) else [path]
    if len(paths) == 1 and is_address(paths[0]):  # a look at it could take long
        return read if re.match(r"(https?|s3)://.*\.zarr\b", paths[0], re.IGNORECASE) else None
    on_disk = all(isinstance(each, str) and not is_address(each) for each in paths)
    return read if on_disk and all(holds_images(Path(each)) for each in paths) else None


def read(path: str | list[str]) -> LayerData:
    """Read a file as napari's layer data. Only its first series or tile scan is visible."""
    reading = _Reading(path)
    layers, left = LayerData(), dict.fromkeys(range(len(reading.file.names)))
    while left and len(layers) < _MOST_LAYERS:
        own, numbers = reading.layers_from(next(iter(left)), _MOST_LAYERS - len(layers))
        for _, settings, _ in own if layers else ():
            settings["visible"] = False
        layers += own
        for number in numbers:
            del left[number]
    if left:
        count = len(reading.file.names)
        reading.messages.append(
            f"holds {count} images, of which the first {count - len(left)} are opened. {_OTHERS}"
        )
    return reading.finished(layers, offers_series=bool(left) or reading.has_overview)


def read_series(path: str | list[str], number: int) -> LayerData:
    """Read one series of a file that has too many for napari to open them all."""
    reading = _Reading(path)
    layers = reading.series(number, reading.opened(number))
    return reading.finished(layers, offers_series=True)


class _Reading:
    """A file whose series are becoming layers, and what there is to say of it."""

    def __init__(self, path: str | list[str]) -> None:
        self.file, self._path, self.has_overview = ImageFile(path), path, False
        self.messages: list[str] = []
        self._refusals: list[ValueError] = []

    def opened(self, number: int) -> OpenedImage | None:
        """A series, or None if it is refused."""
        try:
            image = self.file.open(number)
        except ValueError as error:
            self._refusals.append(error)
            return None
        self.messages += filter(None, [*image._warnings, image._guess])
        return image

    def layers_from(self, first: int, room: int) -> tuple[LayerData, list[int]]:
        """The layers of a series, or of all its tile scan, and the numbers of those series."""
        if not (scan := self.file.tile_scan(first)):
            return self.series(first, self.opened(first)), [first]
        tiles = {number: tile for number in scan.corners if (tile := self.opened(number))}
        sample = [self.series(*each) for each in [*tiles.items()][:: -(-len(tiles) // room) or 1]]
        if sample and len(tiles) * len(sample[0]) > room:
            whole = overview_of(list(tiles.values()))
            name = f"{without_ending(whole._path.name)} · {ALL_TILES}"
            shown = [list(_layers(whole, name, {}, finds_limits=False))]
            self.has_overview = True
            self.messages.append(
                f"has {len(tiles)} tiles, which are shown as one image, as they were placed and "
                f"not stitched. {_OTHERS}"
            )
        else:
            shown = sample
        _match_tiles(shown, sample)
        return [layer for tile in shown for layer in tile], list(scan.corners)

    def series(self, number: int, image: OpenedImage | None) -> LayerData:
        """The layers of one series, with any labels that are stored with it."""
        if image is None:
            return []
        names = self.file.names
        name = without_ending(image._path.name) + (f" · {names[number]}" if names[1:] else "")
        tile = {"is_tile": True} if self.file.tile_scan(number) else {}
        layers = list(_layers(image, name, {"series": number, **tile}))
        for labels in image._label_paths:
            try:
                layers += _layers(ImageFile(labels).open(), f"{name} · {labels.name}", {})
            except ValueError as error:
                self._refusals.append(error)
        return layers

    def finished(self, layers: LayerData, *, offers_series: bool) -> LayerData:
        """Give the warnings, or the first refusal if there is no layer, and return the layers."""
        if not layers:
            raise self._refusals[0]
        for _, settings, kind in layers if offers_series else ():
            if kind == "image" and (notes := settings.get("metadata", {}).get("napari_ddm")):
                offer = {"opened_as": self._path, "series_names": self.file.names}
                notes["source"] = notes["source"] | offer
        sentences = map(self.file.sentence, dict.fromkeys(self.messages))
        for text in (*sentences, *map(str, self._refusals)):
            warnings.warn(text, stacklevel=3)
        return layers


def _match_tiles(tiles: list[LayerData], sample: list[LayerData]) -> None:
    """Give tiles each channel's range in a sample of them, and keep overlaps from adding up."""
    for tile in tiles:
        for (_, settings, _), others in zip(tile, zip(*sample, strict=False), strict=False):
            if ends := [end for _, each, _ in others for end in each.get("contrast_limits", ())]:
                settings["contrast_limits"] = min(ends), max(ends)
        if tiles[1:]:
            tile[0][1]["blending"] = "translucent_no_depth"


def _layers(
    image: OpenedImage, name: str, source: dict[str, Any], *, finds_limits: bool = True
) -> Iterator[tuple[Any, dict[str, Any], str]]:
    axes = image.axes or ""
    # napari shows floating-point colours only from 0 to 1, so each becomes a channel.
    is_rgb = image._lengths.get("S") in (3, 4) and image._levels[0].dtype.kind == "u"
    apart = "C" if "C" in axes else "S" if "S" in axes and not is_rgb else None
    if apart is None:
        yield _layer(image, name, source, "gray", is_rgb=is_rgb, finds_limits=finds_limits)
        return
    axis, count = axes.index(apart), image._lengths[apart]
    for number in range(count):
        part = image._part((*[slice(None)] * axis, number))
        usual = (_UNNAMED_COLOURS if apart == "C" else _SAMPLES * count)[number % 6]
        title = (part.channels[0].name or f"channel {number + 1}") if apart == "C" else usual
        layer = _layer(
            part,
            f"{name} · {title}" if count > 1 else name,
            source | {"channel": [apart, axis, number]},
            usual if count > 1 else "gray",
            is_rgb=is_rgb,
            finds_limits=finds_limits,
        )
        if count > 1 and not image._is_labels:
            layer[1].update(blending="additive", visible=number < _MOST_SHOWN)
        yield layer


def _layer(
    image: OpenedImage,
    name: str,
    source: dict[str, Any],
    colormap: str,
    *,
    is_rgb: bool,
    finds_limits: bool,
) -> tuple[Any, dict[str, Any], str]:
    metadata, levels, is_rgb = image._metadata, image._levels, is_rgb and not image._is_labels
    if is_rgb:  # napari wants the colours last
        order = sorted(range(len(image._shape)), key=lambda axis: (image.axes or "")[axis] == "S")
        levels = [indexed(level, ..., tuple(order)) for level in levels]
        metadata = metadata.transposed(order)
    settings: dict[str, Any] = {"name": name, "multiscale": len(levels) > 1}
    if metadata.axes:
        settings |= geometry(metadata, len(metadata.axes) - is_rgb)
        settings["metadata"] = {"napari_ddm": {"image": as_notes(metadata), "source": source}}
        settings |= {} if image._is_labels else {"rgb": is_rgb}
        kept = {key: image._notes[key] for key in ("chain", "software") if key in image._notes}
        settings["metadata"]["napari_ddm"] |= kept | {"labels": image._is_labels}
    if metadata.axes and not (image._is_labels or is_rgb):
        usual = "gray" if image.optics[0].microscope == "transmitted" else colormap
        settings["colormap"] = _colormap(image.channels[0].color) or usual
        if finds_limits and (limits := value_range(levels[-1])):
            settings["contrast_limits"] = limits
    data = [as_dask(level, VIEWING_EDGE) for level in levels]
    return data if len(data) > 1 else data[0], settings, "labels" if image._is_labels else "image"


def _colormap(colour: str | None) -> str | None:
    """The name of napari's colormap for a hex colour, taken at its full brightness."""
    if colour is None:
        return None
    parts = bytes.fromhex(colour[1:])
    bright = "#" + "".join(f"{round(255 * part / max(parts)):02X}" for part in parts)
    return _COLORMAPS.get(bright, bright)


def geometry(metadata: Metadata, ndim: int) -> dict[str, Any]:
    axes, rows = (metadata.axes or "")[:ndim], []
    origin = metadata.calibration.origin or (0.0,) * ndim
    for name, step, start in zip(axes, metadata.calibration.steps, origin, strict=False):
        label = word_for("C" if name == "S" else name)
        if step:
            rows.append((label, step, start, "µm" if name in SPACE else "second"))
        else:
            rows.append((label, 1.0, start if name in SPACE else 0.0, "pixel"))
    names = ("axis_labels", "scale", "translate", "units")
    return dict(zip(names, zip(*rows, strict=True), strict=True))
