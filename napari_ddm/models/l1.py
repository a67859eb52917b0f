"""The two models with an L1 data term, which ignores outliers: TV-L1 and Hessian-L1."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.estimation.noise import noise_level_among_outliers
from napari_ddm.estimation.sample import Sample, Sampling
from napari_ddm.models.base import Weight, WeightedModel, described, strength_field, weight_field
from napari_ddm.models.energy import Energy, Objective, Structure, Sums
from napari_ddm.models.regularisers import GRADIENT, HESSIAN, minimiser_bounds
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators import psf_arrays as psfs
from napari_ddm.operators.derivatives import Derivative
from napari_ddm.operators.outliers import planes_of, replace_beyond
from napari_ddm.tiling.geometry import Geometry

_FAR = 100  # interquartile ranges; nearer outliers do not slow the run
_FLATTENS = 1.5  # weight · ‖K‖ from which a lone pixel vanishes, however bright
_MOST_ENERGY = 2  # times the penalty and the usual misfit; more would stop sooner, and less exactly


@dataclass(frozen=True, eq=False, repr=False)
class _L1Model(WeightedModel):
    """The fields and the energy that both L1 models have."""

    _derivative: ClassVar[Derivative]
    _advice = (
        "This changes nearly every pixel, and flattens small spots to under half their height. "
        "For a camera's hot and dead pixels, use Remove hot pixels (HotPixels)."
    )

    weight: Weight = weight_field()
    psf: Any = described(
        None, "PSF", "The blur to undo. Without one, it denoises.", "psf", per_channel=True
    )
    strength: float = strength_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_unitless_weight()
        if self.psf is not None:
            self._set("psf", psfs.checked(self.psf))

    def _warnings(self) -> list[str]:
        return [] if self.psf is None else psfs.warnings(self.psf)

    def _sampling(self) -> Sampling:
        return Sampling()

    def _automatic_weight(self, sample: Sample) -> float:
        # The multiples are near the best on photographs, nuclei and stacks.
        second_order, norm = self._derivative.order == 2, self._derivative.norm(sample.geometry)
        if self.psf is None:
            return (4.0 if second_order else 2.5) / norm
        low, high = np.quantile(sample.values, (0.001, 0.999))
        noise = noise_level_among_outliers(sample.patches) / (high - low) if high > low else 0
        noise *= math.sqrt(sample.estimate.spectrum.coarse_over_fine)
        multiple = (5.0 if len(sample.geometry.shape) == 2 else 2.4) * (1.6 if second_order else 1)
        return math.hypot(0.1, multiple * math.sqrt(min(noise, 0.1))) / norm

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        if self.psf is None:
            return Structure(geometry, self._derivative)
        return Structure(geometry, self._derivative, psfs.blurs(self.psf, geometry, dtype))

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, derivative = Units.fitted_to(survey), self._derivative
        bounds, usual = minimiser_bounds(derivative, survey, units), _usual_range(survey, units)
        if usual:  # a box as wide as the outliers would keep the gap from ever closing
            bounds = fidelities.Bounds(*usual.widened, usual.reach)
        fidelity = fidelities.Unconstrained() if structure.blur else fidelities.Absolute(bounds)
        kernel = derivative.kernel(survey.geometry)
        terms = Terms(fidelity, kernel, norms.Euclidean(), self._weight_of(survey))
        structure = structure.of_channel(survey.channel)
        return _L1Energy(structure, terms, units, 1, units.span(survey), 0.0, usual)


class _UsualRange(NamedTuple):
    """The quartiles of an image that has far outliers, in working units."""

    low: float
    high: float

    @property
    def reach(self) -> float:
        return _FAR / 2 * (self.high - self.low)

    @property
    def widened(self) -> tuple[float, float]:
        return self.low - self.reach, self.high + self.reach


def _usual_range(survey: Survey, units: Units) -> _UsualRange | None:
    low, high = np.quantile(survey.values, (0.25, 0.75)).tolist()
    if low == high:  # as where photons are few
        high += np.diff(np.unique(survey.values)).min(initial=math.inf)
    is_far = max(survey.high - high, low - survey.low) > _FAR * (high - low)
    return _UsualRange(units.working(low), units.working(high)) if is_far else None


@dataclass(frozen=True)
class _L1Energy(Energy):
    """An energy with an L1 data term, perhaps behind a blur.

    Far outliers, such as pixels at 65535 in a dim image, have a misfit that no step can lower and
    that dwarfs all else. If there is a `usual` range, they decide neither the stop nor the steps.
    """

    usual: _UsualRange | None = None

    def mend(self, data: NDArray[Any], first: NDArray[Any]) -> None:
        # Outliers would take thousands of steps to come down.
        geometry = self.structure.geometry
        pull = self.terms.weight * self.structure.derivative.norm(geometry)
        if self.usual and (pull >= _FLATTENS or self.structure.blur):
            for plane in planes_of(geometry, first):
                replace_beyond(plane, *self.usual.widened)

    def objective(self, sums: Sums) -> Objective:
        gap = None if self.structure.blur else self._least_gap(sums)
        return Objective(sums.energy, gap, self._capped_energy(sums))

    @property
    def rounding_level(self) -> float:
        if not self.structure.blur:
            return 0.0
        return self.structure.geometry.pixels * self.span * float(np.finfo(self.units.dtype).eps)

    def primal_scale(self, sums: Sums) -> float:
        # The energy of a pixel is an intensity here: its misfit and its share of the edges.
        # Larger multiples favour the iterate's steps over the duals'.
        energy, penalty = self._capped_energy(sums), self._penalty(sums)
        primal_scale = 0.6 * energy
        if self.structure.blur and self.terms.weight:
            # A blur hides how far pixels move; the steepness of the iterate tells it better.
            primal_scale = 0.55 * penalty / self.terms.weight + 0.1 * (energy - penalty)
        return primal_scale / self.structure.geometry.pixels

    def _least_gap(self, sums: Sums) -> float:
        """The smallest duality gap among the dual and its shrunk copies; each is a valid bound.

        Shrinking adds at most its share of the penalty to the regulariser's part of the gap. Some
        checkpoints of 0.1.0 have no sums for the copies.
        """
        copies = zip(fidelities.SHRINKS, sums.statistics[1:], strict=False)
        return sums.gap + min([0, *(gain + share * self._penalty(sums) for share, gain in copies)])

    def _penalty(self, sums: Sums) -> float:
        if self.structure.blur:
            return sums.named(fidelities.RegulariserSums).penalty
        return sums.energy - sums.named(fidelities.MisfitSums).misfit

    def _capped_energy(self, sums: Sums) -> float:
        """The energy, capped at what it might be without the far outliers."""
        if not self.usual:
            return sums.energy
        misfit = self.structure.geometry.pixels * (self.usual.high - self.usual.low)
        return min(sums.energy, _MOST_ENERGY * (self._penalty(sums) + misfit))


@dataclass(frozen=True, eq=False, repr=False)
class TVL1(_L1Model):
    """Removal of outliers, and of a known blur, that keeps edges and contrast.

    Minimises ``Σ |Au − f| + weight · Σ |∇u|`` for the image ``f``, where ``A`` is the blur.

    It changes nearly every pixel, and flattens small spots. For a camera's defects use `HotPixels`.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit: without a blur, objects with a radius below about
        ``2 · weight`` pixels vanish, however bright. A sequence gives one weight to each channel.
    psf : array, optional
        The blur, with as many dimensions as there are spatial axes, sampled like the image and
        centred at ``shape // 2``. Its scale does not matter. Borders are mirrored. A list gives
        one to each channel. With a PSF the result has no `gap`.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> image = np.full((32, 32), 100.0)
    >>> image[9, 9] = 4000
    >>> bool(ddm.solve(image, ddm.TVL1()).image.max() < 110)
    True

    References
    ----------
    T. F. Chan and S. Esedoglu (2005). Aspects of total variation regularized L1 function
    approximation. SIAM Journal on Applied Mathematics 65, 1817-1837.
    """

    title = "Despeckle (TV-L1)"
    _derivative = GRADIENT


@dataclass(frozen=True, eq=False, repr=False)
class HessianL1(_L1Model):
    """Removal of outliers, and of a known blur, that keeps slopes smooth.

    Minimises ``Σ |Au − f| + weight · Σ ‖Hu‖`` for the image ``f``, where ``A`` is the blur and
    ``‖Hu‖`` is the Frobenius norm of the Hessian.

    It changes nearly every pixel, and flattens small spots. For a camera's defects use `HotPixels`.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit. A sequence gives one weight to each channel.
    psf : array, optional
        The blur, as in `TVL1`.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> image = np.full((32, 32), 100.0)
    >>> image[9, 9] = 4000
    >>> bool(ddm.solve(image, ddm.HessianL1()).image.max() < 110)
    True

    References
    ----------
    J. Park (2020). An overlapping domain decomposition framework without dual formulation for
    variational imaging problems. Advances in Computational Mathematics 46, 57.
    """

    title = "Despeckle (Hessian-L1)"
    _derivative = HESSIAN
