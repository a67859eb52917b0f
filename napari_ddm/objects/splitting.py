"""From a foreground to separate objects: filling holes, and cutting at necks and dark seams."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import measure, segmentation

from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.objects.local_means import ObjectScale

Labels: TypeAlias = NDArray[np.int32]

SPECK, _HOLE = 0.1, 0.3  # of the typical object's pixels: anything smaller
# These four are in typical diameters.
_DISTANCE_BLUR = 1 / 16  # of the distance from the background
_IMAGE_BLUR = 0.12  # of the relative contrast
_SEAMS = 0.25  # how much an object's contrast adds to the distance
_NECK = 0.03  # the least depth of a neck between two objects
_ENOUGH_PIXELS = 24  # across an object, for finding its necks


def typical_pixels(scale: ObjectScale, shape: tuple[int, ...]) -> float:
    """A typical object's pixel count: a disc, a ball, or as much as a thin stack can hold."""
    lengths = scale.pixels(1)
    if len(shape) == 2:
        return math.pi / 4 * math.prod(lengths)
    return math.prod(lengths) * min(math.pi / 6, math.pi / 4 * min(np.divide(shape, lengths)))


def filled(foreground: NDArray[np.bool_], typical: float) -> NDArray[np.bool_]:
    """Fill a foreground's small holes, such as nucleoli. Larger ones lie between objects."""
    holes, _ = ndimage.label(~foreground)
    is_kept = np.bincount(holes.ravel()) < _HOLE * typical
    for axis in np.flatnonzero(np.greater(holes.shape, 2)):
        is_kept[holes.take([0, -1], axis)] = False
    is_kept[0] = True
    return np.asarray(is_kept[holes])


def separated(
    foreground: NDArray[np.bool_], relative: NDArray[np.uint8], scale: ObjectScale, typical: float
) -> Labels:
    """Label objects by a watershed of the distance from the background plus relative contrast."""
    strides = tuple(max(int(length / _ENOUGH_PIXELS), 1) for length in scale.pixels(1))
    some = tuple(slice(None, None, stride) for stride in strides)
    mask, spacing = foreground[some], np.multiply(scale.spacing, strides)
    if not mask.any() or mask.all():
        return np.asarray(ndimage.label(foreground)[0])

    def blurred(field: NDArray[Any], diameters: float) -> NDArray[np.float32]:
        widths = diameters * scale.size / spacing
        return np.asarray(ndimage.gaussian_filter(field, widths, output="f4"))

    landscape = blurred(ndimage.distance_transform_edt(mask, spacing), _DISTANCE_BLUR) / scale.size
    landscape += _SEAMS / UNIT * blurred(relative[some], _IMAGE_BLUR)
    landscape += _SEAMS / UNIT * (255 - ZERO)  # so that it is above 0 throughout
    landscape *= mask
    peaks = mask & (ndimage.maximum_filter(landscape, 3) == landscape)
    basins = segmentation.watershed(-landscape, ndimage.label(peaks)[0], mask=mask)
    basins = _merge(basins, landscape, peaks, SPECK * typical / math.prod(strides))
    if max(strides) > 1:  # rims that fell between the pixels go to the nearest basin
        basins = np.where(mask, basins, ndimage.maximum_filter(basins, 3))
        nearest = (np.arange(n) // step for n, step in zip(foreground.shape, strides, strict=True))
        basins = basins[np.ix_(*nearest)]
    # Parts of the foreground that no basin has reached are objects too.
    return np.asarray(measure.label((basins + 1) * foreground, connectivity=1), np.int32)


def _merge(basins: Labels, landscape: NDArray[Any], peaks: NDArray[Any], speck: float) -> Labels:
    """Merge watershed basins that are tiny, or that no clear neck separates from a neighbour."""
    count = int(basins.max()) + 1
    tops = np.zeros(count)
    tops[basins[peaks]] = landscape[peaks]
    top, pixels = tops.tolist(), np.bincount(basins.ravel(), minlength=count).tolist()
    parents = list(range(count))

    def root(basin: int) -> int:
        while parents[basin] != basin:
            parents[basin] = parents[parents[basin]]
            basin = parents[basin]
        return basin

    for one, other, height in _passes(basins, landscape, count):
        lower, higher = sorted((root(one), root(other)), key=top.__getitem__)
        is_speck = min(pixels[lower], pixels[higher]) < speck
        if lower != higher and (top[lower] - height < _NECK or is_speck):
            parents[lower] = higher
            pixels[higher] += pixels[lower]
    return np.array(list(map(root, range(count))), np.int32)[basins]


def _passes(basins: Labels, landscape: NDArray[Any], count: int) -> list[tuple[int, int, float]]:
    """The saddle (highest border point) of each two touching watershed basins, highest first."""
    pairs, heights = [], []
    for axis in range(basins.ndim):
        own, level = basins.swapaxes(0, axis), landscape.swapaxes(0, axis)
        touch = (own[1:] != own[:-1]) & (own[1:] > 0) & (own[:-1] > 0)
        ends = np.sort([own[1:][touch], own[:-1][touch]], axis=0).astype(np.int64)
        pairs.append(ends[0] * count + ends[1])
        heights.append(np.minimum(level[1:][touch], level[:-1][touch]))
    pair, height = np.concatenate(pairs), np.concatenate(heights)
    order = np.argsort(-height, kind="stable")
    order = order[np.sort(np.unique(pair[order], return_index=True)[1])]
    columns = (*np.divmod(pair[order], count), height[order])
    return list(zip(*(each.tolist() for each in columns), strict=True))
