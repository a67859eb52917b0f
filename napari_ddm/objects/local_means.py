"""The means of background and objects, as they vary in space, and the image in their terms.

Every filter here has a finite reach, on a grid of cells that starts at the image's corner. So a
pixel's value is the same whichever piece of the image is read for it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.shot_noise import NoiseModel
from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.operators.outliers import clip_narrow_peaks
from napari_ddm.tiling.boxes import Box, Reach

Field: TypeAlias = NDArray[np.float32]
Reader: TypeAlias = Callable[[Box], NDArray[Any]]


# Lengths are in typical diameters. These numbers were chosen on labelled nuclei, where scores
# change little within a third of any of them.
_CELL = 0.2
_BLURS = {"first": 0.1, "envelope": 0.5, "peak": 0.25, "dark": 0.7, "bright": 0.3}
_WINDOWS = {"envelope": 3.0, "peak": 1.0, "guard": 1.0}
_TRUNCATE = 2.5  # standard deviations
# A cell belongs to an object if its height is above all of these three.
_OF_PEAK = 0.4  # times the nearest peak
_OF_TYPICAL = 0.18  # times the typical contrast
_SIGNIFICANT = 6  # times the noise
_PHOTONS = 8  # more than that in a cell, as few photons come in bunches by chance
_RIM = 0.8  # objects fade towards their rim, so its level is this share of their inside's
_SLAB_PIXELS = 2**20  # that are converted at once


@dataclass(frozen=True)
class ObjectScale:
    """The size, contrast and noise of one channel's objects."""

    size: float  # their typical diameter, in the finest pixels
    spacing: tuple[float, ...]  # relative to that pixel
    contrast: float  # their typical height above the background
    noise: NoiseModel  # as white noise that would be as strong on a coarse scale
    sign: int = 1  # -1 for dark objects
    fill: float | None = None  # the value of margins without data
    top: float = math.inf  # of sign · image, above which a lone pixel is a defect

    def pixels(self, diameters: float) -> tuple[float, ...]:
        """Convert a length in typical diameters to pixels along each axis."""
        return tuple(diameters * self.size / step for step in self.spacing)

    @cached_property
    def cell(self) -> tuple[int, ...]:
        return tuple(max(round(length), 1) for length in self.pixels(_CELL))

    @cached_property
    def reach(self) -> Reach:
        """How far `relative_contrast` reads around a box, in cells."""
        blurs = (np.floor(_TRUNCATE * self._cells(each) + 0.5) for each in _BLURS.values())
        windows = (self.window(name) // 2 for name in ("envelope", *_WINDOWS))
        cells = tuple((np.sum([*blurs, *windows], 0) + 3).astype(int).tolist())
        return Reach(cells, cells)

    def blurred(self, field: NDArray[Any], name: str) -> Field:
        widths = self._cells(_BLURS[name])
        return np.asarray(ndimage.gaussian_filter(field, widths, output="f4", truncate=_TRUNCATE))

    def widened(self, field: NDArray[Any], name: str) -> NDArray[Any]:
        return np.asarray(ndimage.maximum_filter(field, self.window(name)))

    def chance(self, level: Any) -> Any:
        """The significance threshold for a cell's height above `level`, after the first blur."""
        variance = self.noise.variance(np.maximum(self.sign * level, self.noise.level))
        rare_photons = _PHOTONS * self.noise.gain * self._noise_left**2
        return _SIGNIFICANT * self._noise_left * np.sqrt(variance) + rare_photons

    @property
    def clarity(self) -> float:
        """The objects' contrast, as a multiple of the most that noise alone can give."""
        return self.contrast / max(float(self.chance(self.sign * self.noise.level)), 1e-30)

    @cached_property
    def _noise_left(self) -> float:
        """The factor by which binning and the first blur scale white noise's standard deviation."""
        point = np.zeros((9,) * len(self.cell))
        point.flat[point.size // 2] = 1
        return float(np.linalg.norm(self.blurred(point, "first"))) / math.sqrt(math.prod(self.cell))

    def _cells(self, diameters: float) -> NDArray[Any]:
        return np.asarray(np.divide(self.pixels(diameters), self.cell))

    def window(self, name: str) -> NDArray[Any]:
        return np.asarray(2 * (self._cells(_WINDOWS[name]) // 2) + 1, int)


def relative_contrast(read: Reader, box: Box, image: Box, scale: ObjectScale) -> NDArray[np.uint8]:
    """Normalise a box of the image: local background to `ZERO`, objects to `UNIT` above it."""
    cells = _cells_of(box, scale).grown(scale.reach) & _cells_of(image, scale)
    dark, gain = _local_levels(*binned(read, cells, image, scale), scale)
    relative = np.empty(box.shape, np.uint8)
    for slab in _slabs(box, 1):
        pixels = read(slab)
        values = np.multiply(pixels, scale.sign, dtype=np.float32)
        values -= _interpolated(dark, cells, slab, scale)
        values *= _interpolated(UNIT * gain, cells, slab, scale)
        if scale.fill is not None:
            values[pixels == scale.fill] = 0
        if not np.isfinite(values).all():
            raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
        relative[slab.within(box)] = np.clip(values + (ZERO + 0.5), 0, 255)
    return relative


def heights(read: Reader, image: Box, scale: ObjectScale) -> Field:
    """The smoothed, binned image less its background envelope; 0 in bins without data."""
    means, has_data = binned(read, _cells_of(image, scale), image, scale)
    smooth = _average(means, has_data, scale, "first")
    return np.asarray((smooth - _envelope(smooth, has_data, scale)) * has_data)


def binned(read: Reader, cells: Box, image: Box, scale: ObjectScale) -> tuple[Field, NDArray[Any]]:
    """Bin the image into cell means, signed so objects are bright; and mask cells with data."""
    corners = (tuple(np.multiply(end, scale.cell).tolist()) for end in (cells.start, cells.stop))
    whole, sums, counts = Box(*corners) & image, [], []
    for slab in _slabs(whole, scale.cell[0]):
        pixels = read(slab)
        values = np.multiply(pixels, scale.sign, dtype=np.float32)
        clip_narrow_peaks(values, scale.top)  # or a hot pixel passes for a nearby object's peak
        is_data = (
            np.broadcast_to(np.True_, slab.shape) if scale.fill is None else pixels != scale.fill
        )
        sums.append(_cell_sums(values if scale.fill is None else values * is_data, scale.cell))
        counts.append(_cell_sums(is_data, scale.cell))
    total, count = np.concatenate(sums), np.concatenate(counts)
    return np.divide(total, np.maximum(count, 1), dtype=np.float32), count > 0


def _local_levels(means: Field, has_data: NDArray[Any], scale: ObjectScale) -> tuple[Field, Field]:
    """Estimate the local background, and 1 ÷ the objects' contrast to it: 0 far from any object."""
    smooth = _average(means, has_data, scale, "first")
    envelope = _envelope(smooth, has_data, scale)
    height = (smooth - envelope) * has_data
    peak = scale.blurred(scale.widened(height, "peak"), "peak")
    chance = scale.chance(envelope)
    least = np.maximum(_OF_TYPICAL * scale.contrast, chance)
    is_object = height > np.maximum(_OF_PEAK * peak, least)
    is_background = has_data & ~scale.widened(is_object, "guard")
    dark = envelope + _average(height, is_background, scale, "dark", prior=0.02)

    height = smooth - dark
    is_object &= height > chance  # the envelope lay below the background's mean
    share = scale.blurred(is_object, "bright")
    own = scale.blurred(height * is_object, "bright") / np.maximum(share, 1e-6)
    # Halfway to the typical contrast, which steadies the rims of very bright and very dim ones.
    return dark, (share > 0) / np.maximum(_RIM * np.sqrt(np.abs(own) * scale.contrast), least)


def _envelope(smooth: Field, has_data: NDArray[Any], scale: ObjectScale) -> Field:
    """Estimate the background as the binned image's lower envelope, into which no object fits.

    Its window may stick out of the image along one axis, so that it follows a slope to the border.
    """
    depths, opened = np.where(has_data, -smooth, -np.inf), []
    for axis, window in enumerate(scale.window("envelope")):
        pads = [(window // 2 * (each == axis),) * 2 for each in range(smooth.ndim)]
        eroded = -scale.widened(np.pad(depths, pads, constant_values=-np.inf), "envelope")
        eroded[~np.pad(has_data, pads, "edge")] = -np.inf
        inner = tuple(slice(pad, pad + n) for (pad, _), n in zip(pads, smooth.shape, strict=True))
        opened.append(scale.widened(eroded, "envelope")[inner])
    return _average(np.where(has_data, np.max(opened, 0), 0), has_data, scale, "envelope")


def _average(
    field: Field, where: NDArray[Any], scale: ObjectScale, name: str, prior: float = 1e-12
) -> Field:
    """Average a field over the nearby cells in `where`. Far from any, it tends to 0."""
    return np.asarray(scale.blurred(field * where, name) / (scale.blurred(where, name) + prior))


def _cells_of(box: Box, scale: ObjectScale) -> Box:
    start = np.floor_divide(box.start, scale.cell)
    stop = -np.floor_divide(box.stop, np.negative(scale.cell))
    return Box(tuple(start.tolist()), tuple(stop.tolist()))


def _slabs(box: Box, multiple: int) -> list[Box]:
    thickness = multiple * max(_SLAB_PIXELS * box.shape[0] // box.size // multiple, 1)
    rest = [slice(None)] * (len(box.shape) - 1)
    starts = range(0, box.shape[0], thickness)
    return [box.part((slice(at, at + thickness), *rest)) for at in starts]


def _cell_sums(values: NDArray[Any], cell: tuple[int, ...]) -> Field:
    """Sum the pixels of each cell. Unlike in NumPy's sums, the order is the same at any shape."""
    for axis, length in enumerate(cell):
        lines = values.swapaxes(0, axis)
        total = lines[::length].astype(np.float32)
        for part in (lines[start::length] for start in range(1, length)):
            total[: len(part)] += part
        values = total.swapaxes(0, axis)
    return values


def _interpolated(field: Field, cells: Box, box: Box, scale: ObjectScale) -> Field:
    """Interpolate cells linearly onto a box. The costly last axis goes while others are short."""
    axes = zip(box.start, box.stop, scale.cell, cells.start, cells.stop, strict=True)
    places = [
        np.clip((np.arange(start, stop) + 0.5) / length - 0.5, first, last - 1)
        for start, stop, length, first, last in axes
    ]
    near = Box(tuple(int(p[0]) for p in places), tuple(int(p[-1]) + 2 for p in places)) & cells
    field = field[near.within(cells)]
    for axis in reversed(range(field.ndim)):
        share, below = np.modf(places[axis])
        index = below.astype(np.intp) - near.start[axis]
        low, high = field.take(index, axis), field.take(index + 1, axis, mode="clip")
        high -= low
        high *= share.astype(np.float32).reshape(-1, *[1] * (field.ndim - 1 - axis))
        field = np.add(low, high, out=low)
    return field
