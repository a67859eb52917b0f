"""Pyramidal OME-TIFF. A TIFF can have only one writer, so it is copied from a zarr pyramid."""

import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ddm.io.metadata import Channel, Optics
from napari_ddm.io.readers.vocabulary import TECHNIQUES
from napari_ddm.io.writers.output import Output
from napari_ddm.io.writers.pyramid import Pyramid

_TILE_EDGE = 512  # larger tiles are written faster, and make a viewer read more
_CLASSIC_BYTES = 2**31
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_TYPES = {"float32": "float", "float64": "double"}
# OME has no word for a confocal of unknown technique.
_MODES = {
    "widefield": {"AcquisitionMode": "WideField"},
    "two-photon": {"AcquisitionMode": "MultiPhotonMicroscopy"},
    "light-sheet": {"AcquisitionMode": "SPIM"},
    "transmitted": {"IlluminationType": "Transmitted"},
}
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_ome_tiff(
    path: Path, pyramid: Pyramid, notes: dict[str, Any], check: Callable[[], None]
) -> None:
    """Copy a pyramid to an OME-TIFF. `check` is called now and then, and may raise to stop."""
    output, count = pyramid.output, len(pyramid.output.levels())
    rows, colours = list(output.axes).index("Y"), "S" in output.axes
    is_big = output.bytes_needed > _CLASSIC_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=False) as tiff:
        for number in range(count):
            level = pyramid.level(number)
            tile = tuple(min(_TILE_EDGE, -(-n // 16) * 16) for n in level.shape[rows : rows + 2])
            first = {"subifds": count - 1, "description": _xml(output, notes)}
            options: Any = {"subfiletype": 1} if number else first
            tiff.write(
                _tiles(level, rows, tile, check),
                shape=level.shape,
                dtype=output.dtype,
                tile=tile,
                photometric="rgb" if colours else "minisblack",
                planarconfig="contig" if colours else None,
                extrasamples=["unassalpha"] if colours and level.shape[-1] == 4 else None,
                compression="zlib" if output.is_labels else None,
                metadata=None,
                **options,
            )


def _tiles(
    level: Any, rows: int, tile: tuple[int, ...], check: Callable[[], None]
) -> Iterator[NDArray[Any]]:
    height, width = level.shape[rows : rows + 2]
    run = 32 * tile[1]
    for plane in np.ndindex(*level.shape[:rows]):
        for y, x in itertools.product(range(0, height, tile[0]), range(0, width, run)):
            check()
            band = level[*plane, y : y + tile[0], x : x + run]
            yield from np.split(band, range(tile[1], band.shape[1], tile[1]), axis=1)


def _xml(output: Output, notes: dict[str, Any]) -> bytes:
    """The OME-XML of an output. It is built here because tifffile's own has no objective."""
    lengths = dict.fromkeys("TCZS", 1) | dict(zip(output.axes, output.stored_shape, strict=True))
    root = Element("OME", xmlns=_SCHEMA, Creator=notes["software"])
    lenses = {(c.optics.numerical_aperture, c.optics.refractive_index) for c in output.channels}
    aperture, index = lenses.pop() if len(lenses) == 1 else (None, None)
    if has_lens := aperture or index:
        instrument = _add(root, "Instrument", ID="Instrument:0")
        _add(instrument, "Objective", ID="Objective:0", LensNA=aperture)
    image = _add(root, "Image", ID="Image:0", Name=output.metadata.name)
    _add(image, "Description").text = json.dumps({"napari_ddm": notes})
    if has_lens:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=index)
    sizes = {f"Size{name}": lengths[name] for name in "XYZT"}
    steps = {f"PhysicalSize{name}": (output.steps.get(name), "µm") for name in "XYZ"}
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="XYZCT",
        Type=_TYPES.get(output.dtype.name, output.dtype.name),
        SizeC=lengths["C"] * lengths["S"],
        Interleaved="true" if lengths["S"] > 1 else None,
        TimeIncrement=(output.steps.get("T"), "s"),
        **sizes | steps,
    )
    for number, channel in enumerate(output.channels):
        _add_channel(pixels, channel, ID=f"Channel:0:{number}", SamplesPerPixel=lengths["S"])
    _add(pixels, "TiffData", IFD=0, PlaneCount=lengths["T"] * lengths["C"] * lengths["Z"])
    if place := {f"Position{k}": (at, "µm") for k, at in output.position.items() if k != "T"}:
        _add(pixels, "Plane", TheZ=0, TheT=0, TheC=0, **dict(sorted(place.items())))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")
    return text.encode()


def _add_channel(pixels: Element, channel: Channel, **attributes: Any) -> None:
    optics = channel.optics
    rgba = channel.color and int.from_bytes(bytes.fromhex(f"{channel.color[1:]}FF"), signed=True)
    wavelengths = optics.wavelength, optics.excitation
    emission, excitation = (each and round(1000 * each, 3) for each in wavelengths)
    _add(
        pixels,
        "Channel",
        **attributes,
        Name=channel.name,
        Color=rgba,
        **_mode(optics),
        EmissionWavelength=(emission, "nm"),
        ExcitationWavelength=(excitation, "nm"),
        PinholeSize=(optics.pinhole_diameter, "µm"),
    )


def _mode(optics: Optics) -> dict[str, str]:
    """The attributes of OME's Channel that say how it was taken."""
    mode, name = _MODES.get(optics.microscope or "", {}), optics.technique or ""
    if name in TECHNIQUES and TECHNIQUES[name].microscope in (None, optics.microscope):
        return mode | {TECHNIQUES[name].attribute: name}
    return mode


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    """Add an XML child with attributes. A pair is a value and its unit, and None is left out."""
    element = ElementTree.SubElement(parent, tag)
    for name, given in attributes.items():
        value, unit = given if isinstance(given, tuple) else (given, None)
        if value is not None:
            element.set(name, _NOT_IN_XML.sub(" ", str(value)))
            element.attrib |= {f"{name}Unit": unit} if unit else {}
    return element
