"""The derivatives that models penalise: their stencils, norms and kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddm_kernels import differences

from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True)
class Derivative:
    """The gradient (order 1) or the Hessian (order 2)."""

    order: int

    def reach(self, ndim: int) -> Reach:
        forward = Reach.forward_difference(ndim)
        return forward if self.order == 1 else forward + forward.adjoint

    def components(self, ndim: int) -> int:
        return int(ndim**self.order)

    def differences(self, ndim: int) -> Sequence[tuple[int, int | None]]:
        """For each component, the axes of its forward difference and of any backward one."""
        x, z, y, w = (3, 1, 2, 0) if ndim == 4 else (ndim - 1, 0, 1, 0)
        if self.order == 1:
            return [(axis, None) for axis in (x, z, y, w)[:ndim]]
        flat = [(x, x), (z, z), (x, z), (z, x)]
        volume = [*flat, (y, y), (x, y), (y, x), (z, y), (y, z)]
        return [*volume, (w, w), (x, w), (w, x), (z, w), (w, z), (y, w), (w, y)][: ndim**2]

    def kernel(self, geometry: Geometry) -> Any:
        kinds = {
            1: (differences.Gradient2D, differences.Gradient3D, differences.Gradient4D),
            2: (differences.Hessian2D, differences.Hessian3D, differences.Hessian4D),
        }
        return kinds[self.order][len(geometry.shape) - 2](*geometry.slopes)

    def norm(self, geometry: Geometry) -> float:
        """A bound on the operator's norm: each difference at most doubles."""
        return float((4 * sum(slope**2 for slope in geometry.slopes)) ** (self.order / 2))

    def noise_multiple(self, geometry: Geometry) -> float:
        """About the best weight for white noise of σ = 1, on photographs, nuclei and stacks."""
        return (2.4 if self.order == 1 else 5.2) / self.norm(geometry)
