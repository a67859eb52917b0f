"""Tile scans: telling a file's series to be one, and where each tile lies in it.

A stage's axes may be mirrored or swapped against the camera's, so the overlaps' pixels decide.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.mosaic import Mosaic
from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.metadata import Calibration
from napari_ddm.io.opened import OpenedImage

_NEARBY = 3  # series on either side, some of which touch if they are tiles
# The distances of tiles that touch, in fields. Nearer ones are the same field taken again.
_NEAREST, _FURTHEST = 0.25, 1.02
_MOST_PAIRS = 8  # whose overlap is compared, along each of the stage's axes
_MOST_CHANNELS = 4  # that are added up for that
_THINNEST, _LONGEST = 6, 1024  # pixels, of an overlap that is compared
_LEAST_LIKENESS = 0.2  # a mean correlation, which noise alone does not reach
_CLEAR_LEAD = 1.5  # by which an orientation must beat the others
_COARSEST = 2048  # pixels, along the edge of an overview's last level
_UNCONFIRMED = (
    "is a tile scan, and its tiles are shown at their stage positions. Their overlaps do not "
    "confirm which way the stage's axes point, so check that they fit"
)
# From the stage's Y and X to the image's. The first is the usual one.
_ORIENTATIONS = [
    np.diag(signs)[:, ::way]
    for way in (1, -1)
    for signs in itertools.product((1.0, -1.0), repeat=2)
]


class TileScan(NamedTuple):
    """The series that are tiles of one scan."""

    corners: dict[int, tuple[float, float]]  # by series: µm along Y and X, from the scan's corner
    is_confirmed: bool  # by the overlaps

    def placed(self, image: OpenedImage, series: int) -> OpenedImage:
        """A tile with its place in the scan as its origin. Its position on the stage stays."""
        metadata, corner = image._metadata, dict(zip("YX", self.corners[series], strict=True))
        origin = tuple(corner.get(name, 0.0) for name in image.axes or "")
        stage = {name: at - corner.get(name, 0.0) for name, at in metadata.stage.items()}
        image = image._described(
            calibration=replace(metadata.calibration, origin=origin), stage=stage
        )
        return image if self.is_confirmed else image._with_warnings(_UNCONFIRMED)


def overview_of(tiles: list[OpenedImage]) -> OpenedImage:
    """Placed tiles as one image with a pyramid, without any that are unlike the first."""
    first = tiles[0]
    tiles = [each for each in tiles if each._shape == first._shape]
    steps = [step or 1 for step in first._metadata.calibration.steps]
    origins = np.array([each._metadata.calibration.origin for each in tiles])
    corners = np.rint(origins / steps).astype(np.int64)
    levels = [Mosaic.of([each._levels[0] for each in tiles], corners)]
    in_plane = np.isin(list(first.axes or ""), ["Y", "X"])
    while np.max(levels[-1].shape, where=in_plane, initial=0) > _COARSEST:
        levels.append(indexed(levels[-1], tuple(slice(0, None, 1 + n) for n in in_plane.tolist())))
    calibration = Calibration(first._metadata.calibration.steps)
    return replace(first._described(calibration=calibration, name=None), _levels=levels)


def tile_scan_of(series: int, load: Callable[[int], OpenedImage | None]) -> TileScan | None:
    """The tile scan that a series is part of, if any. `load` gives None for an absent series."""
    if (kind := _kind(load(series))) is None:
        return None

    def run(way: int) -> Iterator[int]:
        numbers = itertools.count(series + way, way)
        return itertools.takewhile(lambda number: _kind(load(number)) == kind, numbers)

    def tiles(most: int | None) -> dict[int, Any]:
        others = (number for way in (-1, 1) for number in itertools.islice(run(way), most))
        return {number: load(number) for number in sorted([series, *others])}

    # A plate's thousands of fields are not all loaded to find that they lie apart.
    if not _Layout(list(tiles(_NEARBY).values())).is_tiled():
        return None
    every = tiles(None)
    if not (layout := _Layout(list(every.values()))).is_tiled():
        return None
    ranked = sorted(
        ((layout.likeness(each), n) for n, each in enumerate(_ORIENTATIONS)), reverse=True
    )
    likeness, best = ranked[0][0], layout.corners(_ORIENTATIONS[ranked[0][1]])
    # A single row lies alike in two orientations.
    rival = next(
        own for own, n in ranked if not layout.is_alike(layout.corners(_ORIENTATIONS[n]), best)
    )
    is_confirmed = likeness >= max(_LEAST_LIKENESS, _CLEAR_LEAD * rival)
    corners = best if is_confirmed else layout.corners(_ORIENTATIONS[0])
    return TileScan(dict(zip(every, map(tuple, corners.tolist()), strict=True)), is_confirmed)


def _kind(image: OpenedImage | None) -> object:
    """What the tiles of a scan have in common; None if an image has no place on the stage."""
    if image is None or any(image._metadata.calibration.origin or ()):
        return None
    steps, lengths = image._metadata.steps, image._lengths
    if not all(steps.get(name) and name in image._metadata.stage for name in "YX"):
        return None
    return [(lengths[name], steps[name]) for name in "YX"]


class _Layout:
    """Images of one size, and their positions on the stage."""

    def __init__(self, tiles: list[OpenedImage]) -> None:
        from scipy.spatial import KDTree

        self._tiles, first = tiles, tiles[0]
        self._shape = np.array([first._lengths[name] for name in "YX"])
        self._steps = np.array([first._metadata.steps[name] for name in "YX"])
        self._stages = np.array([[each._metadata.stage[name] for name in "YX"] for each in tiles])
        self._correlations: dict[object, float] = {}  # two orientations share each
        self._field = self._shape * self._steps
        near = KDTree(self._stages).query_pairs(_FURTHEST * self._field.max(), np.inf)
        self._pairs = [(a, b, self._stages[b] - self._stages[a]) for a, b in sorted(near)]

    def is_tiled(self) -> bool:
        """Whether some of the images touch, and hardly any cover each other."""
        repeats = sum(
            np.abs(shift).max() < _NEAREST * self._field.min() for *_, shift in self._pairs
        )
        return bool(self._pairs) and repeats <= len(self._tiles) // 5

    def corners(self, orientation: NDArray[Any]) -> NDArray[Any]:
        """Each tile's place in µm along Y and X, from the scan's corner."""
        places = self._stages @ orientation.T
        return np.asarray(places - places.min(0))

    def is_alike(self, corners: NDArray[Any], others: NDArray[Any]) -> bool:
        return bool(np.abs(corners - others).max() < _NEAREST * self._field.min())

    def likeness(self, orientation: NDArray[Any]) -> float:
        """How well some overlaps agree in this orientation, along the worse of the stage's axes."""
        found = []
        for axis in range(2):
            along = [p for p in self._pairs if abs(p[2][1 - axis]) < _NEAREST * abs(p[2][axis])]
            along = [p for p in along if abs(p[2][axis]) > _NEAREST * self._field.min()]
            some = along[:: len(along) // _MOST_PAIRS + 1]
            shifts = [(a, b, np.rint(orientation @ shift / self._steps)) for a, b, shift in some]
            found += [np.mean([self._correlation(*each) for each in shifts])] if shifts else []
        return float(min(found, default=0.0))

    def _correlation(self, first: int, second: int, shift: NDArray[Any]) -> float:
        """The correlation of the detail in two tiles' overlap, allowing for the stage's error."""
        if (key := (first, second, *shift.tolist())) not in self._correlations:
            self._correlations[key] = self._compared(first, second, shift)
        return self._correlations[key]

    def _compared(self, first: int, second: int, shift: NDArray[Any]) -> float:
        from skimage.feature import match_template

        size = self._shape - np.abs(shift).astype(int)
        if size.min() < _THINNEST:
            return 0.0
        skipped, size = np.maximum(size - _LONGEST, 0) // 2, np.minimum(size, _LONGEST)
        one = _detail(self._tiles[first], np.maximum(shift, 0).astype(int) + skipped, size)
        other = _detail(self._tiles[second], np.maximum(-shift, 0).astype(int) + skipped, size)
        slack = size.min() // 4
        return float(match_template(one, other[slack:-slack, slack:-slack]).max())


def _detail(tile: OpenedImage, start: NDArray[Any], size: NDArray[Any]) -> NDArray[Any]:
    """A window of a tile's middle plane, without its noise and its uneven light."""
    from skimage.filters import difference_of_gaussians

    window = {name: slice(at, at + n) for name, at, n in zip("YX", start, size, strict=True)}
    window["C"] = slice(_MOST_CHANNELS)
    index = tuple(window.get(name, length // 2) for name, length in tile._lengths.items())
    pixels = np.nan_to_num(np.asarray(tile._levels[0][index], np.float64))
    if "C" in (kept := [name for name in tile._lengths if name in window]):
        pixels = pixels.sum(kept.index("C"))
    return np.asarray(difference_of_gaussians(pixels, 1, 3))
