"""What a model is told about an image. None of it depends on the tiling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Survey:
    """One problem: a single channel at a single time."""

    channel: int
    low: float
    high: float
    spacing: tuple[float, ...]  # relative to the smallest step
    dtype: np.dtype[Any]  # of the arithmetic and the result


@dataclass(frozen=True)
class Sample:
    """Patches from one channel, drawn over all its times."""

    patches: list[NDArray[np.float64]]
    spacing: tuple[float, ...]
