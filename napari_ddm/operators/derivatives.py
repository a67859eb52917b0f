"""The derivatives that models penalise, and their stencils."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ddm_kernels import differences as derivatives
from ddm_kernels.fidelities import Bounds

from napari_ddm.models.survey import Geometry, Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.boxes import Reach

RegulariserName: TypeAlias = Literal["tv", "hessian"]

_OVERSHOOT = 1.0  # of the range: the room allowed to a minimiser that may leave the data's range


@dataclass(frozen=True)
class Derivative:
    """The gradient (order 1) or the Hessian (order 2)."""

    order: int

    def reach(self, ndim: int) -> Reach:
        forward = Reach.forward_difference(ndim)
        return forward if self.order == 1 else forward + forward.adjoint

    def components(self, ndim: int) -> int:
        return int(ndim**self.order)

    def kernel(self, geometry: Geometry) -> Any:
        kinds: dict[tuple[int, int], Any] = {
            (1, 2): derivatives.Gradient2D,
            (1, 3): derivatives.Gradient3D,
            (2, 2): derivatives.Hessian2D,
            (2, 3): derivatives.Hessian3D,
        }
        return kinds[self.order, len(geometry.shape)](*geometry.slopes)

    def norm(self, geometry: Geometry) -> float:
        """A bound on the operator's norm: each difference at most doubles."""
        return float((4 * sum(slope**2 for slope in geometry.slopes)) ** (self.order / 2))

    def noise_multiple(self, geometry: Geometry) -> float:
        """Near the best weight for white noise of 1, on photographs, nuclei and stacks."""
        return (2.4 if self.order == 1 else 5.2) / self.norm(geometry)

    def bounds(self, survey: Survey, units: Units) -> Bounds:
        """Clipping never raises total variation, so it has a minimiser in the data's range."""
        low, high = units.working(survey.low), units.working(survey.high)
        return Bounds(low, high, 0.0 if self.order == 1 else _OVERSHOOT * (high - low))


GRADIENT, HESSIAN = Derivative(1), Derivative(2)
DERIVATIVES: dict[RegulariserName, Derivative] = {"tv": GRADIENT, "hessian": HESSIAN}
