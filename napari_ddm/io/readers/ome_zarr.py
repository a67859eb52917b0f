"""OME-Zarr from 0.1 to 0.5, with plates and labels, and plain zarr arrays.

Stores often break the specification in small ways, so only what is needed is asked of them.
"""

import contextlib
import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_ddm.axis_names import POSITION, SPACE, completed, letter_for
from napari_ddm.io.arrays.files import ZarrArray
from napari_ddm.io.metadata import Calibration, Channel, Metadata
from napari_ddm.io.notes import with_notes
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import alone, by_position, guess_warning, optional
from napari_ddm.io.readers.formats import check_version
from napari_ddm.io.readers.ome_xml import OmeImage
from napari_ddm.io.readers.plain import nameless
from napari_ddm.io.readers.vocabulary import channel_from, in_base_units
from napari_ddm.io.remote import ZARR_FILES, is_unfinished
from napari_ddm.io.remote.addresses import Location, Url, zarr_store
from napari_ddm.io.zipped import readable

_LISTED = 5


def read_zipped(path: Path) -> list[Series]:
    """The series of a zarr in a ZIP file, at its top or in its only folder."""
    if not readable(root := path).is_dir():
        raise ValueError("its ZIP file has no such folder")
    while not any(readable(root / name).exists() for name in ZARR_FILES):
        inside = (each.name for each in readable(root).iterdir() if each.is_dir())
        if len(folders := sorted(set(inside) - {"__MACOSX"})) != 1:
            raise ValueError("it is a ZIP file, but not of one zarr. Unpack it")
        root /= folders[0]

    def load(series: Series) -> OpenedImage:
        return replace(series.load(), _path=path)

    return [each._replace(load=partial(load, each)) for each in read_zarr(root)]


def read_zarr(path: Location) -> list[Series]:
    if isinstance(path, Path) and (description := readable(path / "zarr.json")).exists():
        with contextlib.suppress(json.JSONDecodeError, UnicodeError):  # zarr then names the damage
            check_version(
                "zarr", json.loads(description.read_text("utf-8")).get("zarr_format"), "3"
            )
    node: Any = zarr.open(zarr_store(path, patient=False), mode="r")
    if isinstance(node, zarr.Array):
        if isinstance(path, Url) and (root := path.parent.store(patient=False).fetch("zarr.json")):
            _check_finished(json.loads(root).get("attributes", {}))
        return _plain(path, node)
    ome = _ome_attributes(node)
    for described in (ome, *ome.get("multiscales", ())):
        check_version("OME-Zarr", described.get("version"), "0.5")
    _check_finished(dict(node.attrs))
    if "multiscales" in ome:
        images = [_multiscale(path, node, each) for each in ome["multiscales"]]
        notes = node.attrs.get("napari_ddm")
        parted = (
            by_position(im, POSITION, finish=lambda p, _: with_notes(p, notes)) for im in images
        )
        return [series for each in parted for series in each]
    if "plate" in ome:
        wells = [str(well["path"]) for well in ome["plate"]["wells"]]
        absent = [well for well in wells if well not in node]
        held = [each for w in wells if w not in absent for each in _fields(path, node[w], w)]
        return held + [Series(w, partial(_image_in, path / w), is_absent=True) for w in absent]
    if "well" in ome:
        return _fields(path, node, "")
    if "labels" in ome:
        return [Series(str(name), partial(_image_in, path / str(name))) for name in ome["labels"]]
    if "bioformats2raw.layout" in ome:
        return _converted(path, node)
    if isinstance(path, Url) and path.scheme != "s3":
        raise ValueError("it is a group, not an image. Open an image inside it")
    if len(members := dict(node.members())) == 1 and not list(node.groups()):
        return _plain(path, *members.values())
    inside = ", ".join(sorted(members)[:_LISTED]) or "nothing"
    raise ValueError(f"it is a group, not an image. Open an image inside it; it holds {inside}")


def _check_finished(attributes: dict[str, Any]) -> None:
    if is_unfinished(attributes):
        raise ValueError("the run that writes it is unfinished. Repeat that run to resume it")


