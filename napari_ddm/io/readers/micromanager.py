"""Micro-Manager's stack files and NDTiff. An index gives each plane's place, whatever was planned.

They are written as the acquisition goes, so one that ends in the middle of a plane was stopped.
"""

import contextlib
import functools
import glob
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tifffile

from napari_ddm.axis_names import POSITION, completed, letter_for
from napari_ddm.io.arrays.views import RawPlanes
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import by_position, optional, squeezed, with_times
from napari_ddm.io.readers.formats import check_version, ndtiff_index
from napari_ddm.io.readers.ome_xml import OmeImage
from napari_ddm.io.readers.tiff_arrays import complaints
from napari_ddm.io.readers.vocabulary import channel_from, number

_PLANNED = {"C": "Channels", "Z": "Slices", "T": "Frames", POSITION: "Positions"}
_INDICES = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
_TAGS_CODE, _IFD_BYTES = 51123, 162
_MOST_STAMPS = 20  # that are read for a time step
_MOST_PLANES = 10**8  # more are a damaged index


class _Plane(NamedTuple):
    """Where a plane's pixels and its tags are."""

    path: Path
    offset: int
    tags_offset: int  # of its IFD in a stack file, and of its JSON in NDTiff
    tags_bytes: int | None = None  # of that JSON

    def tags(self) -> dict[str, Any]:
        if self.tags_bytes is None:
            with complaints(), tifffile.TiffFile(self.path) as tiff:
                tiff.filehandle.seek(self.tags_offset)
                return dict(tifffile.TiffPage(tiff, 1).tags.valueof(_TAGS_CODE) or {})
        with self.path.open("rb") as file:
            file.seek(self.tags_offset)
            return dict(json.loads(file.read(self.tags_bytes)))


_Planes: TypeAlias = dict[tuple[int, ...], _Plane]


@dataclass(frozen=True)
class _Acquisition:
    """A Micro-Manager acquisition: the planes that were written, keyed by index along `axes`."""

    axes: str
    planes: _Planes
    lengths: tuple[int, ...]
    summary: dict[str, Any]
    names: dict[str, list[Any]]  # along the axes whose places have any
    colours: list[Any]
    ome: list[OmeImage]

    def series(self, path: Path, page: Any, *warnings: str) -> list[Series]:
        if np.prod(self.lengths, dtype=float) > _MOST_PLANES:
            raise ValueError(f"its index is damaged: it spans {self.lengths} planes")
        sizes = {each: each.stat().st_size for each in {p.path for p in self.planes.values()}}
        files, table = sorted(sizes), np.full((*self.lengths, 2), -1, np.int64)
        for place, plane in self.planes.items():
            if plane.offset + page.nbytes <= sizes[plane.path]:
                table[place] = files.index(plane.path), plane.offset
        if (table < 0).all():
            raise ValueError("it is truncated before the end of its first plane")
        shape, dtype = self.lengths + page.shape, page.dtype.newbyteorder(page.parent.byteorder)
        array = RawPlanes(path, shape, dtype, (1,) * len(shape), len(self.axes), (*files,), table)
        axes = self.axes + page.axes
        image = OpenedImage(path, [array], Metadata.of(axes, channels=self._channels()))
        image = image._with_warnings(*warnings)
        present = table[..., 0] >= 0
        return by_position(image, POSITION, present, self._name, self._described)

    @functools.cached_property
    def _places(self) -> dict[int, list[tuple[int, ...]]]:
        """The places of each position's planes, in order."""
        at, found = self.axes.find(POSITION), dict[int, list[tuple[int, ...]]]()
        for place in sorted(self.planes):
            found.setdefault(place[at] if at >= 0 else 0, []).append(place)
        return found

    def _name(self, position: int) -> str | None:
        names = self.names.get(POSITION, ())
        return str(names[position]) if position < len(names) and names[position] else None

    def _channels(self) -> list[Channel]:
        count = dict(zip(self.axes, self.lengths, strict=True)).get("C", 1)
        names, colours = self.names.get("C", []), self.colours
        shown = [None if each is None else f"{each % 2**24:06X}" for each in colours]
        padded = ([*each, *[None] * count][:count] for each in (names, shown))
        return [channel_from(*each) for each in zip(*padded, strict=True)]

    def _described(self, image: OpenedImage, position: int) -> OpenedImage:
        warnings: list[str] = []
        with optional("metadata", warnings):
            image = self._with_tags(image, position)
        return squeezed(image._with_warnings(*warnings))

    def _with_tags(self, image: OpenedImage, position: int) -> OpenedImage:
        own = self._places[position]
        tags, summary, axes = self.planes[own[0]].tags(), self.summary, image.axes or ""
        stated = (
            self.ome[position].metadata(axes) if position < len(self.ome) else Metadata.of(axes)
        )
        size = number(tags.get("PixelSizeUm")) or number(summary.get("PixelSize_um"))
        depths = self._tag_values_along("Z", own, 2, "ZPositionUm", "ZPosition_um_Intended")
        steps = {
            "Y": size,
            "X": size,
            "Z": abs(number(summary.get("z-step_um")) or sum(np.diff(depths))),
            "T": (number(summary.get("Interval_ms")) or 0) / 1000,
        }
        steps = {letter: step or stated.steps.get(letter) for letter, step in steps.items()}
        keys = {k: (f"{k}PositionUm", f"{k}Position_um_Intended") for k in "ZYX"}
        stage = {k: number(tags.get(new, tags.get(old))) for k, (new, old) in keys.items()}
        channels = list(image.channels)
        if len(channels) == 1 and not channels[0].name and tags.get("Channel") != "Default":
            channels = [replace(channels[0], name=channel_from(tags.get("Channel")).name)]
        if len(stated.channels) == len(channels):
            pairs = zip(channels, stated.channels, strict=True)
            channels = [replace(own, optics=theirs.optics) for own, theirs in pairs]
        metadata = Metadata.of(axes, steps, channels, stage, image._metadata.name)
        if not tags and self.planes[own[0]].tags_bytes is None:
            lost = "position on the stage" + ("" if steps["X"] else " and its pixel size")
            image = image._with_warnings(
                f"has lost its first plane's metadata, so it lacks its {lost}"
            )
        # The interval that was asked for is only a lower limit.
        stamps = self._tag_values_along("T", own, _MOST_STAMPS, "ElapsedTime-ms")
        timed = with_times(replace(image, _metadata=metadata), np.divide(stamps, 1000).tolist())
        planned, taken = steps["T"], timed._metadata.steps.get("T")
        if not taken and len(stamps) == 1 < image._lengths.get("T", 1):
            timed = timed._with_warnings("has lost its frames' times, so it lacks its time step")
        is_as_planned = planned and taken and abs(taken / planned - 1) < 0.05
        return replace(timed, _metadata=metadata) if is_as_planned else timed

    def _tag_values_along(self, letter: str, own: list[Any], most: int, *keys: str) -> list[float]:
        """A tag's values in up to `most` planes along one axis, from the first of `own` on."""
        if (axis := self.axes.find(letter)) < 0:
            return []
        first, values = own[0], []
        for at in range(first[axis], first[axis] + most):
            plane = self.planes.get((*first[:axis], at, *first[axis + 1 :]))
            tags = {}
            with contextlib.suppress(Exception):  # the last may be cut
                tags = plane.tags() if plane else {}
            if not (found := [number(tags[key]) for key in keys if key in tags]) or None in found:
                break
            values.append(found[0] or 0.0)
        return values


