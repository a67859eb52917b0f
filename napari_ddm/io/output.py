"""The output that `out=` asks for: a path, a format, and the image in OME's order of axes."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.filesystem import absolute
from napari_ddm.io.opened import Calibration
from napari_ddm.io.work_folder import unfinished_path

# A pyramid ends at this edge, and leaves thinner axes whole; less adds levels.
_COARSEST_EDGE, _THINNEST = 256, 16


@dataclass(frozen=True)
class Output:
    """A file that is yet to be written, and the shape of its pyramid."""

    path: Path
    overwrite: bool
    shape: tuple[int, ...]  # the image's
    axes: dict[str, int | None]  # in OME's order, the image's axis for each; None if it has none
    dtype: np.dtype[Any]
    calibration: Calibration
    is_labels: bool
    inverts: bool = False  # label 1 goes to the darker class

    @classmethod
    def of(
        cls,
        out: object,
        overwrite: bool,
        names: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        calibration: Calibration,
        is_labels: bool,
    ) -> Self:
        if not isinstance(out, str | os.PathLike):
            raise TypeError(f"out must be a path, not {out!r}.")
        if "://" in str(out):
            raise ValueError(f"out must be a path on a disk, not the address {str(out)!r}.")
        path = absolute(out)
        if path.suffix.lower() not in (".zarr", ".tif", ".tiff"):
            raise ValueError(
                f"The output's path must end in .ome.zarr or .ome.tif, unlike {str(out)!r}."
            )
        stored = np.dtype(np.uint8) if is_labels else dtype
        return cls(path, overwrite, shape, _ome_axes(names, shape), stored, calibration, is_labels)

    @property
    def is_tiff(self) -> bool:
        return self.path.suffix.lower() != ".zarr"

    @property
    def bytes_needed(self) -> int:
        """If nothing compresses. A TIFF is copied from a zarr draft."""
        pixels = sum(math.prod(self.level_shape(level)) for level in self.levels())
        return pixels * self.dtype.itemsize * (1 + self.is_tiff)

    def check_path(self, inputs: list[Path]) -> None:
        name = repr(str(self.path))
        for source in inputs:
            ours = (self.path, unfinished_path(self.path))
            if any(_holds(each, source) or _holds(source, each) for each in ours):
                raise ValueError(f"out={name} would write over the input. Choose another path.")
        if not self.path.exists():
            return
        if not self.overwrite:
            raise ValueError(
                f"{name} exists already. Choose another path, or allow replacing it: "
                "overwrite=True, --overwrite, or the widget's check box."
            )
        inside = {each.name for each in self.path.iterdir()} if self.path.is_dir() else None
        if self.is_tiff != (inside is None) or (
            inside and not inside & {"zarr.json", ".zgroup", ".zarray"}
        ):
            raise ValueError(f"{name} is not what its ending says, so it is not overwritten.")

    def in_ome_order(self, values: tuple[Any, ...], absent: Any) -> tuple[Any, ...]:
        return tuple(absent if axis is None else values[axis] for axis in self.axes.values())

    def in_image_order(self, values: tuple[Any, ...], absent: Any) -> tuple[Any, ...]:
        by_axis = dict(zip(self.axes.values(), values, strict=True))
        return tuple(by_axis.get(axis, absent) for axis in range(len(self.shape)))

    def to_ome(self, pixels: NDArray[Any]) -> NDArray[Any]:
        return pixels.transpose(self._order).reshape(self.in_ome_order(pixels.shape, 1))

    def from_ome(self, pixels: Any, shape: tuple[int, ...]) -> Any:
        """`shape` is in OME's order. A reader may have dropped or added axes of length 1."""
        lengths = self.in_image_order(shape, 1)
        ordered = pixels.reshape([lengths[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order).tolist())

    def levels(self) -> list[tuple[int, ...]]:
        """The pyramid's factors. The finest axes are halved first, and TIFF halves only planes."""
        shape = np.array(self.in_ome_order(self.shape, 1))
        steps = np.array([step or 1 for step in self.in_ome_order(self.calibration.steps, 1)])
        space = np.array([name in ("YX" if self.is_tiff else "ZYX") for name in self.axes])
        levels = [np.ones(len(shape), int)]
        while (shape / levels[-1])[space].max() > _COARSEST_EDGE:
            sizes = np.where(space & (shape / levels[-1] > _THINNEST), steps * levels[-1], np.inf)
            halved = space if self.is_tiff else sizes < 2 * sizes.min()
            levels.append(levels[-1] * (1 + halved))
        return [tuple(level.tolist()) for level in levels]

    def level_shape(self, factors: tuple[int, ...]) -> tuple[int, ...]:
        lengths = zip(self.in_ome_order(self.shape, 1), factors, strict=True)
        return tuple(-(-length // factor) for length, factor in lengths)

    @property
    def _order(self) -> list[int]:
        kept = [axis for axis in self.axes.values() if axis is not None]
        return kept + [axis for axis in range(len(self.shape)) if axis not in kept]


def _ome_axes(names: str, shape: tuple[int, ...]) -> dict[str, int | None]:
    found = {name: names.find(name) for name in "TCZYX" if name in names}
    for axis, name in enumerate(names):
        if name not in "TCZYX" and shape[axis] > 1:
            taken = {letter for letter, at in found.items() if shape[at] > 1}
            free = (letter for letter in ("CT" if name == "S" else "TC") if letter not in taken)
            if (letter := next(free, None)) is None:
                raise ValueError(
                    f"OME files have room for time, channels and space, but axes={names!r} has "
                    "more. Solve along one of those axes in a loop."
                )
            found[letter] = axis
    return {name: found.get(name) for name in "TCZYX" if name in found or name in "YX"}


def _holds(outer: Path, inner: Path) -> bool:
    """By identity, which sees through links and through upper and lower case."""
    places = filter(Path.exists, (inner, *inner.parents))
    return outer.exists() and any(map(outer.samefile, places))
