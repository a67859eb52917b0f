"""Derivative operators K. `apply` gives Ku, and `minus_adjoint` gives −Kᵀp.

Fields hold the reciprocal of each axis's spacing. `inside` is 1 where a column has a right-hand
neighbour. The components of p lie `pitch` apart, and stay zero wherever a border makes Ku zero.
`looks_back` is how far `apply` reads before a pixel; it reads one after. `largest_read` is the
largest of the values that it reads, or of those and 0.
"""

from typing import NamedTuple

from ddm_kernels.compilation import kernel, term
from ddm_kernels.lanes import Lanes, Pointer, join, load, maximum
from ddm_kernels.layout import Row, Row4D, exists


@term
class Gradient2D(NamedTuple):
    """Forward differences along columns and planes."""

    along_planes: float
    along_columns: float

    def looks_back(self) -> int:
        return 0

    def apply(self, u: Row, inside: Pointer, j: int) -> Lanes:
        x = _forward(u, j, 1) * (self.along_columns * load(inside, j))
        return join(x, _forward(u, j, u.plane_after) * self.along_planes)

    def minus_adjoint(self, p: Row, inside: Pointer, pitch: int, j: int) -> Lanes:
        x, z = _backward(p, j, -1), _backward(p.component(1, pitch), j, p.plane_before)
        return x * self.along_columns + z * self.along_planes

    def diagonal(self, a: Row, inside: Pointer, j: int) -> Lanes:
        """The diagonal of Kᵀ diag(a) K, where K is this gradient."""
        x = a.at(j) * load(inside, j) + a.at(j - 1)
        z = _on_both_sides(a, j, a.plane_before, a.plane_after)
        return x * self.along_columns**2 + z * self.along_planes**2

    def largest_read(self, u: Row, j: int) -> Lanes:
        return maximum(maximum(u.at(j), u.at(j + 1)), u.at(j + u.plane_after))


@term
class Gradient3D(NamedTuple):
    """A volume's forward differences along columns, planes and rows, in this order."""

    along_planes: float
    along_rows: float
    along_columns: float

    def looks_back(self) -> int:
        return 0

    def apply(self, u: Row, inside: Pointer, j: int) -> Lanes:
        flat = Gradient2D(self.along_planes, self.along_columns).apply(u, inside, j)
        return join(flat, _forward(u, j, u.row_after) * self.along_rows)

    def minus_adjoint(self, p: Row, inside: Pointer, pitch: int, j: int) -> Lanes:
        flat = Gradient2D(self.along_planes, self.along_columns).minus_adjoint(p, inside, pitch, j)
        return flat + _backward(p.component(2, pitch), j, p.row_before) * self.along_rows

    def diagonal(self, a: Row, inside: Pointer, j: int) -> Lanes:
        flat = Gradient2D(self.along_planes, self.along_columns).diagonal(a, inside, j)
        return flat + _on_both_sides(a, j, a.row_before, a.row_after) * self.along_rows**2

    def largest_read(self, u: Row, j: int) -> Lanes:
        return maximum(Gradient2D(0.0, 0.0).largest_read(u, j), u.at(j + u.row_after))


@term
class Gradient4D(NamedTuple):
    """Forward differences along columns, planes, rows and volumes, in this order."""

    along_volumes: float
    along_planes: float
    along_rows: float
    along_columns: float

    def looks_back(self) -> int:
        return 0

    def apply(self, u: Row4D, inside: Pointer, j: int) -> Lanes:
        w, z, y, x = self
        within = Gradient3D(z, y, x).apply(u.within, inside, j)
        return join(within, _forward(u.within, j, u.volume_after) * w)

    def minus_adjoint(self, p: Row4D, inside: Pointer, pitch: int, j: int) -> Lanes:
        w, z, y, x = self
        within = Gradient3D(z, y, x).minus_adjoint(p.within, inside, pitch, j)
        return within + _backward(p.within.component(3, pitch), j, p.volume_before) * w

    def largest_read(self, u: Row4D, j: int) -> Lanes:
        within = Gradient3D(0.0, 0.0, 0.0).largest_read(u.within, j)
        return maximum(within, u.within.at(j + u.volume_after))


