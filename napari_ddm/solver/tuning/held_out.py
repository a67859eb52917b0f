"""Rows that a trial does not see, and must predict: a test of a weight with no model of the noise.

A row is held out through all planes and frames. So its noise may be of any size and distribution,
and be correlated along the row, along z and in time. Only the rows beside it must not share it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.resampling import LEAST_CORRELATION
from napari_ddm.estimation.sample import Sample

_BETWEEN = 3  # rows that are seen, between those that are held out
_FEWEST_PIXELS = 2**11  # that are predicted; with fewer, chance would decide between weights


@dataclass(frozen=True)
class HeldOutRows:
    """A sample's patches with some rows or columns replaced, and the scores of their prediction."""

    filled: NDArray[np.float64]  # the patches, with those rows interpolated from their neighbours
    are_independent: bool  # of the rows that are seen. If not, too small a weight predicts best
    held_out: NDArray[np.float64]  # how much each pixel counts in the error of prediction
    seen: NDArray[np.float64]  # and in the misfit of the rows that are furthest from those

    @classmethod
    def of(
        cls, sample: Sample, patches: NDArray[np.float64], shares: NDArray[np.float64]
    ) -> Self | None:
        """Hold out rows or columns, whichever share less noise; None if the sample is too small.

        Where they share some, a row's two neighbours are held out with it.
        """
        estimate, variance = sample.estimate, sample.mean_noise**2
        # The offset of a column is shared by all rows, and that of a row by all columns.
        offsets = np.divide((estimate.stripes.columns, estimate.stripes.rows), variance or 1)
        shared = np.add(estimate.spectrum.correlations, offsets)
        axis, guard = int(shared.argmin()) - 2, int(shared.min() > LEAST_CORRELATION)

        def as_rows(array: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.moveaxis(sample.geometry.as_planes(array), axis, 0)

        filled, held_out, seen = patches.copy(), *np.zeros((2, *shares.shape))
        rows, reach = as_rows(filled), guard + 1
        period = 2 * guard + 1 + _BETWEEN
        middles = np.arange(reach + 1, len(rows) - period // 2, period)
        for offset in range(-guard, reach):
            part = (offset + reach) / (2 * reach)
            rows[middles + offset] = (1 - part) * rows[middles - reach] + part * rows[
                middles + reach
            ]
        for scores, own in (held_out, middles), (seen, middles + period // 2):
            as_rows(scores)[own] = period * as_rows(shares)[own]
        is_enough = np.count_nonzero(held_out) >= _FEWEST_PIXELS
        return cls(filled, not guard, held_out, seen) if is_enough else None

    def errors(self, residuals: NDArray[np.float64]) -> tuple[float, float]:
        """The weighted sums of squared residuals in the rows held out, and in those seen."""
        squares = residuals**2
        return float(np.sum(self.held_out * squares)), float(np.sum(self.seen * squares))
