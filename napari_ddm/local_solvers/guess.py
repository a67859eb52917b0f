"""A start from a coarser grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_ddm.tiling.boxes import Box


@dataclass(frozen=True)
class Guess:
    """The piece of a coarse image that one tile needs."""

    values: NDArray[np.float64]
    box: Box
    factors: tuple[int, ...]

    def on(self, domain: Box) -> NDArray[np.float64]:
        """Linear interpolation between the centres of the blocks."""
        values = self.values
        for axis, factor in enumerate(self.factors):
            first, last = self.box.start[axis], self.box.stop[axis] - 1
            at = (np.arange(domain.start[axis], domain.stop[axis]) + 0.5) / factor - 0.5
            below = np.floor(at).astype(int)
            low, high = (
                values.take(np.clip(i, first, last) - first, axis) for i in (below, below + 1)
            )
            values = low + (high - low) * (at - below).reshape(-1, *[1] * (values.ndim - axis - 1))
        return values
