"""Inpainting: the filling in of missing pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.models.base import Model, described
from napari_ddm.models.capabilities import Message
from napari_ddm.models.energy import Energy, Objective, Outcome, Structure, Sums
from napari_ddm.models.regularisers import DERIVATIVES, RegulariserName, minimiser_bounds
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True, eq=False, repr=False)
class Inpainting(Model):
    """Inpainting: missing pixels are filled in as smoothly as the others, which stay, allow.

    Minimises ``Σ |∇u|`` or ``Σ ‖Hu‖`` with ``u = f`` outside the mask.

    Parameters
    ----------
    mask : array, optional
        True, or not zero, where pixels are missing. It has the image's shape, or that of its
        spatial axes, and may be lazy. NaN pixels are missing too.
    regularizer : {"hessian", "tv"}, optional
        The Hessian continues slopes, and is usually nearer the truth. Total variation continues
        sharp edges, stays within the image's range, and is much faster on wide holes.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> ramp, mask = np.tile(np.arange(9.0), (9, 1)), np.zeros((9, 9), bool)
    >>> ramp[4, 4], mask[4, 4] = 99, True
    >>> round(ddm.solve(ramp, ddm.Inpainting(mask)).image[4, 4])
    4

    References
    ----------
    T. F. Chan and J. Shen (2002). Mathematical models for local nontexture inpaintings. SIAM
    Journal on Applied Mathematics 62, 1019-1043.
    """

    title = "Fill in (inpainting)"

    mask: Any = described(
        None, "Mask", "A Labels or Shapes layer that covers the pixels to fill in.", "mask"
    )
    regularizer: RegulariserName = described(
        "hessian",
        "Fill with",
        "hessian continues slopes. tv continues sharp edges, and is faster on wide holes.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mask, list | tuple):
            self._set("mask", np.array(self.mask))

    def _messages_on_result(self, outcomes: Sequence[Outcome], given: Self) -> list[Message]:
        if any(each.survey.missing for each in outcomes):
            return []
        text = "No pixel is masked or NaN, so there was nothing to fill in. Check the mask."
        return [Message(text, True)]

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        derivative = DERIVATIVES[self.regularizer]
        return Structure(geometry, derivative, accepts_missing=True, usual_steps=2000)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, derivative = Units.fitted_to(survey), structure.derivative
        fidelity = fidelities.Known(minimiser_bounds(derivative, survey, units))
        terms = Terms(fidelity, derivative.kernel(survey.geometry), norms.Euclidean(), 1.0)
        span = units.span(survey)
        return _InpaintingEnergy(
            structure, terms, units, 1, span, 0.0, survey.missing, survey.depth
        )


@dataclass(frozen=True)
class _InpaintingEnergy(Energy):
    """Inpainting's energy: a regulariser alone, judged by its terms that touch missing pixels."""

    missing: int = 0
    depth: float = 1.0

    @property
    def rounding_level(self) -> float:
        norm = self.structure.derivative.norm(self.structure.geometry)
        return self.missing * self.span * norm * float(np.finfo(self.units.dtype).eps)

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        self.constrain(data, out)

    def constrain(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        np.copyto(out, data, where=~np.isnan(data))

    def free_pixels(self, data: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.isnan(data))

    def objective(self, sums: Sums) -> Objective:
        return Objective(sums.energy, sums.gap, sums.named(fidelities.HoleSums).energy)

    def primal_scale(self, sums: Sums) -> float:
        # A larger multiple favours the iterate's steps over the duals'.
        return 0.4 * self.depth * self.objective(sums).reference / max(self.missing, 1)