def read_stack(path: Path, tiff: Any, whole_set: bool) -> list[Series] | None:
    """A series for each position in a stack file, or in its set. None if planes have no places."""
    is_ndtiff = (tiff.micromanager_metadata or {}).get("MajorVersion", 0) >= 2
    if is_ndtiff and (index := ndtiff_index(path.parent)):
        return read_ndtiff(index)
    page, summary = tiff.pages.first, (tiff.micromanager_metadata or {}).get("Summary", {})
    own = dict(_planes_from_index(path, tiff))
    if not page.is_final or not (own := own or _planes_from_tags(path, tiff)):
        return None
    planes, positions = dict(own), {place[3] for place in own}
    elsewhere = set(positions)
    for other in _siblings(path) if summary else ():
        # A damaged neighbour only leaves its planes missing.
        with contextlib.suppress(Exception), tifffile.TiffFile(other) as file:
            if (file.micromanager_metadata or {}).get("Summary") == summary:
                for place, plane in _planes_from_index(other, file):
                    elsewhere.add(place[3])
                    if whole_set or place[3] in positions:
                        planes.setdefault(place, plane)
    places = np.array(list(planes))
    places -= 0 if summary else places.min(0)  # a file of one plane, from a longer acquisition
    planned = [int(number(summary.get(key)) or 1) for key in _PLANNED.values()]
    lengths = np.maximum(places.max(0) + 1, planned)
    axes = POSITION + ("TZC" if summary.get("SlicesFirst", True) else "TCZ")
    order = [list(_PLANNED).index(letter) for letter in axes]
    listed = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    names = {"C": summary.get("ChNames") or [], POSITION: [each.get("Label") for each in listed]}
    ome: list[OmeImage] = []
    with optional("OME metadata", []):  # all that it says is said elsewhere too
        ome = OmeImage.all_in(tiff.ome_metadata) if tiff.is_ome else []
    acquisition = _Acquisition(
        axes,
        dict(zip(map(tuple, places[:, order].tolist()), planes.values(), strict=True)),
        tuple(lengths[order].tolist()),
        summary,
        names,
        summary.get("ChColors") or [],
        ome,
    )
    if (absent := planned[3] - len(elsewhere)) <= 0:
        return acquisition.series(path, page)
    warning = f"is from {planned[3]} positions, of which {absent} are in no file beside it"
    return acquisition.series(path, page, warning)


