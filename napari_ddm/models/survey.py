"""The facts about a whole problem from which its energy is made, whatever the tiling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.not_data import NotData
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True)
class Survey:
    """Statistics from a scan of every pixel of one problem: one channel at one time."""

    number: int
    channel: int
    low: float
    high: float
    missing: int  # pixels that are not data
    values: NDArray[np.float64]  # on a sparse lattice, if the model asked for a sample
    geometry: Geometry
    dtype: np.dtype[Any]  # of the arithmetic and the result
    depth: float = 1.0  # about how many pixels a missing one is from a known one
    checksum: int = 0  # of the pixels, if the run keeps checkpoints
    not_data: NotData = NotData()  # looked for only if the border is open

    @property
    def data_values(self) -> NDArray[np.float64]:
        """The sampled `values` without a margin's fill value, or all if nothing else is left."""
        kept = self.values[self.values != self.not_data.fill]
        return kept if len(kept) else self.values

    def mean_above(self, zero: float) -> float:
        """The mean of max(image − zero, 0), with a floor, as the lattice may miss a few objects."""
        peak = max(self.high - zero, 0)
        mean = float(np.maximum(self.data_values - zero, 0).mean())
        return peak if self.low == self.high else max(mean, 1e-4 * peak)
