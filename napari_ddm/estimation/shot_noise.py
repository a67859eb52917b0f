"""The growth of noise with the intensity: a camera's gain and offset, from a single image."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.noise import clipped_variance

_CLIP = 2.5  # standard deviations; less ignores more edges, and more of the noise's tails
_ROUNDS = 12
_BUSY = 1.5  # a window that varies this many times as much as noise would begins to count less
_MOST_VARIANCE = 2.5  # of a block, over the line's; less ignores more structure, and more noise
_MOST_WINDOWS = 2**15  # more of these, or more rounds, steady the fit and take longer


@dataclass(frozen=True)
class NoiseModel:
    """The noise's variance as a straight line in the intensity.

    The variance is `base` at the intensity `level`, and grows by `gain` for each grey level.
    """

    level: float
    base: float
    gain: float

    def variance(self, intensity: Any) -> Any:
        return self.base + self.gain * (intensity - self.level)

    @property
    def zero_level(self) -> float:
        """The intensity where the variance is 0. Read noise puts it below the camera's offset."""
        return self.level - self.base / self.gain if self.gain else -math.inf

    def floored_variance(self, intensities: NDArray[Any]) -> NDArray[np.float64]:
        """The variance, kept far enough from 0 to divide by."""
        variances = self.variance(intensities)
        return np.asarray(np.maximum(variances, 1e-3 * variances.mean() + 1e-30))

    def in_units(self, zero: float, unit: float) -> Self:
        """The same noise model for intensities rescaled to `zero + unit · intensity`."""
        return type(self)(zero + unit * self.level, self.base * unit * unit, self.gain * unit)

    def times(self, factor: float) -> Self:
        """The noise model with `factor` times the variance."""
        return type(self)(self.level, factor * self.base, factor * self.gain)

    @classmethod
    def through(cls, means: NDArray[Any], variances: NDArray[Any], power: int = 2) -> Self:
        """A robust line through the variances of blocks, against their means.

        Nothing is clipped within a block, so a lone photon counts as noise. With a `power` of 2
        dim blocks count as much as bright ones; with 1, the line keeps the mean variance.
        """
        level = float(means.min())
        line = cls(level, float(variances.mean()), 0.0)
        for _ in range(_ROUNDS):
            expected = line.floored_variance(means)
            seen = np.minimum(variances, _MOST_VARIANCE * expected)
            line = cls(level, *_rising_line(means - level, seen, 1 / expected**power))
        return line

    @classmethod
    def fitted_to(cls, means: NDArray[Any], residuals: NDArray[Any], others: NDArray[Any]) -> Self:
        """A robust line through the squared residuals of `windows`, against their means."""
        if not residuals.any():
            return cls(float(means.min()) if means.size else 0.0, 0.0, 0.0)
        every = len(means) // _MOST_WINDOWS + 1
        level, unit = float(means.min()), float(np.abs(residuals).max())
        x = (means[::every] - level) / unit
        squares, others = ((each[::every] / unit) ** 2 for each in (residuals, others))
        base, gain = float(squares.mean()), 0.0
        for _ in range(_ROUNDS):
            # Where a detector clips at its black level, dark windows have next to no variance. They
            # would pin the line there, and brighter windows' noise would then pass for structure.
            expected = base + gain * x
            expected = np.maximum(expected, expected.mean() + 1e-12)
            weights = 1 / expected / (1 + np.maximum(others / expected - _BUSY, 0) ** 2) ** 2
            seen = np.minimum(squares, _CLIP**2 * expected) / clipped_variance(_CLIP)
            base, gain = _rising_line(x, seen, weights)
        return cls(0.0, base, gain).in_units(level, unit)


def _rising_line(x: NDArray[Any], y: NDArray[Any], weights: NDArray[Any]) -> tuple[float, float]:
    """The intercept and slope of a weighted line fit that never falls and is positive from 0 on."""
    middle, mean = (float(np.average(each, weights=weights)) for each in (x, y))
    spread = float(np.average((x - middle) ** 2, weights=weights))
    slope = float(np.average((x - middle) * y, weights=weights)) / (spread + 1e-6 * mean)
    slope = min(max(slope, 0), 0.999 * mean / middle if middle else 0)
    return mean - slope * middle, slope


def windows(
    patches: NDArray[Any], saturated: NDArray[np.bool_]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The mean, second difference along both axes, and RMS of the rest, of windows of 3×3 pixels.

    Under white noise the three are uncorrelated, and the last two have its size. Windows that are
    flat, or touch saturation, are left out.
    """
    axes = sorted(range(1, patches.ndim), key=lambda axis: patches.shape[axis])[-2:]
    sizes = [min(3, patches.shape[axis]) for axis in axes]
    low = float(patches.min())
    span = float(patches.max()) - low or 1.0
    places = np.array(patches.shape)
    places[axes] -= np.subtract(sizes, 1)
    every = places.prod() // (2 * _MOST_WINDOWS) | 1
    corners = np.unravel_index(np.arange(0, places.prod(), every), tuple(places))
    steps = [math.prod(patches.shape[axis + 1 :]) for axis in axes]
    offsets = np.indices(sizes).reshape(2, -1).T @ steps
    numbers = offsets[:, None] + np.ravel_multi_index(corners, patches.shape)  # a column each
    pixels = (patches.take(numbers).astype(float) - low) / span
    pixels = pixels.compress((np.ptp(pixels, axis=0) > 0) & ~saturated.take(numbers).any(axis=0), 1)
    rows, columns = (np.diff(np.eye(size), size - 1) for size in sizes)
    difference = np.outer(rows, columns).ravel()
    residuals = np.einsum("ji,j", pixels, difference / np.linalg.norm(difference))
    rest = np.maximum(pixels.var(axis=0) * len(difference) - residuals**2, 0)
    others = np.sqrt(rest / max(len(difference) - 2, 1))
    return low + span * pixels.mean(axis=0), span * residuals, span * others