def _ome_attributes(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _image_in(path: Location) -> OpenedImage:
    return read_zarr(path)[0].load()


def _fields(path: Location, well: Any, name: str) -> list[Series]:
    named = [str(each["path"]) for each in _ome_attributes(well).get("well", {}).get("images", ())]
    fields = named or sorted(well.group_keys(), key=lambda key: (len(key), key))
    inside = (f"{name}/{field}".lstrip("/") for field in fields)
    return [Series(each, partial(_image_in, path / each)) for each in inside]


def _converted(path: Location, group: Any) -> list[Series]:
    """List the series in a bioformats2raw output, which keeps the optics as OME-XML."""
    count = next(n for n in range(10**6) if str(n) not in group)
    described: list[OmeImage] = []
    warnings: list[str] = []
    if (xml := readable(path / "OME/METADATA.ome.xml")).exists():
        with optional("OME-XML", warnings):
            described = OmeImage.all_in(xml.read_text("utf-8"))

    def load(number: int) -> OpenedImage:
        image = _image_in(path / str(number))._with_warnings(*warnings)
        if len(described) != count:
            return image
        stated = described[number].metadata(image.axes or "")
        fits = len(stated.channels) == len(image.channels)
        pairs = zip(image.channels, stated.channels, strict=False)
        channels = tuple(replace(new, color=new.color or old.color) for old, new in pairs)
        return image._described(channels=channels if fits else image.channels, stage=stated.stage)

    names = [each.name for each in described] if len(described) == count else [None] * count
    return [Series(name, partial(load, number)) for number, name in enumerate(names)]


def _plain(path: Location, array: Any) -> list[Series]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    letters = [_letter({"name": name}) for name in names or ()]
    if len(letters) != array.ndim or not set(letters) - {None, "Q"}:
        return alone(nameless(path, ZarrArray.of(array)))
    return by_position(_with_axes(path, [ZarrArray.of(array)], letters), POSITION)


def _letter(axis: dict[str, Any]) -> str | None:
    """The letter of an OME-Zarr axis; None if it could be space, but does not say which."""
    kind, named = axis.get("type"), letter_for(axis.get("name"))
    if kind == "space":
        return named if named in tuple(SPACE) else None
    if kind:
        stated = letter_for(kind) or named
        return "Q" if stated is None or stated in SPACE else stated
    return named or (None if re.fullmatch(r"(dim|axis)?_?\d*|None", str(axis.get("name"))) else "Q")


def _with_axes(path: Location, levels: list[Any], letters: list[str | None]) -> OpenedImage:
    if sum(letter in tuple(SPACE) for letter in letters) < 2:  # a plane has to be somewhere
        letters = [*letters[:-2], *(None if each == "Q" else each for each in letters[-2:])]
    axes = completed(letters)
    guess = guess_warning(letters, axes, levels[0].shape)
    return OpenedImage(path, levels, Metadata.of(axes), _guess=guess)


def _multiscale(path: Location, group: Any, described: dict[str, Any]) -> OpenedImage:
    ome = _ome_attributes(group)
    is_early = "ome" not in group.attrs and described.get("version") in (None, "0.1", "0.2")
    stated = described.get("axes") or ("tczyx" if is_early else None)
    if not stated or not described.get("datasets"):
        raise ValueError("it is not valid OME-Zarr: it names no axes, or no levels")
    axes = [each if isinstance(each, dict) else {"name": each} for each in stated]
    names = [str(each["path"]) for each in described["datasets"]]
    if missing := [name for name in names if name not in group]:
        if missing[0] == names[0]:
            raise ValueError(f"it is incomplete: its level {missing[0]!r} is missing")
        names = names[: names.index(missing[0])]
    levels = [ZarrArray.of(group[name]) for name in names]
    if levels[0].ndim != len(axes):
        raise ValueError(f"it names {len(axes)} axes, but has {levels[0].ndim}")
    image = _with_axes(path, levels, list(map(_letter, axes)))
    image = image._described(calibration=_calibration(described, axes, image.axes or ""))
    warnings = [f"lacks its coarser level {name!r}" for name in missing]
    with optional("channels", warnings):
        image = image._described(channels=_channels(ome))
    is_labels = "image-label" in ome or any(
        path.parent.name == "labels" and readable(path.parent / n).exists() for n in ZARR_FILES
    )
    labels = _ome_attributes(group["labels"]).get("labels", ()) if "labels" in group else ()
    return replace(
        image._with_warnings(*warnings),
        _is_labels=is_labels and levels[0].dtype.kind in "iu",
        _label_paths=tuple(path / "labels" / str(name) for name in labels),
    )


def _channels(ome: dict[str, Any]) -> tuple[Channel, ...]:
    described = (ome.get("omero") or {}).get("channels", ())
    return tuple(channel_from(each.get("label"), each.get("color")) for each in described)


def _calibration(described: dict[str, Any], axes: list[dict[str, Any]], names: str) -> Calibration:
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for owner in (described["datasets"][0], described):
        for transform in owner.get("coordinateTransformations") or ():
            factor = np.array(transform.get("scale", 1.0), float)
            scale, origin = scale * factor, origin * factor + transform.get("translation", 0.0)
    space = [axis for axis, name in enumerate(names) if name in SPACE]
    units = [
        each.get("unit") if name in SPACE + "T" else None
        for each, name in zip(axes, names, strict=True)
    ]
    # A unit that is named once holds for all of space, and a bare scale counts as µm. But a scale
    # of 1 without a unit is how the format says that nothing is known.
    usual = next(filter(None, (units[axis] for axis in reversed(space))), "µm")
    for axis in space:
        units[axis] = units[axis] or (usual if scale[axis] != 1 else None)
    steps, starts = (
        [in_base_units(*each) for each in zip(values.tolist(), units, names, strict=True)]
        for values in (np.abs(scale), origin)
    )
    return Calibration(tuple(step or None for step in steps), tuple(at or 0.0 for at in starts))
