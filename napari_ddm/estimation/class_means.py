"""The mean intensities of a dark and a bright class of pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BEYOND_CHANCE = 8  # standard deviations of a patch's mean


def otsu_means(values: NDArray[np.float64]) -> tuple[float, float]:
    """The class means at Otsu's threshold. Found without bins, they scale along with the image."""
    ordered = np.sort(values)
    low, span = float(ordered[0]), float(ordered[-1] - ordered[0])
    if not span:
        return low, low
    below, count = np.cumsum((ordered - low) / span), np.arange(1, ordered.size)
    dark, bright = below[:-1] / count, (below[-1] - below[:-1]) / count[::-1]
    best = np.argmax((bright - dark) ** 2 * count * count[::-1])
    return low + span * float(dark[best]), low + span * float(bright[best])


def are_two_classes(pixels: NDArray[Any], is_bright: NDArray[np.bool_], noise: float) -> bool:
    """Whether the bright and dark means differ by more than noise would at the regions' width."""
    if not 0 < (count := int(is_bright.sum())) < is_bright.size:
        return False
    bright, dark = (pixels.mean(where=mask, dtype=float) for mask in (is_bright, ~is_bright))
    border = sum(np.count_nonzero(np.diff(is_bright, axis=axis)) for axis in range(pixels.ndim))
    width = 2 * pixels.ndim * min(count, is_bright.size - count) / border
    return bool((bright - dark) * width ** (pixels.ndim / 2) > _BEYOND_CHANCE * noise)


def means_without_objects(pixels: NDArray[Any]) -> tuple[float, float]:
    """Dark and bright class means that put all of these pixels in the dark class."""
    dark = float(pixels.mean(dtype=float))
    return dark, dark + (3 * (float(pixels.max()) - dark) or max(abs(dark), 1))
