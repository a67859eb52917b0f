"""The factor w on a pixel's term in Σ w · N(Ku). Its dual then lies in a ball of radius w."""

from typing import NamedTuple

from ddm_kernels.compilation import term
from ddm_kernels.frames import Columns
from ddm_kernels.lanes import Lanes, Pointer, load, maximum

_LEAST = 1e-9  # stands in for 0: duals are divided by it, and then squared


@term
class UniformWeight(NamedTuple):
    """A regulariser's local weight that is 1 everywhere, which the compiler removes."""

    unused: int = 0

    def factor(self, row: Pointer, columns: Columns, j: int) -> Lanes:
        return 1.0


@term
class LocalWeight(NamedTuple):
    """A regulariser's per-pixel weight, read from a field of the state."""

    field: int

    def factor(self, row: Pointer, columns: Columns, j: int) -> Lanes:
        return maximum(load(row, self.field * columns.pitch + j), _LEAST)
