"""The means of background and objects, as they vary in space, and the image in their terms.

Every filter here has a finite reach, on a grid of cells that starts at the image's corner. So a
pixel's value is the same whichever piece of the image is read for it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.shot_noise import NoiseModel
from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.objects.cells import Cell, Field, Reader, binned, cells_of, interpolated, slabs
from napari_ddm.operators.outliers import clip_narrow_peaks
from napari_ddm.tiling.boxes import Box, Reach

# Lengths are in typical diameters. `python -m benchmarks.refit_objects` refits these numbers.
_CELL = 0.2
_BLURS = {"first": 0.1, "envelope": 0.5, "dark": 0.7, "edge": 0.3}
_WINDOWS = {"envelope": 3.0, "peak": 1.0, "guard": 1.0, "body": 0.6, "clear": 1.4}
_TRUNCATE = 2.5  # standard deviations
_STEPS = 4  # cells, over which a peak is the own peak of those below it

# A cell belongs to an object if its height is above all of these three.
_OF_PEAK = 0.25  # times its own peak
_OF_TYPICAL = 0.18  # times the typical contrast, which keeps cytoplasm and fibres out
_SIGNIFICANT = 6  # times the noise
_PHOTONS = 8  # more than that in a cell, as few photons come in bunches by chance

# An object is clear if it has a sharp edge and a solid body. Then it may be far dimmer.
_SHARP = 0.32  # of its peak, by which its edge rises in a cell
_SOLID = 0.7  # of its peak, that is as wide as the window "body"
_CLEAR_OF_NOISE = 1.5  # times the least significant height, as noise looks sharp too
_OF_TYPICAL_IF_CLEAR = 0.015
_FOOT = 0.2  # of its peak, below which a slope is no part of the edge

_RIM = 0.83  # objects fade towards their rim, so its level is this share of their mean
# A level is drawn towards the typical one by this power of their ratio, within that range. This
# keeps faint clutter small, and the dimmer parts of a very bright nucleus inside it.
_PULL, _PULLED = 0.45, (0.3, 1.7)
_ABOVE_BODY = 4  # times the body's height, beyond which a peak is a speck on the object
_GATE = 1.2  # times the least height, from which a peak has a level of its own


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
    are_spots: bool = False  # they are no larger than the microscope's blur
    only_clear: bool = False  # the typical contrast is that of a mottled background

    def pixels(self, diameters: float) -> tuple[float, ...]:
        """Convert a length in typical diameters to pixels along each axis."""
        return tuple(diameters * self.size / step for step in self.spacing)

    def cells(self, diameters: float) -> NDArray[Any]:
        """Convert a length in typical diameters to cells along each axis."""
        return np.asarray(np.divide(self.pixels(diameters), self.cell))

    @cached_property
    def cell(self) -> Cell:
        return tuple(max(round(length), 1) for length in self.pixels(_CELL))

    @cached_property
    def reach(self) -> Reach:
        """How far `relative_contrast` reads around a box, in cells."""
        widths = (self.cells(_BLURS[name]) for name in ("edge", *_BLURS))
        blurs = (np.floor(_TRUNCATE * each + 0.5) for each in widths)
        windows = (
            self.window(name) // 2 for name in ("envelope", "envelope", "guard", "clear", "clear")
        )
        cells = tuple((np.sum([*blurs, *windows], 0) + _STEPS + 7).astype(int).tolist())
        return Reach(cells, cells)

    def blurred(self, field: NDArray[Any], name: str) -> Field:
        widths = self.cells(_BLURS[name])
        return np.asarray(ndimage.gaussian_filter(field, widths, output="f4", truncate=_TRUNCATE))

    def widened(self, field: NDArray[Any], name: str) -> NDArray[Any]:
        return np.asarray(ndimage.maximum_filter(field, self.window(name)))

    def window(self, name: str) -> NDArray[Any]:
        lengths = np.asarray(2 * (self.cells(_WINDOWS[name]) // 2) + 1, int)
        if name == "body":
            lengths[:-2] = 1  # the corners of a cube would stick out of a ball
        return lengths

    def variance(self, level: Any) -> Any:
        """The noise's variance in a pixel, where sign · image is at this level."""
        return self.noise.variance(np.maximum(self.sign * level, self.noise.level))

    def chance(self, level: Any) -> Any:
        """The significance threshold for a cell's height above `level`, after the first blur."""
        rare_photons = _PHOTONS * self.noise.gain * self._noise_left**2
        return _SIGNIFICANT * self._noise_left * np.sqrt(self.variance(level)) + rare_photons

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


