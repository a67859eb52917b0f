"""Zeiss's CZI, and the OIB and OIF of Olympus's FluoView."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import openreadout
from numpy.typing import NDArray

from napari_ddm.io.arrays.views import PlaneArray, PlaneReader, picks_of
from napari_ddm.io.metadata import Index, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import optional, squeezed, with_times
from napari_ddm.io.readers.vocabulary import (
    DECONVOLVED_ALREADY,
    band_centre,
    channel_from,
    listed,
    number,
    optics_from,
)

Tags: TypeAlias = dict[str, Any]
# From the vendor's own tree and a channel's number, more arguments for `optics_from`.
MoreOptics: TypeAlias = Callable[[Tags, int], Tags]

_MOST_CACHED = 2**24  # bytes. An open file keeps what it has decoded, so it is opened anew


@dataclass(frozen=True, eq=False)
class ReadoutArray(PlaneArray):
    """A level of an image that openreadout decodes, as TCZYX and any samples."""

    image: int
    level: int

    @property
    def modules(self) -> tuple[str, ...]:
        return ("openreadout",)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[PlaneReader]:
        def read(place: tuple[int, ...], window: Index) -> NDArray[Any]:
            picks = picks_of(window[:2], self.shape[3:5])
            rows, columns = (np.atleast_1d(each) for each in picks)
            region = columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1
            t, c, z = place
            if next(reads) % max(_MOST_CACHED // self.chunk_bytes, 1) == 0:
                stack.close()
                files[:] = [stack.enter_context(openreadout.File(self.path))]
            box = files[0].read_plane(
                self.image, c, z, t, level=self.level, region=[*map(int, region)]
            )
            within = (
                0 if isinstance(each, int) else slice(None, None, each.step) for each in picks
            )
            return np.asarray(box[*within, *window[2:]])

        reads, files = itertools.count(), list[Any]()
        with contextlib.ExitStack() as stack:
            yield read


def read_czi(path: Path) -> list[Series]:
    images, vendor = _contents(path, _czi_optics)
    stated = _subtree(vendor, "ImageDocument", "Metadata", "Information")
    scenes = listed(_subtree(stated, "Image", "Dimensions", "S", "Scenes", "Scene") or None)
    warnings = []
    if "Airyscan" in _subtree(stated, "Processing"):
        warnings.append(
            "has been through Airyscan processing, so a PSF from its optics is too wide"
        )

    if any("Deconvolution" in name for name in _subtree(stated, "Processing")):
        warnings.append(DECONVOLVED_ALREADY)

    def load(opened: Callable[[], OpenedImage], tags: Tags) -> OpenedImage:
        image = opened()._with_warnings(*warnings)
        for scene in scenes:
            if scene.get("@Index") == _subtree(tags, "extra", "scene").get("index", 0):
                place: Tags = next(iter(listed(_subtree(scene, "Positions").get("Position"))), {})
                centre = str(scene.get("CenterPosition", "")).split(",")
                stage = dict(zip("XY", map(number, centre), strict=False))
                stage |= {k: number(place[f"@{k}"]) for k in "XYZ" if f"@{k}" in place}
                image = image._described(stage=Metadata.of("", stage=stage).stage)
        return image

    return [Series(tags.get("name"), partial(load, opened, tags)) for tags, opened in images]


def read_fluoview(path: Path) -> list[Series]:
    images = _contents(path, _fluoview_optics)[0]
    return [Series(tags.get("name") if len(images) > 1 else None, load) for tags, load in images]


def _contents(
    path: Path, more: MoreOptics
) -> tuple[list[tuple[Tags, Callable[[], OpenedImage]]], Tags]:
    with openreadout.File(path) as file:
        # It would read a truncated file as far as it goes, with zeros for the rest.
        if file.format == "czi" and _is_truncated(file):
            raise OSError("it ends before its last block")
        vendor, images = file.vendor, cast(list[Tags], file.images)
        found: list[tuple[Tags, Callable[[], OpenedImage]]] = []
        for tags in images:
            described = path, tags, file.dtype(tags["index"]), file.levels(tags["index"])
            found.append((tags, partial(_image, *described, partial(more, vendor))))
    return found, vendor


def _is_truncated(file: Any) -> bool:
    ends = (each["offset"] + each.get("size", 0) for each in file.entries() if "offset" in each)
    said = " ".join(file.info.get("notes", ())).lower()
    return "truncat" in said or "recover" in said or max(ends, default=0) > file.info["size_bytes"]


def _image(
    path: Path, tags: Tags, dtype: Any, levels: list[Any], more: Callable[[int], Tags]
) -> OpenedImage:
    outer = tuple(tags[f"size_{letter}"] for letter in "tcz")
    samples = (tags["samples_per_pixel"],) if tags["samples_per_pixel"] > 1 else ()
    arrays = []
    for level in levels:
        plane = level["size_y"], level["size_x"]
        tile = level.get("tile_height", plane[0]), level.get("tile_width", plane[1])
        kind = outer + plane + samples, np.dtype(dtype), (1, 1, 1, *tile, *samples)
        arrays.append(ReadoutArray(path, *kind, 3, tags["index"], level["level"]))
    steps = {letter: tags["physical_size"].get(letter.lower()) for letter in "ZYX"}
    steps["T"] = tags.get("time_increment_s")
    lens, warnings, channels = tags.get("objective", {}), list[str](), []
    for each in tags["channels"]:
        stated = {
            "mode": each.get("acquisition_mode"),
            "aperture": lens.get("lens_na"),
            "immersion": f"{lens.get('immersion')} {lens.get('model')}",
            "emission": each.get("emission_nm") or each.get("emission_band_center_nm"),
            "excitation": each.get("excitation_nm"),
        }
        with optional("optics", warnings):
            stated |= {key: value for key, value in more(each["index"]).items() if value}
        channels.append(channel_from(each.get("name"), each.get("color"), optics_from(**stated)))
    if (tiles := tags.get("mosaic", {}).get("tile_count", 1)) > 1:
        warnings.append(
            f"is a mosaic. Its {tiles} tiles are read as one image, as they were placed"
        )
    if absent := _subtree(tags, "extra").get("absent_channels"):
        warnings.append(f"lacks the channels {absent}, which read as 0")
    metadata = Metadata.of("TCZYXS" if samples else "TCZYX", steps, channels)
    image = OpenedImage(path, arrays, metadata)._with_warnings(*dict.fromkeys(warnings))
    if not steps["T"]:
        image = with_times(image, _subtree(tags, "extra").get("time_stamps_s", ())[: outer[0]])
    return squeezed(image)


def _subtree(tree: Any, *keys: str) -> Any:
    for key in keys:
        tree = tree.get(key) or {}
    return tree


def _czi_optics(vendor: Tags, channel: int) -> Tags:
    image = _subtree(vendor, "ImageDocument", "Metadata", "Information", "Image")
    every = listed(_subtree(image, "Dimensions", "Channels").get("Channel"))
    own = every[channel] if channel < len(every) else {}
    words = (own.get(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    return {
        "mode": " ".join(filter(None, words)),
        "index": _subtree(image, "ObjectiveSettings").get("RefractiveIndex"),
        "pinhole": own.get("PinholeSizeAiry"),
    }


def _fluoview_optics(vendor: Tags, channel: int) -> Tags:
    own = _subtree(vendor, "main", f"Channel {channel + 1} Parameters")
    common = _subtree(vendor, "first_plane_properties", "Acquisition Parameters Common")
    band = re.search(r"(\d{3})-(\d{3})", str(own.get("BF Name")))  # as in "BA505-525"
    is_dye = own.get("LightType") == "Fluorescence"
    return {
        "mode": "confocal" if is_dye else None,
        "emission": number(own.get("EmissionWavelength"))
        or (is_dye and band and band_centre(*band.groups())),
        "pinhole_diameter": is_dye and (number(common.get("PinholeDiameter")) or 0) / 1000,
    }
