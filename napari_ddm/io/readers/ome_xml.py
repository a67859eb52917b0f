"""OME-XML, as microscopes write it. The schema's own models refuse much of that."""

import json
import re
from pathlib import PurePath
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.arranging import with_times
from napari_ddm.io.readers.vocabulary import (
    band_centre,
    channel_from,
    in_base_units,
    number,
    optics_from,
)

_NOTHING = Element("nothing")


class OmeImage(NamedTuple):
    """One Image element, and the document that it refers to."""

    element: Element
    root: Element

    @classmethod
    def all_in(cls, xml: str) -> list["OmeImage"]:
        root = ElementTree.fromstring(xml)
        return [cls(each, root) for each in root.findall("{*}Image")]

    @property
    def name(self) -> str | None:
        """The image's name, or None for the names that writers make up."""
        name = self.element.get("Name", "")
        return None if re.fullmatch(r"(Image:?\d*)?", name) else name

    @property
    def file_names(self) -> list[str]:
        named = (each.get("FileName") for each in self.element.iterfind(".//{*}UUID"))
        return list(dict.fromkeys(filter(None, named)))

    @property
    def notes(self) -> Any:
        try:
            return json.loads(self.element.findtext("{*}Description") or "")["napari_ddm"]
        except (ValueError, KeyError, TypeError):
            return None

    def metadata(self, axes: str) -> Metadata:
        pixels = _child(self.element, "Pixels")
        steps = {name: _quantity(pixels, f"PhysicalSize{name}") for name in "ZYX"}
        steps["T"] = _quantity(pixels, "TimeIncrement", "s")
        plane, label = _child(pixels, "Plane"), _child(self.element, "StageLabel")
        stage = {name: _quantity(label, name) for name in "ZYX"}
        stage |= {k: at for k in "ZYX" if (at := _quantity(plane, f"Position{k}")) is not None}
        channels = list(map(self._channel, pixels.findall("{*}Channel")))
        return Metadata.of(axes, steps, channels, stage, self.name)

    def timed(self, image: OpenedImage) -> OpenedImage:
        """The image with the time step of its planes' time stamps, unless it has one already."""
        stamps: dict[float, float] = {}
        for plane in self.element.iterfind("{*}Pixels/{*}Plane"):
            if (seconds := _quantity(plane, "DeltaT", "s")) is not None:
                stamps.setdefault(number(plane.get("TheT")) or 0, seconds)
        frames = sorted(stamps)
        if image._metadata.steps.get("T") or not frames or frames[-1] - frames[0] >= len(frames):
            return image
        return with_times(image, [stamps[frame] for frame in frames])

    def _channel(self, channel: Element) -> Channel:
        settings = _child(self.element, "ObjectiveSettings")
        objectives = self.root.findall("{*}Instrument/{*}Objective")
        only = objectives[0] if len(objectives) == 1 else _NOTHING
        objective = next((o for o in objectives if o.get("ID") == settings.get("ID")), only)
        words = (channel.get(k) for k in ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
        medium = settings.get("Medium", "Other")
        emission = _quantity(channel, "EmissionWavelength", "nm")
        laser = _quantity(channel, "ExcitationWavelength", "nm") or _quantity(
            _child(channel, "LightSourceSettings"), "Wavelength", "nm"
        )
        optics = optics_from(
            " ".join(filter(None, words)),
            objective.get("LensNA"),
            index=settings.get("RefractiveIndex"),
            immersion=objective.get("Immersion") if medium == "Other" else medium,
            emission=1000 * (emission or self._filter_centre(channel) or 0),
            excitation=1000 * (laser or 0),
            pinhole_diameter=_quantity(channel, "PinholeSize"),
        )
        rgba = number(channel.get("Color"))
        colour = None if rgba is None else f"{int(rgba) % 2**32:08X}"[:6]
        return channel_from(channel.get("Name") or channel.get("Fluor"), colour, optics)

    def _filter_centre(self, channel: Element) -> float | None:
        used = {each.get("ID") for each in channel.iterfind(".//{*}EmissionFilterRef")}
        filters = self.root.iterfind("{*}Instrument/{*}Filter")
        bands = [_child(each, "TransmittanceRange") for each in filters if each.get("ID") in used]
        if len(bands) != 1:
            return None
        return band_centre(*(_quantity(bands[0], end, "nm") for end in ("CutIn", "CutOut")))


def metadata_file_name(xml: str) -> str | None:
    """The name of the file that holds an OME-TIFF's metadata, or None if it holds its own."""
    name = _child(ElementTree.fromstring(xml), "BinaryOnly").get("MetadataFile")
    return name and PurePath(name).name


def with_numbers_for_names(xml: str) -> str:
    root = ElementTree.fromstring(xml)
    for count, image in enumerate(root.findall("{*}Image")):
        image.set("Name", str(count))
    return ElementTree.tostring(root, "unicode")


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(f"{{*}}{tag}")
    return _NOTHING if found is None else found


def _quantity(element: Element, name: str, usual_unit: str = "µm") -> float | None:
    """An XML attribute's value, converted from its unit to µm or seconds."""
    unit = element.get(f"{name}Unit", usual_unit)
    return in_base_units(number(element.get(name)), unit, "T" if usual_unit == "s" else "X")