def relative_contrast(read: Reader, box: Box, image: Box, scale: ObjectScale) -> NDArray[np.uint8]:
    """Normalise a box of the image: local background to `ZERO`, objects to `UNIT` above it."""
    cells = cells_of(box, scale.cell).grown(scale.reach) & cells_of(image, scale.cell)
    dark, gain = _local_levels(*_smoothed(read, cells, image, scale), scale)
    gain *= UNIT
    relative = np.empty(box.shape, np.uint8)
    for slab in slabs(box):
        pixels = read(slab)
        values = np.multiply(pixels, scale.sign, dtype=np.float32)
        values -= interpolated(dark, cells, slab, scale.cell)
        values *= interpolated(gain, cells, slab, scale.cell)
        if scale.fill is not None:
            values[pixels == scale.fill] = 0
        relative[slab.within(box)] = np.clip(values + (ZERO + 0.5), 1, 255)
    return relative


def smoothed(window: NDArray[Any], scale: ObjectScale) -> tuple[Field, NDArray[np.bool_]]:
    """Bin and blur a patch, signed so that objects are bright; and mark the cells with data."""
    image = Box.of_shape(window.shape)
    return _smoothed(lambda box: window[box.slices], cells_of(image, scale.cell), image, scale)


def heights(window: NDArray[Any], scale: ObjectScale) -> Field:
    """A smoothed, binned patch less its background envelope; 0 in cells without data."""
    smooth, has_data = smoothed(window, scale)
    return np.asarray((smooth - _envelope(smooth, has_data, scale)) * has_data)


def own_peak(height: Field, tops: Field, steps: int = _STEPS) -> Field:
    """For each cell, the greatest of the `tops` that a short path reaches without going down."""
    tops, ways = tops.copy(), []
    for axis in range(height.ndim):
        own, level = tops.swapaxes(0, axis), height.swapaxes(0, axis)
        ways.append((own, level[1:] >= level[:-1], level[:-1] >= level[1:]))
    for own, rises, falls in ways * steps:
        ahead, behind = own[1:] * rises, own[:-1] * falls
        np.maximum(own[:-1], ahead, out=own[:-1])
        np.maximum(own[1:], behind, out=own[1:])
    return tops


def _smoothed(
    read: Reader, cells: Box, image: Box, scale: ObjectScale
) -> tuple[Field, NDArray[np.bool_]]:
    def signed(pixels: NDArray[Any]) -> Field:
        values: Field = np.multiply(pixels, scale.sign, dtype=np.float32)
        clip_narrow_peaks(values, scale.top)  # or a hot pixel passes for a nearby object's peak
        return values

    means, has_data = binned(read, cells, image, scale.cell, scale.fill, signed)
    return _average(means, has_data, scale, "first"), has_data


def _local_levels(smooth: Field, has_data: NDArray[Any], scale: ObjectScale) -> tuple[Field, Field]:
    """Estimate the local background, and 1 ÷ each object's own contrast: 0 far from any object."""
    envelope = _envelope(smooth, has_data, scale)
    height = (smooth - envelope) * has_data
    chance, peak = scale.chance(envelope), own_peak(height, height)
    body = own_peak(height, ndimage.grey_opening(height, scale.window("body")))
    is_clear = (_sharpness(height, peak, scale) > _SHARP) & (
        body > _SOLID ** (height.ndim / 2) * peak
    )
    # A piece of a fibre is clear in a few cells only. But so is a ball, in its end planes.
    is_clear = ndimage.grey_opening(is_clear, scale.window("clear" if height.ndim == 2 else "body"))
    is_clear &= peak > _CLEAR_OF_NOISE * chance
    shares = (2, 1e3) if scale.only_clear else (_OF_TYPICAL_IF_CLEAR, _OF_TYPICAL)
    least = np.maximum(
        np.where(is_clear, *(np.float32(scale.contrast * each) for each in shares)), chance
    )
    is_object = height > np.maximum(_OF_PEAK * peak, least)
    is_background = has_data & ~scale.widened(is_object, "guard")
    lift = _average(height, is_background, scale, "dark", prior=0.02)

    is_object &= height - lift > chance  # the envelope lay below the background's mean
    own = np.minimum(peak, _ABOVE_BODY * body) - lift
    # The outline lies at half the level, which follows the mean, as the peak may be a patch.
    level = (
        _RIM * own * _average(height / np.maximum(peak, 1e-30), is_object, scale, "edge").clip(0.3)
    )
    level /= (own / scale.contrast).clip(*_PULLED) ** _PULL
    level = np.where(own > _GATE * least, level, 2 * least)
    is_near = scale.blurred(is_object, "edge") > 0
    return envelope + lift, np.divide(is_near, np.maximum(level, 1e-30), dtype=np.float32)


def _sharpness(height: Field, peak: Field, scale: ObjectScale) -> Field:
    """The share of its own peak by which the nearest edge rises in a cell."""
    steps = scale.cells(_CELL).tolist()
    rises = (n * ndimage.correlate1d(height, [-0.5, 0, 0.5], axis) for axis, n in enumerate(steps))
    slope = np.sqrt(sum(each**2 for each in rises))
    slope = np.minimum(slope, peak) / np.maximum(peak, 1e-30) * (height > _FOOT * peak)
    return _average(slope, slope, scale, "edge")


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
