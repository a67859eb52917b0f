"""The typical size of an image's objects, from a few windows on it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import filters

from napari_ddm.estimation.class_means import otsu_means
from napari_ddm.estimation.not_data import margin_value
from napari_ddm.estimation.shot_noise import NoiseModel
from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.objects import splitting
from napari_ddm.objects.contrast import (
    BRIGHTEST,
    MORE_THAN_NOISE,
    are_objects,
    with_contrasts,
    with_size,
)
from napari_ddm.objects.gaussian import gaussian
from napari_ddm.objects.local_means import (
    ObjectScale,
    heights,
    relative_contrast,
    smoothed,
)
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry

_SMALLEST = 4.0  # pixels across, that are ever estimated
_FIRST_SIZE = 1 / 6  # of a window's width
_ROUNDS, _FEWEST_FOR_A_SLOPE = 2, 64
_MEASURED_PIXELS = 2**19  # windows are taken until they have so many; more steady the size
_WIDEST_DEBRIS = 3  # times the objects' diameter
# Objects are patches of larger ones if those are so many times as wide, and ellipses, and solid.
_PATCHES, _ELLIPTIC, _SOLID = (1.7, 8), 0.93, 0.7
_OF_WHOLE = 0.35  # of the contrast, at which such an ellipse's outline lies
_BEYOND_NOISE = 10  # standard deviations, for a defect


def first_scale(
    windows: Sequence[NDArray[Any]], geometry: Geometry, noise: NoiseModel, sign: int
) -> ObjectScale:
    """The starting scale of an estimate: a size larger than any object's, and no contrast yet."""
    fills = (margin_value(geometry.as_planes(window)) for window in windows)
    fill = next((value for value in fills if value is not None), None)
    some = np.concatenate([each.ravel()[:: each.size // 2**16 | 1] for each in windows])
    if not np.isfinite(some).all():
        raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
    data = some[some != fill] if (some != fill).any() else some
    low, high = np.quantile(sign * data.astype(float), (0.01, 0.999))
    top = 2 * high - low + _BEYOND_NOISE * math.sqrt(noise.base)
    widths = np.sort(np.multiply(windows[0].shape, geometry.spacing))[-2]
    size = max(_FIRST_SIZE * float(widths), _SMALLEST)
    return ObjectScale(size, geometry.spacing, 0.0, noise, sign, fill, float(top))


def typical_size(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> tuple[float, float | None]:
    """Estimate the objects' median diameter; and that of their parts, if they seem to have any."""
    busiest = sorted(windows, key=lambda window: -heights(window, scale).std())
    chosen = busiest[: -(-_MEASURED_PIXELS // windows[0].size)]
    level = [_without_slope(window, scale.fill) for window in chosen]
    usual, brightest = with_contrasts(level, scale)
    size = _first_size(level, usual)
    if brightest.contrast > BRIGHTEST * usual.contrast:
        large = _first_size(level, brightest)
        at_size = with_contrasts(chosen, replace(scale, size=size))
        if large > _WIDEST_DEBRIS * size or not are_objects(chosen, *at_size):
            size = large
    for _ in range(_ROUNDS):
        own = with_size(chosen, scale, size)
        pixels = np.concatenate([_object_pixels(window, own) for window in chosen])
        if pixels.size:
            size = max(_diameter(float(np.median(pixels)), own, chosen[0].shape), _SMALLEST)
    whole = _whole_size(level, own)
    return (whole, own.size) if whole else (size, None)


def _whole_size(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> float | None:
    """The diameter of the smooth, solid ellipses of which objects of this size are patches, if any.

    Nucleoli and chromatin can pass for the objects, in a sharp image of a few large nuclei.
    """
    found, foreground = [], 0
    for window in windows:
        smooth, has_data = smoothed(window, scale)
        if not has_data.any():
            continue
        low, high = otsu_means(smooth[has_data][:: smooth.size // 2**14 | 1].astype(float))
        bright = has_data & (smooth > low + _OF_WHOLE * (high - low))
        parts = ndimage.label(splitting.filled(bright, math.inf))[0]
        is_patch = heights(window, scale) > scale.contrast / 2
        foreground += int(is_patch.sum())
        pixels = np.bincount(parts.ravel())[1:] * math.prod(scale.cell)
        ratios = np.array([_diameter(n, scale, window.shape) for n in pixels]) / scale.size
        for number in np.flatnonzero((ratios > _PATCHES[0]) & (ratios < _PATCHES[1])):
            places = np.array(np.nonzero(own := parts == number + 1))
            is_round = places.shape[1] > _ELLIPTIC * splitting.ellipse_pixels(np.cov(places))
            if is_round and bright[own].sum() > _SOLID * places.shape[1]:
                found.append((ratios[number] * scale.size, is_patch[own].sum()))
    sizes, cells = np.reshape(found, (-1, 2)).T
    return float(np.median(sizes)) if cells.sum() > _SOLID * foreground else None


def _without_slope(window: NDArray[Any], fill: float | None) -> NDArray[Any]:
    """Subtract a patch's linear trend, or at the first, large size haze passes for an object."""
    level, is_data = window.astype(np.float32), window != fill
    for axis in np.flatnonzero(np.greater(window.shape, _FEWEST_FOR_A_SLOPE)):
        lines, kept = level.swapaxes(axis, -1), is_data.swapaxes(axis, -1)
        half = lines.shape[-1] // 2
        rises = (lines[..., -half:] - lines[..., :half])[kept[..., -half:] & kept[..., :half]]
        if rises.size:
            slope = np.median(rises[:: rises.size // 2**14 | 1]) / (lines.shape[-1] - half)
            lines -= kept * slope * np.arange(lines.shape[-1], dtype=np.float32)
    return level


def _first_size(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> float:
    """Guess the diameter from the largest discs that fit into what Otsu's threshold finds."""
    radii = []
    for window in windows if scale.clarity > MORE_THAN_NOISE else ():
        image = Box.of_shape(window.shape)
        relative = relative_contrast(lambda box, own=window: own[box.slices], image, image, scale)  # type: ignore[misc]
        smooth = _denoised(relative, scale, 0)
        if np.ptp(smooth) and (mask := smooth > filters.threshold_otsu(smooth)).any():
            mask = splitting.filled(mask, splitting.typical_pixels(scale, window.shape))
            distance = splitting.distances(mask, scale.spacing, 3 * scale.size)
            distance = gaussian(distance, np.divide(1, scale.spacing), 4)
            radii.append(distance[mask & (ndimage.maximum_filter(distance, 5) == distance)])
    if not (found := np.sort(np.concatenate([[], *radii]))).size:
        return max(scale.size / 4, _SMALLEST)
    weights = np.cumsum(found)
    return max(2.3 * float(found[np.searchsorted(weights, weights[-1] / 2)]), _SMALLEST)


def _denoised(relative: NDArray[np.uint8], scale: ObjectScale, diameters: float) -> NDArray[Any]:
    """Denoise the relative contrast by a blur, as total variation would take longer."""
    against_noise = min(1.5 * math.sqrt(scale.noise.base) / scale.contrast, scale.size / 6)
    widths = np.divide(max(1, diameters * scale.size, against_noise), scale.spacing)
    return gaussian(relative, widths, 4)


def _object_pixels(window: NDArray[Any], scale: ObjectScale) -> NDArray[Any]:
    image, typical = Box.of_shape(window.shape), splitting.typical_pixels(scale, window.shape)
    relative = relative_contrast(lambda box: window[box.slices], image, image, scale)
    mask = _denoised(relative, scale, 1 / 16) > ZERO + UNIT / 2
    pixels = np.bincount(splitting.separated(mask, relative, scale, typical).ravel())[1:]
    return np.asarray(pixels[pixels > splitting.SPECK * typical])


def _diameter(pixels: float, scale: ObjectScale, shape: tuple[int, ...]) -> float:
    """The diameter of an object of so many pixels: the inverse of `typical_pixels`."""
    measure = pixels * math.prod(scale.spacing)
    if len(shape) == 2:
        return math.sqrt(4 / math.pi * measure)
    depth = float(np.multiply(shape, scale.spacing).min())
    return max(math.cbrt(6 / math.pi * measure), math.sqrt(4 / math.pi * measure / depth))
