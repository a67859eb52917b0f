"""The typical contrast of an image's objects, which neither debris nor clutter may decide."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.class_means import CLEARLY_EDGED, edge_ratio
from napari_ddm.objects.local_means import (
    ObjectScale,
    heights,
    own_peak,
)

_CLEAR_PEAK = 4  # times the least significant height
_DEBRIS = 0.02  # the share of such peaks, and at least one, that may be far brighter than objects
BRIGHTEST = 3  # times the usual contrast, from which it matters whether they are debris
_OF_PEAK = 0.8  # an object's contrast, as a share of its peak
MORE_THAN_NOISE = 1.5
_MOST_LIGHT = 10  # times the light of all objects, that debris can have


def with_size(windows: Sequence[NDArray[Any]], scale: ObjectScale, size: float) -> ObjectScale:
    """A copy of the scale with this object size, and the contrast measured on `windows` at it.

    A few peaks far above the others are debris, unless the others are no objects.
    """
    usual, brightest = with_contrasts(windows, replace(scale, size=size))
    is_moot = brightest.contrast < BRIGHTEST * usual.contrast
    return usual if is_moot or are_objects(windows, usual, brightest) else brightest


def edge_ratio_of(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> float:
    """How many times steeper the objects' edges are than the background, in the best window."""
    ratios = []
    for above in (heights(window, scale) for window in windows):
        ratios.append(edge_ratio(above, above > scale.contrast / 2, 1 / scale.cells(1), above != 0))
        if ratios[-1] > CLEARLY_EDGED:
            break
    return max(ratios)


def are_objects(
    windows: Sequence[NDArray[Any]], usual: ObjectScale, brightest: ObjectScale
) -> bool:
    """Whether what has the usual contrast is more than noise, mottle, or the brightest's fringe."""
    between, light = math.sqrt(2 * usual.contrast * brightest.contrast), np.zeros(2)
    least = max(usual.contrast / 2, usual.contrast / usual.clarity)
    for above in (heights(window, usual) for window in windows):
        is_lit, is_bright = above > least, own_peak(above, above) > between
        light += np.bincount(is_bright[is_lit], above[is_lit], 2)
    is_enough = usual.clarity > MORE_THAN_NOISE and light[1] < _MOST_LIGHT * light[0]
    return is_enough and edge_ratio_of(windows, usual) > CLEARLY_EDGED


def with_contrasts(
    windows: Sequence[NDArray[Any]], scale: ObjectScale
) -> tuple[ObjectScale, ObjectScale]:
    """The scale with the typical contrast: if the brightest few peaks are debris, and if not."""
    peaks = np.sort(np.concatenate([_peak_heights(window, scale) for window in windows]))
    # Rounding must not pass for objects, in an image that is flat.
    least = 1e-4 * max(abs(float(each.flat[0])) for each in windows) or 1e-30
    peaks = peaks if peaks.size else np.array([least])

    def typical(heights: NDArray[Any]) -> ObjectScale:
        weight = np.cumsum((heights / heights[-1]) ** 2)  # faint peaks may be clutter
        middle = float(heights[np.searchsorted(weight, weight[-1] / 2)])
        return replace(scale, contrast=max(_OF_PEAK * middle, least))

    clear = np.count_nonzero(peaks > _CLEAR_PEAK * scale.chance(scale.sign * scale.noise.level))
    debris = min(max(int(_DEBRIS * clear), 1), len(peaks) - 1)
    return typical(np.minimum(peaks, peaks[-1 - debris])), typical(peaks)


def _peak_heights(window: NDArray[Any], scale: ObjectScale) -> NDArray[Any]:
    above = heights(window, scale)
    return np.asarray(above[(above == scale.widened(above, "peak")) & (above > 0)], float)
