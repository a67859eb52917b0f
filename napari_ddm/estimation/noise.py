"""An estimate of the noise in an image."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.tiling.boxes import Box

_EDGES = {2: 256, 3: 40, 4: 32}  # of the part that is measured
_FEWEST_PIXELS = 32  # along Y and X, for halving that part
_CLIP = 2.0  # standard deviations; less ignores more edges, and more of the noise's tails


def clipped_variance(clip: float) -> float:
    """The mean of min(x², clip²) for a standard normal x."""
    within = math.erf(clip / math.sqrt(2))
    unclipped = within - clip * math.sqrt(2 / math.pi) * math.exp(-(clip**2) / 2)
    return unclipped + clip**2 * (1 - within)


def noise_level(patches: NDArray[np.float64]) -> float:
    """The standard deviation of white noise in a stack of patches, or 0 if they show none.

    Second differences remove smooth structure, and clipping removes edges. A median would do that
    too, but it jumps between whole numbers on images of few grey levels.
    """
    residuals = np.abs(_residuals(patches))
    if not residuals.any():
        return 0.0
    largest = residuals.max()
    squares = (residuals / largest) ** 2
    variance = squares.mean()
    for _ in range(20):
        variance = np.minimum(squares, _CLIP**2 * variance).mean() / clipped_variance(_CLIP)
    return float(largest * math.sqrt(variance))


def coarse_noise(pixels: NDArray[Any]) -> float:
    """The standard deviation of white noise as strong as the image's, in 1×1 or 2×2 pixels.

    Correlated noise may be stronger in the latter.
    """
    middle = pixels[Box.of_shape(pixels.shape).middle(_EDGES[pixels.ndim]).slices].astype(float)
    fine = noise_level(middle[None])
    if min(middle.shape[-2:]) < _FEWEST_PIXELS:
        return fine
    coarse = middle[..., :-1:2, :] + middle[..., 1::2, :]
    coarse = coarse[..., :-1:2] + coarse[..., 1::2]
    return max(fine, noise_level(coarse[None]) / 2)


def noise_level_among_outliers(patches: NDArray[np.float64]) -> float:
    """A rough standard deviation of the noise that holds up when a fifth of pixels are outliers."""
    residuals = np.abs(_residuals(patches, axes_used=1))
    if not residuals.size:
        return 0.0
    return float(np.quantile(residuals, 0.25)) / NormalDist().inv_cdf(0.625)


def _residuals(patches: NDArray[np.float64], axes_used: int = 2) -> NDArray[np.float64]:
    """Second differences along the longest axes, scaled to keep white noise's variance.

    Pixels beside a perfectly flat area are left out: padding and saturation say nothing of noise.
    """
    axes = sorted(range(1, patches.ndim), key=lambda axis: patches.shape[axis])[-axes_used:]
    residuals, window = patches, [1] * patches.ndim
    for axis in axes:
        order = min(2, patches.shape[axis] - 1)
        residuals = np.diff(residuals, order, axis) / math.sqrt(math.comb(2 * order, order))
        window[axis] = order + 1
    flat = ndimage.maximum_filter(patches, window) == ndimage.minimum_filter(patches, window)
    beside_flat = ndimage.maximum_filter(flat, [2 * n - 1 for n in window])
    centres = tuple(slice(n // 2, n // 2 + m) for n, m in zip(window, residuals.shape, strict=True))
    return np.extract(~beside_flat[centres], residuals)
