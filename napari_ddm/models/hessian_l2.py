"""Denoising with a second-order penalty."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms

from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import LeastSquaresModel, Weight, strength_field, weight_field
from napari_ddm.models.capabilities import WeightSearch
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import HESSIAN
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True, repr=False)
class HessianL2(LeastSquaresModel):
    """Denoising that keeps slopes and spots smooth, where total variation makes steps.

    Minimises ``½ Σ (u − f)² + weight · Σ ‖Hu‖`` for the image ``f``, where ``‖Hu‖`` is the
    Frobenius norm of the Hessian.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother, in the image's intensity units. A sequence gives one weight to each
        channel. By default it is the one with the least estimated error.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(ddm.solve(noisy, ddm.HessianL2(strength=1.5)).image.std() < 2)
    True

    References
    ----------
    S. Lefkimmiatis, A. Bourquard and M. Unser (2012). Hessian-based norm regularization for image
    restoration with biomedical applications. IEEE Transactions on Image Processing 21, 983-995.
    """

    title = "Denoise (Hessian)"

    weight: Weight = weight_field()
    strength: float = strength_field()

    def _weight_search(self) -> WeightSearch:
        return WeightSearch(steps=56)

    def _automatic_weight(self, sample: Sample) -> float:
        return sample.typical_noise * HESSIAN.noise_multiple(sample.geometry)

    def _coarsened(self, survey: Survey, intensity: float, pixel: float) -> Self:
        return self._with_weight(self._weight_of(survey) / intensity / pixel**2)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, HESSIAN, usual_steps=70)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units = Units.fitted_to(survey, fallback=self._weight_of(survey))
        weight = units.parameter("weight", self._weight_of(survey))
        hessian = HESSIAN.kernel(survey.geometry)
        terms = Terms(fidelities.Quadratic(), hessian, norms.Euclidean(), weight)
        return Energy(structure, terms, units, power=2, span=units.span(survey), convexity=1.0)