def _siblings(path: Path) -> list[Path]:
    prefix, marker, _ = path.name.partition("_MMStack")
    found = path.parent.glob(f"{glob.escape(prefix)}_MMStack*.tif") if marker else ()
    return sorted(each for each in found if each != path)


def _planes_from_index(path: Path, tiff: Any) -> Iterator[tuple[tuple[int, ...], _Plane]]:
    first, settings = tiff.pages.first, tiff.micromanager_metadata or {}
    rows = settings["IndexMap"].tolist() if "IndexMap" in settings else []
    if first.offset in (row[4] for row in rows):  # or another program has rewritten the file
        for *place, ifd in (row for row in rows if row[4]):
            offset = first.dataoffsets[0] if ifd == first.offset else ifd + _IFD_BYTES
            yield tuple(place), _Plane(path, offset, ifd)


def _planes_from_tags(path: Path, tiff: Any) -> _Planes:
    """A stack file's planes, placed by their own tags, for a file whose index was never written."""
    planes = {}
    for page in _whole_pages(tiff):
        tags = page.tags.valueof(_TAGS_CODE)
        if not (isinstance(tags, dict) and all(key in tags for key in _INDICES[:3])):
            if page.index < len(tiff.pages) - 1:
                return {}
            continue
        if (place := tuple(int(tags.get(key, 0)) for key in _INDICES)) in planes:
            return {}
        planes[place] = _Plane(path, page.dataoffsets[0], page.offset)
    return planes


def _whole_pages(tiff: Any) -> Iterator[Any]:
    """A TIFF's pages, up to any within whose tags it ends."""
    with contextlib.suppress(tifffile.TiffFileError):
        for each in tiff.pages:
            yield each.aspage()


def read_ndtiff(path: Path) -> list[Series]:
    index = (ndtiff_index(path) if path.is_dir() else path) or path
    folder, rows = index.parent, []
    warnings: list[str] = []
    with complaints(), optional("an end of its index", warnings):
        for row in tifffile.read_ndtiff_index(index):
            rows.append(row)  # those before a damaged one count
    files = {name: folder / Path(name).name for name in {row[1] for row in rows}}
    if len({row[3:7] for row in rows}) != 1 or rows[0][6]:
        raise ValueError("its planes are none, compressed, or not all of one size and type")
    named = dict.fromkeys(key for row in rows for key in row[0])
    values: dict[str, list[Any]] = {key: [row[0].get(key, 0) for row in rows] for key in named}
    # The axis that changes least often comes first.
    keys = sorted(values, key=lambda k: sum(map(lambda a, b: a != b, values[k], values[k][1:])))
    tiles = [key for key in keys if key in ("row", "column") or letter_for(key) == POSITION]
    along = {key: values[key] for key in keys if key not in tiles}
    if tiles:
        joined = zip(*(values[key] for key in tiles), strict=True)
        along = {"position": [each if len(tiles) > 1 else each[0] for each in joined], **along}
    axes = completed([letter_for(key) or "Q" for key in along] + ["Y", "X"])[:-2]
    names = {
        letter: _axis_values(each, letter)
        for letter, each in zip(axes, along.values(), strict=True)
    }
    numbers = [{name: n for n, name in enumerate(names[letter])} for letter in axes]
    present = {name for name, file in files.items() if file.exists()}
    planes = {
        tuple(own[each[n]] for own, each in zip(numbers, along.values(), strict=True)): _Plane(
            files[row[1]], row[2], row[7], row[8]
        )
        for n, row in enumerate(rows)
        if row[1] in present
    }
    if not planes:
        raise ValueError("none of the files that its index names is beside it")
    lengths = tuple(len(names[letter]) for letter in axes)
    labels = {k: [_label(each) for each in names[k]] for k in ("C", POSITION) if k in names}
    with complaints(), tifffile.TiffFile(next(iter(planes.values())).path) as tiff:
        check_version("NDTiff", (tiff.micromanager_metadata or {}).get("MajorVersion"), "3")
        summary = (tiff.micromanager_metadata or {}).get("Summary", {})
        colours = _display_colours(path if path.is_dir() else folder, labels.get("C", []))
        acquisition = _Acquisition(axes, planes, lengths, summary, labels, colours, [])
        return acquisition.series(path, tiff.pages.first, *warnings)


def _axis_values(values: list[Any], letter: str) -> list[Any]:
    from natsort import natsorted

    if all(isinstance(each, int) for each in values) and letter in "TZ":
        return list(range(min(values), max(values) + 1))
    found = list(dict.fromkeys(values))
    return found if letter == "C" and isinstance(found[0], str) else natsorted(found)


def _label(value: Any) -> str | None:
    if isinstance(value, tuple):
        return "Tile " + ", ".join(map(str, value))
    return value if isinstance(value, str) else None


def _display_colours(folder: Path, names: list[Any]) -> list[Any]:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        shown = json.loads((folder / "display_settings.txt").read_bytes())
        return [shown.get(name, {}).get("Color") for name in names]
    return []