@term
class Hessian2D(NamedTuple):
    """The second derivatives of a flat image, in this order: xx, zz, zx and xz.

    Each is a backward difference of a forward difference.
    """

    along_planes: float
    along_columns: float

    def looks_back(self) -> int:
        return 1

    def apply(self, u: Row, inside: Pointer, j: int) -> Lanes:
        x, z = self.along_columns, self.along_planes
        xx = _forward(u, j, 1) * load(inside, j) + _forward(u, j, -1)
        others = _with_columns(u, inside, j, u.plane_before, u.plane_after, z, x)
        return join(xx * (x * x * load(inside, j - 1)), others)

    def minus_adjoint(self, p: Row, inside: Pointer, pitch: int, j: int) -> Lanes:
        x, z = self.along_columns, self.along_planes
        xx = _forward(p, j, 1) * load(inside, j) + _forward(p, j, -1) * load(inside, j - 1)
        others = _with_columns_adjoint(p, pitch, 1, j, p.plane_before, p.plane_after, z, x)
        return others - xx * (x * x)

    def largest_read(self, u: Row, j: int) -> Lanes:
        along = maximum(maximum(u.at(j - 1), u.at(j)), u.at(j + 1))
        return maximum(along, _largest_beside(u, j, u.plane_before, u.plane_after))


@term
class Hessian3D(NamedTuple):
    """The second derivatives of a volume, in this order: xx, zz, zx, xz, yy, yx, xy, yz and zy.

    Each is a backward difference of a forward difference.
    """

    along_planes: float
    along_rows: float
    along_columns: float

    def looks_back(self) -> int:
        return 1

    def apply(self, u: Row, inside: Pointer, j: int) -> Lanes:
        z, y, x = self.along_planes, self.along_rows, self.along_columns
        flat = Hessian2D(z, x).apply(u, inside, j)
        rows = _with_columns(u, inside, j, u.row_before, u.row_after, y, x)
        yz = _mixed(u, j, u.row_before, u.plane_after)
        zy = _mixed(u, j, u.plane_before, u.row_after)
        return join(join(flat, rows), join(yz, zy) * (y * z))

    def minus_adjoint(self, p: Row, inside: Pointer, pitch: int, j: int) -> Lanes:
        z, y, x = self.along_planes, self.along_rows, self.along_columns
        flat = Hessian2D(z, x).minus_adjoint(p, inside, pitch, j)
        rows = _with_columns_adjoint(p, pitch, 4, j, p.row_before, p.row_after, y, x)
        yz = _mixed_adjoint(p.component(7, pitch), j, p.row_after, p.plane_before)
        zy = _mixed_adjoint(p.component(8, pitch), j, p.plane_after, p.row_before)
        return flat + rows + (yz + zy) * (y * z)

    def largest_read(self, u: Row, j: int) -> Lanes:
        flat = Hessian2D(0.0, 0.0).largest_read(u, j)
        yz = maximum(u.at(j + u.row_before + u.plane_after), u.at(j + u.plane_before + u.row_after))
        return maximum(maximum(flat, yz), _largest_beside(u, j, u.row_before, u.row_after))


