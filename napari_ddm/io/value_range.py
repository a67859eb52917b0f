"""The range of an image's values, for showing it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_ddm.tiling.boxes import Box

# More of either would open a file more slowly.
_MOST_PLANES, _WIDEST = 12, 1024


def value_range(level: Any, fixed: Mapping[int, int] | None = None) -> tuple[float, float] | None:
    """From the middles of a few planes, at the `fixed` places along some axes. None if flat."""
    fixed = fixed or {}
    counts = [1 if n in fixed else min(k, _MOST_PLANES) for n, k in enumerate(level.shape[:-2])]
    while math.prod(counts) > _MOST_PLANES:
        counts[counts.index(max(counts))] -= 1
    places = [
        [fixed.get(axis, (2 * nth + 1) * level.shape[axis] // (2 * count)) for nth in range(count)]
        for axis, count in enumerate(counts)
    ]
    middle = Box.of_shape(level.shape[-2:]).middle(_WIDEST).slices
    some = np.array([level[*at, *middle] for at in itertools.product(*places)], np.float32)
    some = some[np.isfinite(some)]
    return (float(some.min()), float(some.max())) if some.size and np.ptp(some) else None
