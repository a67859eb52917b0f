"""The mean intensities of a dark and a bright class of pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_BEYOND_CHANCE = 8  # standard deviations of a patch's mean
# The `edge_ratio` above which classes have an edge. Shading gives 1, and smooth random mottle 1.3.
EDGED, CLEARLY_EDGED = 2.0, 3.5
_MEDIAN_OVER_QUINTILE = 1.76  # of the slopes of a Gaussian random field
_BLURS_ACROSS, _WIDEST_BLUR = (
    6,
    4,
)  # in a region's width; and in pixels, beyond which they are binned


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
    if not 0 < is_bright.sum() < is_bright.size:
        return False
    bright, dark = (pixels.mean(where=mask, dtype=float) for mask in (is_bright, ~is_bright))
    return bool((bright - dark) * _width(is_bright) ** (pixels.ndim / 2) > _BEYOND_CHANCE * noise)


def _width(is_bright: NDArray[np.bool_]) -> float:
    """The usual width of the rarer class's regions, from its size and its border's."""
    count, axes = int(is_bright.sum()), range(is_bright.ndim)
    border = sum(np.count_nonzero(np.diff(is_bright, axis=axis)) for axis in axes)
    return float(2 * is_bright.ndim * min(count, is_bright.size - count) / border)


def have_an_edge(pixels: NDArray[Any], is_bright: NDArray[np.bool_]) -> bool:
    """Whether two classes meet at an edge, unlike the halves of a shaded or a mottled field."""
    masks = is_bright, ~is_bright
    bright, dark = (pixels.mean(where=mask, dtype=float) for mask in masks)
    if bright - dark > _BEYOND_CHANCE * min(pixels.std(where=mask, dtype=float) for mask in masks):
        return True
    blur = max(_width(is_bright) / _BLURS_ACROSS, 1)
    step = int(blur / _WIDEST_BLUR) + 1
    some = tuple(slice(None, None, step) for _ in pixels.shape)
    smooth = ndimage.uniform_filter(pixels.astype(float), step)[some]
    smooth = ndimage.gaussian_filter(smooth, blur / step)
    return edge_ratio(smooth, smooth > (bright + dark) / 2, np.ones(pixels.ndim), np.True_) > EDGED


def edge_ratio(
    smooth: NDArray[Any], is_bright: NDArray[np.bool_], steps: Any, is_data: Any
) -> float:
    """How many times steeper an image is on its classes' border than in the flatter class; or 0."""
    rises = (ndimage.correlate1d(smooth, [-1, 0, 1], axis) / n for axis, n in enumerate(steps))
    slope, is_border = np.sqrt(sum(each**2 for each in rises)), np.zeros(smooth.shape, bool)
    for axis in range(smooth.ndim):
        own, marks = is_bright.swapaxes(0, axis), is_border.swapaxes(0, axis)
        marks[1:] |= (differs := own[1:] != own[:-1])
        marks[:-1] |= differs
    classes = [slope[own & is_data] for own in (is_border, is_bright, ~is_bright)]
    if not all(each.size for each in classes[:2]):
        return 0.0
    # A low quantile finds the flat parts between crowded objects.
    inner = (_MEDIAN_OVER_QUINTILE * np.quantile(c, 0.2) if c.size else 0 for c in classes[1:])
    edge = float(np.median(classes[0]))
    return edge / max(float(min(inner)), 1e-6 * edge, 1e-300)


def means_without_objects(pixels: NDArray[Any]) -> tuple[float, float]:
    """Dark and bright class means that put all of these pixels in the dark class."""
    dark = float(pixels.mean(dtype=float))
    return dark, dark + (3 * (float(pixels.max()) - dark) or max(abs(dark), 1))
