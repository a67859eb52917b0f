"""Brief events in a movie, such as calcium transients, which smoothing along time would flatten.

They hold too little of a movie's error for an estimate of that to protect them.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.noise_estimate import NoiseEstimate

_DURATIONS, _FLANK = (1, 2, 3), 2  # frames of an event, and those before and after it
# Pixels across the boxes in which events are sought. In smaller ones, a noisy pixel would be one.
_SIZES = 4, 8, 16
_BEYOND_CHANCE = 0.5  # standard deviations above the most that noise gives in so many boxes
_PASSING = 0.4  # the share of a change that a moving object shows in the frames beside it
_MOST_DOUBT = 2.0  # times the estimated noise, that the boxes themselves may show to be usual


def brief_event(
    frames: NDArray[Any], estimate: NoiseEstimate, pixels_in_all: int
) -> tuple[int, ...] | None:
    """The index of a flash, a dip or a sudden step that is neither noise nor motion, or None.

    The axes are T, any Z, Y and X. `pixels_in_all` counts all that are searched, with these.
    """
    least = math.sqrt(2 * math.log(pixels_in_all)) + _BEYOND_CHANCE
    noise = estimate.model.times(estimate.spectrum.coarse_excess)
    unit = math.sqrt(noise.variance(max(float(np.nanmax(frames)), noise.level)))
    if not unit:
        return None
    noise = noise.in_units(-noise.level / unit, 1 / unit)
    frames = np.asarray((frames - estimate.model.level) / unit, np.float32)
    least_variance = noise.variance(max(float(np.nanmean(frames)), 0)) / 2 + 1e-12
    stripes = estimate.stripes
    rows, columns = stripes.rows - stripes.fixed_rows, stripes.columns - stripes.fixed_columns
    for binned, box_shape in _box_means(frames):
        offsets = (rows * box_shape[-1] + columns * box_shape[-2]) / unit / unit
        for duration in _DURATIONS[: len(frames) - 1]:
            windows = _windows(len(frames), duration)
            during, around, line = (np.tensordot(each, binned, 1) for each in windows)
            variance = np.maximum(noise.variance((during + around) / 2), least_variance) + offsets
            share = np.sum((windows[0] - windows[1]) ** 2, axis=1) / np.float32(box_shape.prod())
            share = share.reshape(-1, *[1] * (frames.ndim - 1))
            deviation = np.sqrt(variance * share)
            scores = np.nan_to_num((during - around) / deviation)
            usual = np.clip(np.median(np.abs(scores.ravel()[::7])) / 0.6745, 1, _MOST_DOUBT)
            if (changes := np.abs(scores) > least * usual).any():
                is_off_the_line = (during - line) / deviation * np.sign(scores) > least * usual
                events = _unexplained_by_motion(scores, changes, duration) & is_off_the_line
                if events.any():
                    first, *box = np.unravel_index(np.abs(scores * events).argmax(), events.shape)
                    return int(first) + duration // 2, *(
                        np.add(box, 1) * box_shape[1:] // 2
                    ).tolist()
    return None


def _box_means(
    frames: NDArray[np.float32],
) -> Iterator[tuple[NDArray[np.float32], NDArray[np.intp]]]:
    """Each frame's means in ever larger boxes that overlap by half, with the boxes' shape.

    Along z, where planes lie further apart, a box is half as long.
    """
    shape, axes = np.ones(frames.ndim, np.intp), range(frames.ndim - 2, frames.ndim)
    for size in 2, *_SIZES:
        for axis in axes:
            shape[axis] *= 1 + (frames.shape[axis] > 1)
            frames = _paired(frames, axis)
        if size in _SIZES:
            yield frames, shape
        frames = frames[tuple(slice(None, None, 1 + (n in axes)) for n in range(frames.ndim))]
        axes = range(1, frames.ndim)


def _paired(array: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
    """The means of all pairs of neighbours along an axis."""
    along = np.moveaxis(array, axis, 0)
    return np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis) if len(along) > 1 else array


def _unexplained_by_motion(
    scores: NDArray[np.float32], changes: NDArray[np.bool_], duration: int
) -> NDArray[np.bool_]:
    """Mask those of the changes that no moving object explains.

    One leaves a dip where it was, or shows nearby both earlier and later. If most changes are of
    that kind, those at the ends and borders are too: there the rest of its path cannot be seen.
    """
    reach, least = duration + 1, _PASSING * np.abs(scores)
    window = 1, *[2 * reach + 1] * (scores.ndim - 1)
    rises, dips = (ndimage.maximum_filter(each, window) for each in (scores, -scores))
    passing, rising = np.minimum(rises, dips) > least, scores > 0
    inner, apart = slice(duration, -duration), 2 * duration
    rises, dips = (np.minimum(each[:-apart], each[apart:]) for each in (rises, dips))
    passing[inner] |= np.where(rising[inner], rises, dips) > least[inner]
    if passing[changes].mean() > 0.5:
        inside = np.zeros(scores.shape, bool)
        inside[_FLANK:-_FLANK, ..., reach:-reach, reach:-reach] = True
        passing |= ~inside
    return np.asarray(changes & ~passing)


@functools.cache
def _windows(frames: int, duration: int) -> NDArray[np.float32]:
    """Three matrices of weights on the frames, with a row for each run of `duration` frames.

    They give the run's mean, that of the frames nearest to it, and what a line through those
    predicts. At the movie's ends, the line allows for steady bleaching or drift.
    """
    weights = np.zeros((3, frames - duration + 1, frames), np.float32)
    for first, (within, beside, line) in enumerate(zip(*weights, strict=True)):
        lags = np.arange(frames) - first - (duration - 1) / 2
        own, others = np.split(np.argsort(np.abs(lags), kind="stable"), [duration])
        near, further = others[np.abs(lags[others]) < duration / 2 + _FLANK], others[: 2 * _FLANK]
        within[own], beside[near] = 1 / duration, 1 / len(near)
        line[further] = np.linalg.pinv(np.vander(lags[further], 1 + (len(further) > 2)))[-1]
    return weights
