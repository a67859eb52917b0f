"""Rudin, Osher and Fatemi's denoising model."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms

from napari_ddm.checks import real_number
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import (
    LeastSquaresModel,
    Weight,
    described,
    isotropic_field,
    strength_field,
    weight_field,
)
from napari_ddm.models.capabilities import WeightSearch
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True, repr=False)
class ROF(LeastSquaresModel):
    """Total-variation denoising, which flattens noise and keeps edges.

    Minimises ``½ Σ (u − f)² + weight · Σ √(|∇u|² + beta)`` for the image ``f``, where ``∇`` takes
    forward differences.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother; 0 returns the image. It is in the image's intensity units, and means
        what it does in `skimage.restoration.denoise_tv_chambolle` on a float image. A sequence
        gives one weight to each channel. By default it is the one with the least estimated error.
    isotropic : bool, optional
        Whether ``|∇u|`` is the Euclidean length. Otherwise it is the sum of absolute values, which
        favours edges along the axes.
    beta : float, optional
        Rounds the penalty off for gradients below ``√beta``, so that ramps do not become steps.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(ddm.solve(noisy, ddm.ROF()).image.std() < 2)
    True

    References
    ----------
    L. I. Rudin, S. Osher and E. Fatemi (1992). Nonlinear total variation based noise removal
    algorithms. Physica D 60, 259-268.
    """

    title = "Denoise (ROF)"

    weight: Weight = weight_field()
    isotropic: bool = isotropic_field()
    beta: float = described(
        0.0,
        "Beta",
        "Gradients below the square root of this, in grey levels a pixel, stay ramps rather than "
        "becoming steps.",
        "number",
        advanced=True,
    )
    strength: float = strength_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("beta", real_number("beta", self.beta))

    def _weight_search(self) -> WeightSearch:
        return WeightSearch(steps=40)

    def _automatic_weight(self, sample: Sample) -> float:
        # The sum of absolute values is about 1 ÷ 0.8 times the length.
        multiple = GRADIENT.noise_multiple(sample.geometry) * (1 if self.isotropic else 0.8)
        return multiple * sample.typical_noise

    def _coarsened(self, survey: Survey, intensity: float, pixel: float) -> Self:
        weight, root_beta = self._weight_of(survey) / intensity, math.sqrt(self.beta) / intensity
        return self._replace(weight=weight / pixel, beta=(root_beta * pixel) ** 2)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, GRADIENT, smoothed=self.beta > 0, usual_steps=45)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        weight, root_beta = self._weight_of(survey), math.sqrt(self.beta)
        units = Units.fitted_to(survey, fallback=max(weight, root_beta))
        if self.beta:
            smooth = norms.SmoothEuclidean if self.isotropic else norms.SmoothManhattan
            norm: object = smooth(units.parameter("√beta", root_beta))
        else:
            norm = norms.Euclidean() if self.isotropic else norms.Manhattan()
        gradient = GRADIENT.kernel(survey.geometry)
        terms = Terms(fidelities.Quadratic(), gradient, norm, units.parameter("weight", weight))
        return Energy(structure, terms, units, power=2, span=units.span(survey), convexity=1.0)