@term
class Hessian4D(NamedTuple):
    """The second derivatives of a 4D image: a volume's nine, then ww, wx, xw, wz, zw, wy and yw.

    The axis w leads from volume to volume. Each is a backward difference of a forward difference.
    """

    along_volumes: float
    along_planes: float
    along_rows: float
    along_columns: float

    def looks_back(self) -> int:
        return 1

    def apply(self, u: Row4D, inside: Pointer, j: int) -> Lanes:
        (w, z, y, x), (_, row, before, after, _) = self, u
        within = Hessian3D(z, y, x).apply(row, inside, j)
        columns = _with_columns(row, inside, j, before, after, w, x)
        planes = join(
            _mixed(row, j, before, row.plane_after), _mixed(row, j, row.plane_before, after)
        )
        rows = join(_mixed(row, j, before, row.row_after), _mixed(row, j, row.row_before, after))
        return join(join(within, columns), join(planes * (w * z), rows * (w * y)))

    def minus_adjoint(self, p: Row4D, inside: Pointer, pitch: int, j: int) -> Lanes:
        (w, z, y, x), (_, row, before, after, _) = self, p
        within = Hessian3D(z, y, x).minus_adjoint(row, inside, pitch, j)
        columns = _with_columns_adjoint(row, pitch, 9, j, before, after, w, x)
        wz = _mixed_adjoint(row.component(12, pitch), j, after, row.plane_before)
        zw = _mixed_adjoint(row.component(13, pitch), j, row.plane_after, before)
        wy = _mixed_adjoint(row.component(14, pitch), j, after, row.row_before)
        yw = _mixed_adjoint(row.component(15, pitch), j, row.row_after, before)
        return within + columns + (wz + zw) * (w * z) + (wy + yw) * (w * y)

    def largest_read(self, u: Row4D, j: int) -> Lanes:
        _, row, before, after, _ = u
        within = Hessian3D(0.0, 0.0, 0.0).largest_read(row, j)
        planes = maximum(row.at(j + before + row.plane_after), row.at(j + row.plane_before + after))
        rows = maximum(row.at(j + before + row.row_after), row.at(j + row.row_before + after))
        columns = _largest_beside(row, j, before, after)
        return maximum(maximum(within, columns), maximum(planes, rows))


@kernel
def _forward(u: Row, j: int, distance: int) -> Lanes:
    """The forward difference: the neighbour less the pixel, and 0 at a border."""
    return u.at(j + distance) - u.at(j)


@kernel
def _backward(p: Row, j: int, distance: int) -> Lanes:
    """The backward difference: the pixel less its neighbour, which counts as 0 beyond a border."""
    return p.at(j) - exists(distance) * p.at(j + distance)


@kernel
def _on_both_sides(a: Row, j: int, before: int, after: int) -> Lanes:
    """Sum `a` over a pixel's two edges along an axis. An edge has its first pixel's value."""
    return exists(before) * a.at(j + before) + exists(after) * a.at(j)


@kernel
def _largest_beside(u: Row, j: int, before: int, after: int) -> Lanes:
    behind = maximum(u.at(j + before), u.at(j + before + 1))
    return maximum(behind, maximum(u.at(j + after), u.at(j + after - 1)))


@kernel
def _mixed(u: Row, j: int, before: int, after: int) -> Lanes:
    return _forward(u, j, after) - _forward(u, j + before, after)


@kernel
def _mixed_adjoint(p: Row, j: int, after: int, before: int) -> Lanes:
    return _backward(p, j, after) - exists(before) * _backward(p, j + before, after)


@kernel
def _with_columns(
    u: Row, inside: Pointer, j: int, before: int, after: int, slope: float, x: float
) -> Lanes:
    """The Hessian's aa, ax and xa, for the axis a whose neighbours lie `before` and `after`."""
    aa = (_forward(u, j, after) + _forward(u, j, before)) * (slope * slope * exists(before))
    ax = _mixed(u, j, before, 1) * load(inside, j)
    xa = _mixed(u, j, -1, after) * load(inside, j - 1)
    return join(aa, join(ax, xa) * (slope * x))


@kernel
def _with_columns_adjoint(
    p: Row, pitch: int, first: int, j: int, before: int, after: int, slope: float, x: float
) -> Lanes:
    """The share of the components from `first` on, as `_with_columns` gives them, in −Kᵀp."""
    along = p.component(first, pitch)
    aa = _forward(along, j, after) + _forward(along, j, before)
    mixed = _mixed_adjoint(p.component(first + 1, pitch), j, after, -1)
    mixed = mixed + _mixed_adjoint(p.component(first + 2, pitch), j, 1, before)
    return mixed * (slope * x) - aa * (slope * slope)
