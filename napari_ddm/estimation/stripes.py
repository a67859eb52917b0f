"""Offsets of whole rows and columns, which a camera's amplifiers or a scanner's lines add."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.blocks import EDGE, FINE, Blocks, band

_LOWEST = 6  # frequency along the profile of offsets, from which on it is measured
_MOST = 3.0  # times the usual power, that counts of a block; more is a line in the specimen


class Stripes(NamedTuple):
    """The variances of the offsets of rows and of columns, and the parts that all planes share."""

    rows: float = 0.0
    columns: float = 0.0
    fixed_rows: float = 0.0
    fixed_columns: float = 0.0

    @classmethod
    def measured(cls, blocks: Blocks, changes: Blocks | None) -> Self:
        """Measure them in blocks of planes, and in those of the planes' differences, if any."""
        whole = _offset_variances(blocks)
        changing = whole if changes is None else _offset_variances(changes)
        return cls(*whole.tolist(), *np.maximum(whole - changing, 0).tolist())

    @property
    def variance(self) -> float:
        return self.rows + self.columns

    def drawn(self, shape: tuple[int, ...], random: np.random.Generator) -> NDArray[np.float64]:
        """Random offsets for patches with Y and X last. They have equal power at each frequency."""
        offsets = np.zeros(shape)
        along = (-2, self.rows, self.fixed_rows), (-1, self.columns, self.fixed_columns)
        for axis, whole, fixed in along:
            for variance, planes in (whole - fixed, shape[1:-2]), (fixed, (1,) * (len(shape) - 3)):
                signs = random.choice((-1.0, 1.0), (shape[0], *planes, shape[axis]))
                profiles = math.sqrt(variance) * fft.idct(signs, norm="ortho")
                offsets += np.expand_dims(profiles, -3 - axis)
        return offsets


def _offset_variances(blocks: Blocks) -> NDArray[np.float64]:
    """The variance of rows' offsets and of columns', from the power on the spectrum's axes.

    Offsets are as strong at all frequencies and in empty blocks, unlike the specimen's own lines.
    """
    activity = blocks.power_in(band(2, _LOWEST))
    quiet = blocks.powers[activity <= np.quantile(activity, 1 / 3)]

    def excess(powers: NDArray[np.float64], lowest: int) -> float:
        on_axis, beside = (powers[:, nth, lowest:].mean(axis=1) for nth in (0, 1))
        most = _MOST * np.median(on_axis)
        return float(np.mean(np.minimum(on_axis, most) - np.minimum(beside, most)))

    excesses = [
        min(excess(powers, _LOWEST), 2 * excess(powers, FINE))
        for powers in (quiet.swapaxes(1, 2), quiet)
    ]
    return np.asarray(np.maximum(excesses, 0) / EDGE * blocks.unit * blocks.unit)
