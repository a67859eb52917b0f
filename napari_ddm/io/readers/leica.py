"""Leica's LIF."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_ddm.axis_names import POSITION, completed
from napari_ddm.io.arrays.files import RawArray
from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import by_position, in_order, optional, refused
from napari_ddm.io.readers.formats import check_version
from napari_ddm.io.readers.vocabulary import band_centre, channel_from, number, optics_from

_LETTERS = {**{letter: letter for letter in "TCZYXSA"}, "M": POSITION, "λ": "E", "Λ": "E"}
_CONTRASTS = {"BF": "brightfield", "PH": "phase", "DIC": "dic", "DF": "darkfield"}  # as in "TL-PH"
_XML_AT, _HEADER_BYTES = 13, 513
_BLUE = "3"  # a channel's tag


def read_lif(path: Path) -> list[Series]:
    with path.open("rb") as start:
        header = start.read(_HEADER_BYTES)[_XML_AT:].decode("utf-16-le", "replace")
    if version := re.search(r'<LMSDataContainerHeader Version="(\d+)"', header):
        check_version("LIF", version[1], "2")
    found = []
    try:
        with liffile.LifFile(path) as file:
            ends = [block.offset + block.size for block in file.memory_blocks.values()]
            if max(ends, default=0) > path.stat().st_size:
                raise OSError("it ends before its last block")
            for image in file.images:
                try:
                    found += _positions_in(path, image)
                except Exception as error:  # parsers raise anything
                    found.append(refused(image.path, error))
    except (ValueError, KeyError) as error:
        raise OSError(str(error)) from error
    return found


def _positions_in(path: Path, image: Any) -> list[Series]:
    if image.is_flim:
        raise ValueError(f"its series {image.path!r} holds photon arrival times, not an image")
    if len(sizes := dict(image.sizes)) < 2:
        raise ValueError(f"its series {image.path!r} is no image")
    axes, warnings = completed([_LETTERS.get(label, "Q") for label in sizes]), list[str]()
    array, present = _pixels(path, image)
    metadata = Metadata.of(axes, name=image.path)
    with optional("metadata", warnings):
        steps = {
            letter: abs(float(along[1] - along[0])) * (1 if letter == "T" else 1e6)
            for letter, along in image.coords.items()
            if letter in "TZYX" and _unit(image, letter) in ("m", "s")
        }
        settings = _settings(image.xml_element)[:1]
        stage = {k: _micrometres(s.get(f"StagePos{k}")) for k in "YX" for s in settings}
        metadata = Metadata.of(axes, steps, _channels(image), stage, image.path)
    tiles = [] if POSITION not in axes or not image.tilescan else image.tilescan.tiles
    opened = OpenedImage(path, [array], metadata)._with_warnings(*warnings)
    return by_position(opened, POSITION, present, finish=partial(_with_tile_position, tiles))


def _pixels(path: Path, image: Any) -> tuple[Any, Any]:
    block, shape, dtype = image.memory_block, list(image.shape), np.dtype(image.dtype)
    plane_ndim = 3 if "S" in image.sizes else 2
    width = shape[1 - plane_ndim]
    dimensions = image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/*")
    strides = sorted(int(each.get("BytesInc")) for each in dimensions)
    if image.dims[-plane_ndim] != "C":  # rows may be padded
        shape[1 - plane_ndim] = max(strides[1] // strides[0], width)
    plane = tuple(shape[-plane_ndim:])
    count = min(block.size // (math.prod(plane) * dtype.itemsize), math.prod(shape[:-plane_ndim]))
    if block.offset < 0 or not count:
        raise ValueError(f"its series {image.path!r} has no pixels")
    planes = RawArray(path, (count, *plane), dtype, (1,) * (1 + plane_ndim), block.offset)
    array, present = in_order(planes, tuple(shape[:-plane_ndim]), plane_ndim)
    is_bgr = _descriptions(image)[0].get("ChannelTag") == _BLUE
    colours = [slice(None, None, -1 if is_bgr else 1)] * (plane_ndim - 2)
    return indexed(array, (..., slice(width), *colours)), present


def _unit(image: Any, letter: str) -> str | None:
    pattern = f"Data/Image/ImageDescription/Dimensions/*[@DimID='{'XYZT'.index(letter) + 1}']"
    unit: str | None = image.xml_element.find(pattern).get("Unit")
    return unit


def _micrometres(metres: Any) -> float | None:
    return None if (value := number(metres)) is None else 1e6 * value


def _with_tile_position(tiles: Any, image: OpenedImage, position: int) -> OpenedImage:
    if position >= len(tiles):
        return image
    stage = {k: 1e6 * float(tiles[position][f"pos_{k.lower()}"]) for k in "YX"}
    return image._described(stage=stage)


def _descriptions(image: Any) -> list[Element]:
    return list(image.xml_element.iterfind("Data/Image/ImageDescription/Channels/*"))


def _settings(element: Element) -> list[Element]:
    """A LIF image's hardware settings, followed by those of each pass of a sequential scan."""
    hardware = element.find("Data/Image/Attachment[@Name='HardwareSetting']")
    if hardware is None:
        return []
    own = [each for each in hardware if each.tag.endswith("SettingDefinition")]
    return own[:1] + hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")


