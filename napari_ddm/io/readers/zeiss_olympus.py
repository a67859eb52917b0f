"""Zeiss's CZI, and the OIB and OIF of Olympus's FluoView."""

import math
import re
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import openreadout

from napari_ddm.io.arrays.parsed import ParsedFiles
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import optional, squeezed, trimmed, with_times
from napari_ddm.io.readers.czi_blocks import CziBlocks
from napari_ddm.io.readers.formats import check_version
from napari_ddm.io.readers.readout_arrays import Decoder, ReadoutArray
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

_CZI_VERSION_AT = 32  # bytes into the file


def read_czi(path: Path) -> list[Series]:
    with path.open("rb") as file:
        major, minor = struct.unpack_from("<2i", file.read(2 * _CZI_VERSION_AT), _CZI_VERSION_AT)
    check_version("CZI", f"{major}.{minor}", "1")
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
        if tags["size_c"] < (most := max(each["size_c"] for each, _ in images)):
            image = image._with_warnings(
                f"has scenes with only some of its {most} channels, so choose a channel by its name"
            )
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
    """Each image's tags and its loader, and the vendor's own tree of metadata."""
    file = openreadout.File(path)
    entries = file.entries()
    decoder = Decoder(path, len(entries), file)
    # It would read a truncated file as far as it goes, with zeros for the rest.
    if file.format == "czi" and _is_truncated(file.info, entries):
        file.close()
        raise OSError("it ends before its last block")
    decoders = ParsedFiles(path, partial(Decoder, blocks=len(entries)), decoder)
    vendor = file.vendor
    blocks = CziBlocks(entries, file.images) if file.format == "czi" else entries
    found: list[tuple[Tags, Callable[[], OpenedImage]]] = []
    for tags in cast(list[Tags], file.images):
        described = path, tags, file.dtype(tags["index"]), file.levels(tags["index"])
        found.append((tags, partial(_image, *described, partial(more, vendor), decoders, blocks)))
    decoder.rest()
    return found, vendor


def _is_truncated(info: Any, entries: list[Any]) -> bool:
    ends = (each["offset"] + each.get("size", 0) for each in entries if "offset" in each)
    said = " ".join(info.get("notes", ())).lower()
    return "truncat" in said or "recover" in said or max(ends, default=0) > info["size_bytes"]


def _fluoview_planes(entries: list[Any], array: ReadoutArray) -> Any:
    """Mask the planes that FluoView's files hold along T, C and Z, and refuse one that is cut."""
    planes = [e for e in entries if e["kind"] == "plane" and e.get("image") == array.image]
    places = [tuple(plane["details"][letter] for letter in "tcz") for plane in planes]
    present = np.full(array.shape[:3], not planes)
    if planes:
        present[tuple(np.transpose(places))] = True
        sizes = [plane.get("size", 0) for plane in planes]
        if min(sizes) < math.prod(array.shape[3:]) * array.dtype.itemsize:
            array._read(places[np.argmin(sizes)])  # which raises, unless it is only compressed
    return present


def _image(
    path: Path,
    tags: Tags,
    dtype: Any,
    levels: list[Any],
    more: Callable[[int], Tags],
    decoders: ParsedFiles,
    blocks: CziBlocks | list[Any],
) -> OpenedImage:
    outer = tuple(tags[f"size_{letter}"] for letter in "tcz")
    samples = (tags["samples_per_pixel"],) if tags["samples_per_pixel"] > 1 else ()
    arrays: list[Any] = []
    for level in levels:
        plane = level["size_y"], level["size_x"]
        tile = level.get("tile_height", plane[0]), level.get("tile_width", plane[1])
        kind = outer + plane + samples, np.dtype(dtype), (1, 1, 1, *tile, *samples)
        arrays.append(ReadoutArray(path, *kind, 3, tags["index"], level["level"], decoders))
    if isinstance(blocks, CziBlocks):
        blocks.check_one_type(tags["index"])
        present, warnings = blocks.planes(tags["index"], outer)
        arrays[0] = blocks.fastest(tags["index"], arrays[0])
    else:
        present, warnings = _fluoview_planes(blocks, arrays[0]), []
    if set(_subtree(tags, "extra").get("compression", ())) - {"uncompressed"}:
        # Only decoding tells whether the library knows the codec.
        arrays[0]._read((*np.argwhere(present)[0].tolist(), 0, 0))
    steps = {letter: tags["physical_size"].get(letter.lower()) for letter in "ZYX"}
    steps["T"] = tags.get("time_increment_s")
    lens, channels = tags.get("objective", {}), []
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
        present[:, ~present.any((0, 2))] = present.any(1, keepdims=True)  # so they keep their place
    metadata = Metadata.of("TCZYXS" if samples else "TCZYX", steps, channels)
    image = OpenedImage(path, arrays, metadata)._with_warnings(*dict.fromkeys(warnings))
    if not steps["T"]:
        image = with_times(image, _subtree(tags, "extra").get("time_stamps_s", ())[: outer[0]])
    return squeezed(trimmed(image, present))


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
        "mode": "laser scanning" if is_dye else None,
        "emission": number(own.get("EmissionWavelength"))
        or (is_dye and band and band_centre(*band.groups())),
        "pinhole_diameter": is_dye and (number(common.get("PinholeDiameter")) or 0) / 1000,
    }
