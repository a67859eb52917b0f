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
        """Where the variance would be 0. Read noise lowers this below the camera's offset."""
        return self.level - self.base / self.gain if self.gain else -math.inf

    @classmethod
    def fitted_to(cls, means: NDArray[Any], residuals: NDArray[Any], others: NDArray[Any]) -> Self:
        """A robust line through the squared residuals of `windows`, against their means."""
        if not residuals.any():
            return cls(float(means.min()) if means.size else 0.0, 0.0, 0.0)
        every = len(means) // _MOST_WINDOWS + 1
        level, unit = float(means.min()), float(np.abs(residuals).max())
        x, squares, others = (
            (means[::every] - level) / unit,
            (residuals[::every] / unit) ** 2,
            (others[::every] / unit) ** 2,
        )
        base, gain = float(squares.mean()), 0.0
        for _ in range(_ROUNDS):
            expected = np.maximum(base + gain * x, 1e-12)
            weights = 1 / (expected * (1 + np.maximum(others / expected - _BUSY, 0) ** 2)) ** 2
            seen = np.minimum(squares, _CLIP**2 * expected) / clipped_variance(_CLIP)
            middle, mean = (float(np.average(each, weights=weights)) for each in (x, seen))
            spread = float(np.average((x - middle) ** 2, weights=weights))
            slope = float(np.average((x - middle) * seen, weights=weights)) / (spread + 1e-6 * mean)
            # The line may not fall, nor reach 0 within the windows.
            gain = min(max(slope, 0), 0.999 * mean / middle if middle else 0)
            base = mean - gain * middle
        return cls(level, base * unit * unit, gain * unit)


def windows(
    patches: NDArray[np.float64], saturated: NDArray[np.bool_]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """For windows of 3×3 pixels: the mean, the second difference along both axes, and the RMS of
    their other components. Under white noise the three are uncorrelated, and the last two have its
    size. Windows that are flat, or touch saturation, are left out.
    """
    axes = sorted(range(1, patches.ndim), key=lambda axis: patches.shape[axis])[-2:]
    sizes = [min(3, patches.shape[axis]) for axis in axes]
    low, span = patches.min(), np.ptp(patches) or 1.0
    pixels, clipped = (
        np.lib.stride_tricks.sliding_window_view(each, sizes, axes).reshape(-1, math.prod(sizes))  # type: ignore[call-overload]
        for each in ((patches - low) / span, saturated)
    )
    every = len(pixels) // (2 * _MOST_WINDOWS) | 1
    pixels = pixels[::every]
    pixels = pixels[(np.ptp(pixels, axis=1) > 0) & ~clipped[::every].any(axis=1)]
    rows, columns = (np.diff(np.eye(size), size - 1) for size in sizes)
    difference = np.outer(rows, columns).ravel()
    residuals = np.einsum("ij,j", pixels, difference / np.linalg.norm(difference))
    rest = np.maximum(pixels.var(axis=1) * len(difference) - residuals**2, 0)
    others = np.sqrt(rest / max(len(difference) - 2, 1))
    return low + span * pixels.mean(axis=1), span * residuals, span * others