def _channels(image: Any) -> list[Channel]:
    if "S" in image.sizes:
        return []
    described, settings = _descriptions(image), _settings(image.xml_element)
    main = settings[0] if settings else Element("nothing")
    is_confocal = "Confocal" in main.tag
    lights = [light for scan in settings[1:] or settings for light in _channel_settings(scan, main)]
    if len(lights) != len(described):
        lights = [{}] * len(described)
    channels = []
    for description, light in zip(described, lights, strict=True):
        optics = optics_from(
            light.get("mode") or ("laser scanning" if is_confocal else None),
            main.get("NumericalAperture"),
            index=main.get("RefractionIndex"),
            immersion=f"{main.get('Immersion')} {main.get('ObjectiveName')}",
            emission=light.get("emission"),
            excitation=light.get("excitation"),
            pinhole=light.get("pinhole"),
            pinhole_diameter=_micrometres(main.get("Pinhole")),
        )
        channels.append(channel_from(light.get("name"), description.get("LUTName"), optics))
    return channels


def _channel_settings(scan: Element, main: Element) -> list[dict[str, Any]]:
    """For each channel of a scan, its name, mode, wavelengths and pinhole, where known."""
    found: list[dict[str, Any]] = []
    for info in scan.iter("WideFieldChannelInfo"):
        name = info.get("UserDefName") or info.get("FluoCubeName")
        method = info.get("ContrastingMethodName", "")
        contrast = _CONTRASTS.get(method.rpartition("-")[2], "")
        mode = "widefield" if "FLUO" in method else f"transmitted {contrast}"
        found.append({"name": name, "mode": mode, "emission": info.get("EmissionWavelength")})
    bands = {
        band.get("Channel"): band for each in (main, scan) for band in each.findall("Spectro/*")
    }
    lines = scan.iterfind("AotfList/Aotf/LaserLineSetting")
    lasers = [number(n.get("LaserLine")) or 0.0 for n in lines if number(n.get("IntensityDev"))]
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        if (band := bands.get(detector.get("Channel"))) is None:
            found.append({"mode": "transmitted" if detector.get("ScanType") == "TLD" else None})
            continue
        emission = band_centre(band.get("LeftWorld"), band.get("RightWorld")) or 0.0
        # Leica counts Airy units at one wavelength for all channels.
        airy = number(scan.get("PinholeAiry", main.get("PinholeAiry"))) or 0.0
        reference = number(main.get("EmissionWavelengthForPinholeAiryCalculation")) or emission
        name = band.get("DyeName", "").rpartition("/")[2]
        laser = max((each for each in lasers if each < emission), default=None)
        pinhole = emission and airy * reference / emission
        found.append({"name": name, "emission": emission, "excitation": laser, "pinhole": pinhole})
    return found
