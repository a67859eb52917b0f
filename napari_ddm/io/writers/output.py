"""The output that `out=` asks for: a path, a format, and the image in that format's axes."""

import functools
import hashlib
import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import SPACE, word_for
from napari_ddm.io.metadata import Calibration, Channel, Metadata
from napari_ddm.io.notes import as_notes
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import REMOTE_MODULES, StoreError, is_unfinished
from napari_ddm.io.remote.addresses import Location, Url, located
from napari_ddm.io.work_folder.filesystem import absolute
from napari_ddm.io.work_folder.folder import unfinished_path

TYPES = ("float32", "float64", "uint8", "uint16", "uint32", "int8", "int16", "int32")

# A pyramid ends at this edge, and leaves thinner axes whole; less adds levels.
_COARSEST_EDGE, _THINNEST = 256, 16
_IMAGEJ_TYPES, _IMAGEJ_PLANE_BYTES = ("uint8", "uint16", "int16", "float32"), 2**31
_SAMPLE_COLOURS = "#FF0000", "#00FF00", "#0000FF", "#FFFFFF"


def storable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type nearest to `dtype` among those that output files can hold."""
    nearest = {"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name)
    return np.dtype(nearest if nearest in TYPES else "float64")


@dataclass(frozen=True)
class Output:
    """A file that is yet to be written, and the shape of its pyramid."""

    path: Location
    overwrite: bool
    shape: tuple[int, ...]  # the image's
    dtype: np.dtype[Any]
    metadata: Metadata
    is_labels: bool
    inverts: bool = False  # label 1 goes to the darker class
    has_table: bool = False
    table_to: Path | None = None  # in place of beside it
    scale: float | Literal["auto"] | None = None  # multiplies the pixels before they are rounded

    @classmethod
    def of(
        cls,
        out: object,
        overwrite: bool,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        metadata: Metadata,
        is_labels: bool,
    ) -> Self:
        if not isinstance(out, str | os.PathLike | Url):
            raise TypeError(f"out must be a path, not {out!r}.")
        path = found if isinstance(found := located(out), Url) else absolute(found)
        if isinstance(path, Url) and (path.scheme, path.suffix.lower()) != ("s3", ".zarr"):
            raise ValueError(
                "out must be a path on a disk, or an s3:// address that ends in .ome.zarr, unlike "
                f"{str(path)!r}."
            )
        if path.suffix.lower() not in (".zarr", ".tif", ".tiff"):
            raise ValueError(
                f"The output's path must end in .tif, .ome.tif or .ome.zarr, unlike {str(out)!r}."
            )
        return cls(path, overwrite, shape, dtype, metadata, is_labels)

    def numbering(self, count: int) -> Self:
        """A copy of the output for a label image of `count` objects, with a measurement table."""
        return replace(self, has_table=True, dtype=np.dtype("u2" if count < 2**16 else "u4"))

    @property
    def work_path(self) -> Path:
        return work_path_for(self.path)

    @property
    def address(self) -> Url | None:
        """The output's place, if that is in S3."""
        return self.path if isinstance(self.path, Url) else None

    @property
    def modules(self) -> tuple[str, ...]:
        """The names of the modules that writing the output's pixels imports."""
        return REMOTE_MODULES if isinstance(self.path, Url) else ("zarr",)

    @property
    def table_path(self) -> Location:
        return self.table_to or self.path.with_name(f"{without_ending(self.path.name)}.csv")

    @property
    def is_tiff(self) -> bool:
        return self.path.suffix.lower() != ".zarr"

    @functools.cached_property
    def format(self) -> Literal["zarr", "ome-tiff", "imagej"]:
        if not self.is_tiff:
            return "zarr"
        return "imagej" if self._is_plain_tiff and not self._why_not_imagej() else "ome-tiff"

    @functools.cached_property
    def letters(self) -> dict[str, str]:
        """For each of the format's axes, the letter of the image's axis that belongs there."""
        space = self.metadata.picture_axes
        return {name: name for name in "TCS"} | dict(zip(SPACE[::-1], space[::-1], strict=False))

    @functools.cached_property
    def axes(self) -> dict[str, tuple[int, ...]]:
        """For each of the format's axes in its order, the image's axes that are stored along it.

        Formats have only time, channels and space, so any other axis is folded into the first two.
        """
        names, lengths = self._names, self._lengths
        found: dict[str, list[int]] = {name: [] for name in "TCZYXS"}
        found |= {name: [names.index(own)] for name, own in self.letters.items() if own in names}
        if not self._stores_colours:
            found["S"] = []
        placed = {names[axis] for own in found.values() for axis in own}
        others = (name for name in names if lengths[name] > 1 and name not in placed)
        for name in sorted(others, key=lambda name: name == "S"):
            choices = "C" if name in "SE" else "TC"
            free = (k for k in choices if all(self.shape[axis] == 1 for axis in found[k]))
            found[next(free, choices[0])].append(names.index(name))
        order = "TZCYXS" if self.format == "imagej" else "TCZYXS"
        return {name: tuple(found[name]) for name in order if found[name] or name in "YX"}

    @property
    def warnings(self) -> list[str]:
        found = []
        if self._is_plain_tiff and (reason := self._why_not_imagej()):
            found.append(
                f"ImageJ's own format has no room for {reason}, so {self.path.name!r} is written "
                "as OME-TIFF. Open it in Fiji with Bio-Formats."
            )
        for letter, own in self.axes.items():
            # Fiji calls any picture's rows Y, but readers of zarr go by the axes' names.
            usual = self.letters[letter] if self.is_tiff else letter
            folded = [self._names[axis] for axis in own if self._names[axis] not in (usual, "S")]
            found += [
                f"The axis {name} ({word_for(name)}) is stored along {letter}, and other programs "
                "will show it so."
                for name in folded
            ]
        return found

    @property
    def steps(self) -> dict[str, float | None]:
        """The step along each of the format's axes; None if unknown, or where axes are folded."""
        known, steps = self.metadata.steps, dict[str, float | None]()
        for name, own in self.axes.items():
            is_alone = [self._names[axis] for axis in own] == [self.letters[name]]
            steps[name] = known[self.letters[name]] if is_alone else None
        return steps

    @property
    def origin(self) -> dict[str, float]:
        """Where a viewer shows the first pixel, along each of the format's axes."""
        starts = dict(zip(self._names, self.metadata.calibration.origin or (), strict=False))
        return {name: starts.get(self.letters[name], 0.0) for name in self.axes}

    @property
    def position(self) -> dict[str, float]:
        """The first pixel's position on the stage, in µm or seconds, where that is known."""
        steps, stored = self.steps, {own: name for name, own in self.letters.items()}
        shifts = {name: at for name, at in self.origin.items() if at and steps[name]}
        stage = {stored.get(own, "Z"): at for own, at in self.metadata.stage.items()}
        return {name: stage.get(name, 0.0) + shifts.get(name, 0.0) for name in {*stage, *shifts}}

    @property
    def channels(self) -> list[Channel]:
        """A `Channel` for each index along the format's C axis."""
        letters = [self._names[axis] for axis in self.axes.get("C", ())]
        found = []
        for place in np.ndindex(*(self._lengths[letter] for letter in letters)):
            at = dict(zip(letters, place, strict=True))
            own = self.metadata.channels[at.get("C", 0)] if self.metadata.channels else Channel()
            if "S" in at and self._is_colour:
                own = replace(own, color=_SAMPLE_COLOURS[at["S"]])
            found.append(own)
        return found

    def described(self) -> dict[str, Any]:
        """The image metadata for the output's JSON notes: axes in file order, but not merged."""
        letters, shape, steps, origin = "", [], [], []
        starts = self.metadata.calibration.origin or (0.0,) * len(self.shape)
        for name, own in self.axes.items():
            for axis in own or [None]:
                letters += name if axis is None else self._names[axis]
                shape.append(1 if axis is None else self.shape[axis])
                steps.append(None if axis is None else self.metadata.calibration.steps[axis])
                origin.append(0.0 if axis is None else starts[axis])
        calibration = Calibration(tuple(steps), tuple(origin))
        notes = as_notes(replace(self.metadata, axes=letters, calibration=calibration))
        return notes | {"shape": shape, "stored": list(self.stored_shape)}

    @property
    def bytes_needed(self) -> int:
        """The disk space needed if nothing compresses, counting a TIFF's zarr draft too."""
        pixels = sum(math.prod(self.level_shape(level)) for level in self.stored_levels())
        return pixels * self.dtype.itemsize * (isinstance(self.path, Path) + self.is_tiff)

    def check_path(self, inputs: Sequence[Location]) -> None:
        name, unfinished = repr(str(self.path)), unfinished_path(self.work_path)
        if any(overlap(each, source) for each in (self.path, unfinished) for source in inputs):
            raise ValueError(f"out={name} would write over the input. Choose another path.")
        if isinstance(self.path, Url):
            self.path.check_writable()
        # A table beside unfinished work may be that work's own. Publishing compares them.
        is_other_table = self.has_table and not unfinished.exists()
        for path in [self.path, self.table_path] if is_other_table else [self.path]:
            if not self.overwrite and is_whole(path):
                raise ValueError(
                    f"{str(path)!r} exists already. Choose another path, or allow replacing it: "
                    "overwrite=True, --overwrite, or the widget's check box."
                )
        if self._is_something_else():
            raise ValueError(f"{name} is not what its ending says, so it is not overwritten.")

    def check_still_free(self) -> None:
        """Raise if another program has written to the path since the check."""
        if self._is_something_else() or (not self.overwrite and is_whole(self.path)):
            raise StoreError(
                f"{str(self.path)!r} appeared during the run. Move it away, and repeat the run."
            )

    def _is_something_else(self) -> bool:
        if isinstance(self.path, Url):
            return self.path.store(patient=False).holds_anything() and not self.path.is_zarr()
        if not self.path.is_dir():
            return self.path.exists() and not self.is_tiff
        inside = {each.name for each in self.path.iterdir()}
        return self.is_tiff or bool(inside and not inside & {"zarr.json", ".zgroup", ".zarray"})

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis] for axis in own) for own in self.axes.values())

    def image_spans(self, block: tuple[range, ...]) -> tuple[range, ...]:
        """Map a block of the file to index ranges in the image. Merged axes must have length 1."""
        spans = [range(1)] * len(self.shape)
        for span, own in zip(block, self.axes.values(), strict=True):
            place = np.unravel_index(span.start, [self.shape[axis] for axis in own] or [1])
            for axis, start in zip(own, place, strict=False):
                spans[axis] = range(start, start + len(span))
        if self.metadata.is_bottom_up:
            [axis] = self.axes["Y"]
            height, rows = self.shape[axis], spans[axis]
            spans[axis] = range(height - rows.stop, height - rows.start)
        return tuple(spans)

    def image_strides(self, factors: tuple[int, ...]) -> tuple[int, ...]:
        by_name = {self.letters[name]: n for name, n in zip(self.axes, factors, strict=True)}
        return tuple(by_name.get(name, 1) for name in self._names)

    def as_stored(self, pixels: NDArray[Any], block: tuple[range, ...]) -> NDArray[Any]:
        kept = [axis for own in self.axes.values() for axis in own]
        order = kept + [axis for axis in range(len(self.shape)) if axis not in kept]
        pixels = np.flip(pixels, self.axes["Y"]) if self.metadata.is_bottom_up else pixels
        return pixels.transpose(order).reshape(tuple(map(len, block)))

    def levels(self) -> list[tuple[int, ...]]:
        """The pyramid's factors. The finest axes are halved first, and TIFF halves only planes."""
        shape = np.array(self.stored_shape)
        steps = np.array([step or 1 for step in self.steps.values()])
        space = np.array([name in ("YX" if self.is_tiff else "ZYX") for name in self.axes])
        levels = [np.ones(len(shape), int)]
        while (shape / levels[-1])[space].max() > _COARSEST_EDGE:
            sizes = np.where(space & (shape / levels[-1] > _THINNEST), steps * levels[-1], np.inf)
            halved = space if self.is_tiff else sizes < 2 * sizes.min()
            levels.append(levels[-1] * (1 + halved))
        return [tuple(level.tolist()) for level in levels]

    def stored_levels(self) -> list[tuple[int, ...]]:
        return self.levels()[: 1 if self.format == "imagej" else None]

    def level_shape(self, factors: tuple[int, ...]) -> tuple[int, ...]:
        lengths = zip(self.stored_shape, factors, strict=True)
        return tuple(-(-length // factor) for length, factor in lengths)

    @property
    def _names(self) -> str:
        return self.metadata.axes or ""

    @property
    def _lengths(self) -> dict[str, int]:
        return dict(zip(self._names, self.shape, strict=True))

    @property
    def _is_plain_tiff(self) -> bool:
        return self.is_tiff and not Path(self.path.name).stem.lower().endswith(".ome")

    @property
    def _is_colour(self) -> bool:
        return self._lengths.get("S") in (3, 4) and not self.is_labels

    @property
    def _stores_colours(self) -> bool:
        """Whether the format can store this image as colour pixels. If not, each is a channel."""
        if self.format == "imagej":
            alone = set(self._names) <= set("TZYXS")
            is_rgb = self._is_colour and (self._lengths["S"], self.dtype.name) == (3, "uint8")
            return is_rgb and alone
        return self._is_colour and self.format == "ome-tiff"

    def _why_not_imagej(self) -> str | None:
        if self.dtype.name not in _IMAGEJ_TYPES:
            return f"the type {self.dtype.name}"
        pixels = math.prod(self._lengths.get(self.letters[name], 1) for name in "YXS")
        plane = pixels * self.dtype.itemsize
        return "planes of 2 GB or more" if plane >= _IMAGEJ_PLANE_BYTES else None


def work_path_for(path: Location) -> Path:
    """The path beside which a run keeps its files. For S3 it is a stand-in on a disk."""
    if isinstance(path, Path):
        return path
    root = os.environ.get("NAPARI_DDM_WORK") or Path.home() / ".cache/napari-ddm/work"
    return absolute(root) / hashlib.sha256(str(path).encode()).hexdigest()[:16]


def is_whole(path: Location) -> bool:
    """Whether an output is there. On a disk it appears only once it is whole."""
    if isinstance(path, Url) and (description := path / "zarr.json").exists():
        return not is_unfinished(json.loads(description.read_text("utf-8")).get("attributes", {}))
    return path.exists()


def overlap(one: Location, other: Location) -> bool:
    if isinstance(one, Url) or isinstance(other, Url):
        return isinstance(one, Url) and isinstance(other, Url) and one.overlaps(other)
    return _contains_path(one, other) or _contains_path(other, one)


def _contains_path(outer: Path, inner: Path) -> bool:
    """Whether `inner` is or lies in `outer`, by identity, which sees through links and case."""
    places = filter(Path.exists, (inner, *inner.parents))
    return outer.exists() and any(map(outer.samefile, places))
