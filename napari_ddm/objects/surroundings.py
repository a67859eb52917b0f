"""What lies around objects: the ring that each has to itself, and its local background."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.objects.channels import Pixels
from napari_ddm.objects.sums import ObjectSums

GAP = 2  # pixels beside any object, into which its light is blurred
_LEAST_MARGIN = 6  # pixels around an object's box, where it is smaller than that itself
POINTS_ALONG = {2: 40, 3: 14}  # of a window, at most; more steady the mean, and take longer
_FEWEST_POINTS = 12  # that make a background
_CLIP = 4  # standard deviations from the median, beyond which a pixel is no background
_POINTS_AT_ONCE = 2**20


def rings(labels: NDArray[Any], width: float, steps: Sequence[float]) -> NDArray[Any]:
    """Give each free pixel within `width` of an object the label of the nearest, and others 0."""
    if not labels.any():
        return labels
    distances, nearest = ndimage.distance_transform_edt(labels == 0, steps, return_indices=True)
    # The allowance keeps a width of three pixels, say, from losing the third by rounding.
    return np.where((distances > 0) & (distances <= width * (1 + 1e-9)), labels[*nearest], 0)


def background_windows(
    objects: ObjectSums, steps: Sequence[float], shape: tuple[int, ...], diameters: float
) -> NDArray[np.int64]:
    """Each object's bounding box, grown by so many of its diameters: (object, start or stop, axis).

    The diameter is the box's middle length, which a long tail or a thin stack does not change.
    """
    diameter = np.median((objects.stops - objects.starts) * steps, axis=1, keepdims=True)
    margins = np.ceil(diameters * np.maximum(diameter, _LEAST_MARGIN * min(steps)) / steps)
    if len(shape) == 3:  # out-of-focus light lies above and below, so the object's planes serve
        margins[:, np.argmax(steps)] = 0
    windows = np.stack([objects.starts - margins, objects.stops + margins], axis=1)
    return np.asarray(windows.clip(0, shape), np.int64)


@dataclass(frozen=True)
class BackgroundTask:
    """A worker's task that finds some objects' background in each channel, or NaN if none is free.

    It is the mean of a lattice of pixels that are clear of all objects, without outliers.
    """

    windows: NDArray[np.int64]  # within the pixels that are read
    labels: Pixels
    channels: list[Pixels]
    gaps: tuple[int, ...]  # along each axis

    def __call__(self, slot: WorkerSlot) -> NDArray[np.float64]:
        is_free = ~ndimage.maximum_filter(self.labels() != 0, [2 * gap + 1 for gap in self.gaps])
        found = np.empty((len(self.windows), len(self.channels)))
        count = _POINTS_AT_ONCE // POINTS_ALONG[is_free.ndim] ** is_free.ndim
        for number, read in enumerate(self.channels):
            pixels = read()
            free = np.where(is_free, pixels, np.nan).astype(np.result_type(pixels, np.float32))
            for start in range(0, len(found), count):
                values = _on_lattices(free, self.windows[start : start + count])
                found[start : start + count, number] = _clipped_means(values, pixels.dtype)
        return found


def _on_lattices(pixels: NDArray[Any], windows: NDArray[np.int64]) -> NDArray[Any]:
    """A row for each window with its pixels on an even lattice, and NaN to fill the row."""
    lengths = windows[:, 1] - windows[:, 0]
    strides = -(-lengths // POINTS_ALONG[pixels.ndim])
    counts, places, is_inside = -(-lengths // strides), [], np.True_
    for axis in range(pixels.ndim):
        shape = [len(windows), *(-1 if n == axis else 1 for n in range(pixels.ndim))]
        nth, count = np.arange(counts[:, axis].max()), counts[:, axis, None]
        at = windows[:, 0, axis, None] + np.minimum(nth, count - 1) * strides[:, axis, None]
        places.append(at.reshape(shape))
        is_inside = is_inside & (nth < count).reshape(shape)
    return np.where(is_inside, pixels[*places], np.nan).reshape(len(windows), -1)


def _clipped_means(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[np.float64]:
    """Each row's mean without NaN and outliers. Unlike a median, it is right for few photons."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
    counts, rows = np.count_nonzero(~np.isnan(ordered), axis=1), np.arange(len(ordered))
    low, middle, high = (ordered[rows, (q * counts).astype(int)] for q in (0.16, 0.5, 0.84))
    # The narrower side, as unlabelled objects widen the other; but at least a grey level.
    spread = np.maximum(np.minimum(middle - low, high - middle), dtype.kind != "f")
    is_kept = np.abs(ordered - middle[:, None]) <= _CLIP * spread[:, None]
    totals = np.cumsum(np.where(is_kept, ordered, 0), axis=1, dtype=float)[:, -1]
    return np.where(counts >= _FEWEST_POINTS, totals / np.maximum(is_kept.sum(axis=1), 1), np.nan)
