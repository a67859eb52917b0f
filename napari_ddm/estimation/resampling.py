"""Noise that pixels share because they were repeated, or because planes or frames were mixed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

LEAST_CORRELATION = 0.1  # of neighbours' noise; less changes the weight little
_MOST_PIXELS = 2**18  # more would steady the measures, and take longer
_MOST_LAGS = 6  # beyond it, what planes still share is taken to be in all of them
_FEWEST_LEVELS = 3  # in a row of a recording; a drawing of a chequerboard has two


def repeats_of_pixels(patches: NDArray[Any]) -> tuple[float, float]:
    """How many times each pixel is repeated along y and along x: 1 unless the image was enlarged.

    Patches have Y and X last. Enlarging leaves runs of equal rows, all of nearly one length.
    """
    planes = patches.reshape(-1, *patches.shape[-2:])
    planes = planes[:: planes.size // _MOST_PIXELS + 1]
    return _repeats_of_rows(planes), _repeats_of_rows(planes.swapaxes(1, 2))


def _repeats_of_rows(planes: NDArray[Any]) -> float:
    """The mean length of runs of equal rows, if nearly all of them are about that long; else 1."""
    is_new = (planes[:, 1:] != planes[:, :-1]).any(axis=2)
    plane, row = np.nonzero(is_new)
    is_whole = plane[1:] == plane[:-1]  # a run at a patch's edge is cut short
    if is_new.all() or not is_whole.any():
        return 1.0
    rows = np.sort(planes[plane[1:], row[1:]], axis=1)
    has_levels = np.count_nonzero(np.diff(rows), axis=1) >= _FEWEST_LEVELS - 1
    lengths = np.diff(row)[is_whole & has_levels]
    if len(lengths) < max(len(planes), 8):
        return 1.0
    shortest, longest = np.quantile(lengths, (0.02, 0.98), method="nearest")
    return float(np.clip(lengths, shortest, longest).mean()) if longest - shortest <= 1 else 1.0


def through_repeats(
    operate: Callable[[NDArray[Any]], NDArray[Any]], values: NDArray[Any], pixels: NDArray[Any]
) -> NDArray[np.float64]:
    """Sum each patch of `values` where `pixels` repeat, operate on the sums, and repeat those."""
    result = np.empty(values.shape)
    for own, patch, out in zip(values, pixels, result, strict=True):
        runs = {}
        for axis in -2, -1:
            lines = np.moveaxis(patch, axis, 0).reshape(patch.shape[axis], -1)
            is_first = np.append(True, (lines[1:] != lines[:-1]).any(axis=1))
            own, runs[axis] = (
                np.add.reduceat(own, np.flatnonzero(is_first), axis),
                is_first.cumsum() - 1,
            )
        out[...] = operate(own).take(runs[-2], -2).take(runs[-1], -1)
    return result


def correlations_of_planes(
    patches: NDArray[Any], excluded: NDArray[np.bool_]
) -> tuple[tuple[float, ...], ...]:
    """For each of the patches' axes before Y and X, the noise's correlation at lags 1, 2 and on.

    The last of them holds for all longer lags. It is that of the planes' second differences along
    y and x, so it is the noise's only if those hold little structure.
    """
    if patches.ndim == 3:
        return ()
    every = patches.size // _MOST_PIXELS + 1
    fine = np.diff(np.diff(patches[::every].astype(float), 2, axis=-1), 2, axis=-2)
    fine[excluded[::every, ..., 1:-1, 1:-1]] = 0
    fine /= np.abs(fine).max() or 1
    sizes = np.sqrt(np.sum(fine**2, axis=(-2, -1), keepdims=True))
    fine = np.divide(fine, sizes, out=fine, where=sizes > 0)
    return tuple(_by_lag(np.moveaxis(fine, axis, 0)) for axis in range(1, patches.ndim - 2))


def _by_lag(planes: NDArray[np.float64]) -> tuple[float, ...]:
    """The usual correlation along the first axis of planes of norm 1, until it is negligible."""
    found: list[float] = []
    for lag in range(1, min(len(planes), _MOST_LAGS + 1)):
        products = np.einsum("...yx,...yx", planes[lag:], planes[:-lag])
        products = products[products != 0]  # blank planes
        # Every other pair of repeated planes is equal, so a median would say all or nothing.
        usual = np.clip(products, *np.quantile(products, (0.2, 0.8))).mean() if len(products) else 0
        if usual < LEAST_CORRELATION:
            return *found, 0.0
        found.append(float(usual))
    return tuple(found) or (0.0,)
