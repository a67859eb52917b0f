"""The regularisers that models offer: total variation, and the norm of the Hessian."""

from typing import Literal, TypeAlias

from ddm_kernels.fidelities import Bounds

from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators.derivatives import Derivative

RegulariserName: TypeAlias = Literal["tv", "hessian"]

GRADIENT, HESSIAN = Derivative(1), Derivative(2)
DERIVATIVES: dict[RegulariserName, Derivative] = {"tv": GRADIENT, "hessian": HESSIAN}


def minimiser_bounds(derivative: Derivative, survey: Survey, units: Units) -> Bounds:
    """Bounds on the pixels of a minimiser, in working units, which the duality gap needs.

    Clipping never raises total variation, so it has a minimiser in the data's range. The Hessian's
    may overshoot, and is allowed that range's width. More is safer, and the gap slower to close.
    """
    low, high = units.working(survey.low), units.working(survey.high)
    return Bounds(low, high, 0.0 if derivative.order == 1 else high - low)
