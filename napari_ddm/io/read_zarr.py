"""OME-Zarr 0.4 and 0.5, and plain zarr arrays."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr
from pydantic import ValidationError
from yaozarrs import v04, v05

from napari_ddm.axis_names import completed
from napari_ddm.io.file_arrays import ZarrArray
from napari_ddm.io.opened import Calibration, OpenedImage
from napari_ddm.io.physical_units import in_base_units
from napari_ddm.io.read_plain import nameless

_LETTERS = {"time": "T", "channel": "C"}
_LISTED = 5


def read_zarr(path: Path, notices: list[str]) -> OpenedImage:
    try:
        node: Any = zarr.open(path, mode="r")
    except FileNotFoundError:
        raise ValueError("it is a folder, but no zarr array or group") from None
    if isinstance(node, zarr.Array):
        return _plain(path, node)
    if "bioformats2raw.layout" in _ome(node) and "0" in node:
        if "1" in node:
            notices.append(f"holds several images. The first is read; the next is {path / '1'}")
        node = node["0"]
    if "multiscales" not in _ome(node):
        if len(members := dict(node.members())) == 1 and not list(node.groups()):
            return _plain(path, *members.values())
        inside = ", ".join(sorted(members)[:_LISTED]) or "nothing"
        kind = "a plate" if "plate" in _ome(node) else "a group"
        raise ValueError(f"it is {kind}, not an image. Open an image inside it; it holds {inside}")
    if node.attrs.get("napari_ddm", {}).get("finished") is False:
        notices.append("is the unfinished output of a run")
    return _multiscale(path, node)


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _plain(path: Path, array: Any) -> OpenedImage:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    letters = [_letter(name) for name in names or ()]
    if len(letters) != array.ndim or not any(letters):
        return nameless(path, ZarrArray.of(array))
    unknown = Calibration((None,) * array.ndim)
    return OpenedImage(path, [ZarrArray.of(array)], completed(letters), unknown)


def _letter(name: object) -> str | None:
    letter = _LETTERS.get(str(name).lower(), str(name).upper())
    return letter if letter in tuple("TCZYX") else None


def _multiscale(path: Path, group: Any) -> OpenedImage:
    ome = _ome(group)
    try:
        model = v05.Multiscale if "ome" in group.attrs else v04.Multiscale
        described = model.model_validate(ome["multiscales"][0])
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise ValueError(f"it is not valid OME-Zarr 0.4 or 0.5 ({where}: {first['msg']})") from None
    if missing := [each.path for each in described.datasets if each.path not in group]:
        raise ValueError(f"it is incomplete: its level {missing[0]!r} is missing")
    levels = [ZarrArray.of(group[each.path]) for each in described.datasets]
    if levels[0].ndim != len(described.axes):
        raise ValueError(f"it names {len(described.axes)} axes, but has {levels[0].ndim}")
    axes = completed([_LETTERS.get(str(a.type)) or _letter(a.name) for a in described.axes])
    return OpenedImage(path, levels, axes, _calibration(described, axes), "image-label" in ome)


def _calibration(described: Any, axes: str) -> Calibration:
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    own = described.datasets[0].coordinateTransformations
    for transform in (*own, *(described.coordinateTransformations or ())):
        factor = np.array(getattr(transform, "scale", 1.0))
        scale, origin = scale * factor, origin * factor + getattr(transform, "translation", 0)
    space = [axis for axis, name in enumerate(axes) if name in "ZYX"]
    units = [each.unit for each in described.axes]
    # A unit that is named once holds for all of space, and a bare scale counts as µm.
    usual = next(filter(None, (units[axis] for axis in reversed(space))), None)
    for axis in space:
        units[axis] = units[axis] or usual or ("µm" if (scale[space] != 1).any() else None)
    steps, starts = (
        [in_base_units(*each) for each in zip(values.tolist(), units, axes, strict=True)]
        for values in (np.abs(scale), origin)
    )
    return Calibration(tuple(step or None for step in steps), tuple(at or 0.0 for at in starts))
