"""A Gaussian blur as SciPy's, several times as fast, since blurs are half of splitting's work."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ddm_kernels.filters import BLOCK, weighted_sum
from numpy.typing import NDArray

from napari_ddm.objects.cells import Field


def gaussian(field: NDArray[Any], sigmas: Sequence[float] | NDArray[Any], truncate: float) -> Field:
    """Blur a field, mirrored at its sides, with kernels that end at `truncate` times each sigma."""
    radii = [int(truncate * sigma + 0.5) for sigma in sigmas]
    padded = np.pad(field, [(n, n) for n in radii], "symmetric")
    strides = [math.prod(padded.shape[axis + 1 :]) for axis in range(field.ndim)]
    start = int(max(np.multiply(radii, strides))) + BLOCK  # the kernel reads and writes beyond
    source, target = (np.zeros(padded.size + 2 * start, np.float32) for _ in range(2))
    source[start:-start] = padded.ravel()
    for sigma, radius, stride in zip(sigmas, radii, strides, strict=True):
        if radius:
            taps = np.arange(-radius, radius + 1, dtype=np.intp)
            weights = np.exp(-0.5 * (taps / sigma) ** 2)
            weights = (weights / weights.sum()).astype(np.float32)
            weighted_sum(source, taps * stride, weights, target, start, start + padded.size)
            source, target = target, source
    inner = (slice(n, n + length) for n, length in zip(radii, field.shape, strict=True))
    return np.ascontiguousarray(source[start:-start].reshape(padded.shape)[*inner])
