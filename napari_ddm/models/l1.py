"""The two models with an L1 data term, which ignores outliers: TV-L1 and Hessian-L1."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms

from napari_ddm.estimation.noise import noise_level_among_outliers
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Weight, WeightedModel, described, weight_field
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.regularisers import GRADIENT, HESSIAN, minimiser_bounds
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators import psf_arrays as psfs
from napari_ddm.operators.derivatives import Derivative
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True, eq=False, repr=False)
class _L1Model(WeightedModel):
    """The fields and the energy that both L1 models have."""

    _derivative: ClassVar[Derivative]

    weight: Weight = weight_field()
    psf: Any = described(
        None,
        "PSF",
        "The blur to undo. Without one, it denoises.",
        "psf",
        per_channel=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_unitless_weight()
        if self.psf is not None:
            self._set("psf", psfs.checked(self.psf))

    def _notices(self) -> list[str]:
        return [] if self.psf is None else psfs.notices(self.psf)

    def _automatic_weight(self, sample: Sample) -> float:
        # The multiples are near the best on photographs, nuclei and stacks; see docs/models.md.
        second_order, norm = self._derivative.order == 2, self._derivative.norm(sample.geometry)
        if self.psf is None:
            return (4.0 if second_order else 2.5) / norm
        low, high = np.quantile(sample.values, (0.001, 0.999))
        noise = noise_level_among_outliers(sample.patches) / (high - low) if high > low else 0
        multiple = (5.0 if len(sample.geometry.shape) == 2 else 2.4) * (1.6 if second_order else 1)
        return math.hypot(0.1, multiple * math.sqrt(min(noise, 0.1))) / norm

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        if self.psf is None:
            return Structure(geometry, self._derivative)
        return Structure(geometry, self._derivative, psfs.blurs(self.psf, geometry, dtype))

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, derivative = Units.fitted_to(survey), self._derivative
        fidelity = (
            fidelities.Unconstrained()
            if structure.blur
            else fidelities.Absolute(minimiser_bounds(derivative, survey, units))
        )
        kernel = derivative.kernel(survey.geometry)
        terms = Terms(fidelity, kernel, norms.Euclidean(), self._weight_of(survey))
        structure = structure.of_channel(survey.channel)
        return _L1Energy(structure, terms, units, power=1, span=units.span(survey))


class _L1Energy(Energy):
    """An energy with an L1 data term, perhaps behind a blur."""

    @property
    def rounding_level(self) -> float:
        if not self.structure.blur:
            return 0.0
        return self.structure.geometry.pixels * self.span * float(np.finfo(self.units.dtype).eps)

    def primal_scale(self, sums: Sums) -> float:
        # The energy of a pixel is an intensity here: its misfit and its share of the edges.
        # Larger multiples favour the iterate's steps over the duals'.
        primal_scale = 0.6 * sums.energy
        if self.structure.blur and self.terms.weight:
            # A blur hides how far pixels move; the steepness of the iterate tells it better.
            penalty = sums.named(fidelities.RegulariserSums).penalty
            primal_scale = 0.55 * penalty / self.terms.weight + 0.1 * (sums.energy - penalty)
        return primal_scale / self.structure.geometry.pixels


@dataclass(frozen=True, eq=False, repr=False)
class TVL1(_L1Model):
    """Removal of outliers, and of a known blur, that keeps edges and contrast.

    Minimises ``Σ |Au − f| + weight · Σ |∇u|`` for the image ``f``, where ``A`` is the blur.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit: without a blur, objects with a radius below about
        ``2 · weight`` pixels vanish, however bright. A sequence gives one weight to each channel.
    psf : array, optional
        The blur, with as many dimensions as there are spatial axes, sampled like the image and
        centred at ``shape // 2``. Its scale does not matter. Borders are mirrored. A list gives
        one to each channel. With a PSF the result has no `gap`.
    """

    title = "Despeckle (TV-L1)"
    _derivative = GRADIENT


@dataclass(frozen=True, eq=False, repr=False)
class HessianL1(_L1Model):
    """Removal of outliers, and of a known blur, that keeps slopes smooth.

    Minimises ``Σ |Au − f| + weight · Σ ‖Hu‖`` for the image ``f``, where ``A`` is the blur and
    ``‖Hu‖`` is the Frobenius norm of the Hessian.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit. A sequence gives one weight to each channel.
    psf : array, optional
        The blur, as in `TVL1`.
    """

    title = "Despeckle (Hessian-L1)"
    _derivative = HESSIAN
