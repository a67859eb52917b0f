"""Brief events in a movie, such as calcium transients, which smoothing along time would flatten.

They hold too little of a movie's error for an estimate of that to protect them.
"""

import math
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
    binned = np.asarray((frames - estimate.model.level) / unit, np.float32)
    least_variance = noise.variance(max(float(np.nanmean(binned)), 0)) / 2 + 1e-12
    stripes, steps = estimate.stripes, np.ones(frames.ndim, int)
    for axis in -2, -1:
        steps[axis] += binned.shape[axis] > 1
        binned = _paired(binned, axis)
    binned = binned[..., ::2, ::2]
    for _ in _SIZES:
        for axis in range(1, frames.ndim):
            steps[axis] *= 1 + (binned.shape[axis] > 1)
            binned = _paired(binned, axis)
        rows, columns = stripes.rows - stripes.fixed_rows, stripes.columns - stripes.fixed_columns
        offsets = (rows * steps[-1] + columns * steps[-2]) / unit / unit
        for duration in _DURATIONS[: len(frames) - 1]:
            during, around, share = _during_and_around(binned, duration)
            variance = np.maximum(noise.variance((during + around) / 2), least_variance) + offsets
            scores = np.nan_to_num((during - around) / np.sqrt(variance * (share / steps.prod())))
            usual = np.clip(np.median(np.abs(scores.ravel()[::7])) / 0.6745, 1, _MOST_DOUBT)
            if (changes := np.abs(scores) > least * usual).any():
                events = np.abs(scores) * _unexplained_by_motion(scores, changes, duration)
                if events.any():
                    first, *box = np.unravel_index(events.argmax(), events.shape)
                    return int(first) + duration // 2, *(np.add(box, 1) * steps[1:] // 2).tolist()
        binned = binned[:, *[slice(None, None, 2)] * (frames.ndim - 1)]
    return None


def _paired(array: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
    """The means of all pairs of neighbours along an axis. They overlap, so as to cut no event."""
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


def _during_and_around(
    frames: NDArray[np.float32], duration: int
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]]:
    """The means over each run of `duration` frames and over those beside it, along the first axis.

    The third array is the variance of their difference, in units of one frame's.
    """
    lags = np.arange(len(frames)) - np.arange(len(frames) - duration + 1)[:, None]
    within = (lags >= 0) & (lags < duration)
    beside = (lags >= -_FLANK) & (lags < duration + _FLANK) & ~within
    weights = [np.float32(each / each.sum(axis=1, keepdims=True)) for each in (within, beside)]
    during, around = (np.tensordot(each, frames, 1) for each in weights)
    share = np.sum((weights[0] - weights[1]) ** 2, axis=1)
    return during, around, share.reshape(-1, *[1] * (frames.ndim - 1))
