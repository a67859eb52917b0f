"""The forward-difference gradient K, and the divergence −Kᵀ.

Components are along columns, planes and rows. Fields hold the reciprocal of each axis's spacing.
`inside` is 1 where a column has a right-hand neighbour; along other axes the sweep passes a row as
its own neighbour at the far border, and zeros as the dual's at the near one.
"""

from typing import NamedTuple

from ddm_kernels.compilation import kernel, term
from ddm_kernels.lanes import Lanes, Pointer, join, load
from ddm_kernels.layout import Rows


@term
class Gradient2D(NamedTuple):
    along_planes: float
    along_columns: float

    def apply(self, u: Rows, inside: Pointer, j: int) -> Lanes:
        here = load(u.here, j)
        x = (load(u.here, j + 1) - here) * (self.along_columns * load(inside, j))
        return join(x, (load(u.other_plane, j) - here) * self.along_planes)

    def divergence(self, p: Rows, pitch: int, j: int) -> Lanes:
        x = load(p.here, j) - load(p.here, j - 1)
        z = _backward(p.here, p.other_plane, pitch + j)
        return x * self.along_columns + z * self.along_planes


@term
class Gradient3D(NamedTuple):
    along_planes: float
    along_rows: float
    along_columns: float

    def apply(self, u: Rows, inside: Pointer, j: int) -> Lanes:
        flat = Gradient2D(self.along_planes, self.along_columns).apply(u, inside, j)
        return join(flat, (load(u.other_row, j) - load(u.here, j)) * self.along_rows)

    def divergence(self, p: Rows, pitch: int, j: int) -> Lanes:
        flat = Gradient2D(self.along_planes, self.along_columns).divergence(p, pitch, j)
        return flat + _backward(p.here, p.other_row, 2 * pitch + j) * self.along_rows


@kernel
def _backward(here: Pointer, before: Pointer, at: int) -> Lanes:
    return load(here, at) - load(before, at)
