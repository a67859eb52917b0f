"""What a model is told about an image. None of it depends on the tiling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Geometry:
    """The two or three axes along which a problem is solved."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # relative to the smallest step
    dropped: tuple[
        int, ...
    ] = ()  # which of the user's spatial axes have one pixel and are left out

    @property
    def slopes(self) -> tuple[float, ...]:
        return tuple(1 / step for step in self.spacing)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Survey:
    """One problem: a single channel at a single time."""

    number: int
    channel: int
    low: float
    high: float
    missing: int  # pixels to be filled in
    values: NDArray[np.float64]  # on a sparse lattice, if the model asked for a sample
    geometry: Geometry
    dtype: np.dtype[Any]  # of the arithmetic and the result
    depth: float = 1.0  # about how many pixels a missing one is from a known one


@dataclass(frozen=True)
class Sample:
    """Patches and scattered values from one channel, drawn over all its times."""

    patches: list[NDArray[np.float64]]
    values: NDArray[np.float64]
    geometry: Geometry
