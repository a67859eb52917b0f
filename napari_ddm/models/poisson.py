"""Denoising of photon counts."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels import norms
from ddm_kernels.counts import Counts, LightSums
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.estimation.sample import FOR_TRIALS, Sample, Sampling
from napari_ddm.models import channels
from napari_ddm.models.base import (
    Weight,
    WeightedModel,
    offset_field,
    regulariser_field,
    strength_field,
    weight_field,
)
from napari_ddm.models.capabilities import Message, WeightSearch
from napari_ddm.models.channels import PerChannel
from napari_ddm.models.energy import Energy, Outcome, Structure, Sums
from napari_ddm.models.messages import by_channel, on_noise
from napari_ddm.models.regularisers import DERIVATIVES, RegulariserName, minimiser_bounds
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry

_ENOUGH_LIGHT = 0.95
_DIMMED = (
    " Small bright objects lose the most, so do not measure intensities in it. HessianL2 keeps all "
    "the light."
)


@dataclass(frozen=True, repr=False)
class Poisson(WeightedModel):
    """Denoising for shot noise, which allows for more noise where there is more light.

    Minimises ``Σ KL(max(f − offset, 0), u − offset) + weight · R(u)`` for the image ``f``, where
    ``KL`` is `scipy.special.kl_div`. The camera's gain does not change the minimiser.

    It dims small bright objects, at low counts by half their light, and warns when it does.
    `HessianL2` keeps all the light, and is seldom further from the truth.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit, and fewer photons want more. A sequence gives one weight
        to each channel. By default it is the one with the least estimated error.
    regularizer : {"hessian", "tv"}, optional
        The Hessian keeps spots and slopes smooth; total variation keeps sharp edges.
    offset : float or sequence of float, optional
        The intensity at which the noise would vanish: the camera's offset, less what stands in for
        its read noise. By default it is estimated from each channel. It stays in the result.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> photons = np.random.default_rng(0).poisson(4, (64, 64))
    >>> bool(ddm.solve(photons, ddm.Poisson()).image.std() < 0.5)
    True

    References
    ----------
    T. Le, R. Chartrand and T. J. Asaki (2007). A variational approach to reconstructing images
    corrupted by Poisson noise. Journal of Mathematical Imaging and Vision 27, 257-263.
    """

    title = "Denoise (Poisson)"
    _advice = "This dims small bright objects. Denoise (Hessian) keeps all the light."

    weight: Weight = weight_field()
    regularizer: RegulariserName = regulariser_field()
    offset: PerChannel | None = offset_field()
    strength: float = strength_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_unitless_weight()
        if self.offset is not None:
            self._set("offset", channels.checked("offset", self.offset, signed=True))

    def _sampling(self) -> Sampling:
        # Each patch needs step sizes of its own, so fewer and larger ones are quicker.
        return FOR_TRIALS._replace(patch_pixels=(96**2, 24**3))

    def _messages_on_samples(self, samples: Sequence[Sample]) -> list[Message]:
        return on_noise(samples)

    def _messages_on_result(self, outcomes: Sequence[Outcome], given: Self) -> list[Message]:
        messages = []
        for name, own in by_channel(outcomes):
            light = [np.multiply(o.sums.named(LightSums), o.energy.units.scale) for o in own]
            kept, seen = np.sum(light, axis=0)
            share = kept / seen if seen else 1.0
            text = f"{name}The result keeps {share:.0%} of the light above the offset."
            is_dimmed = bool(share < _ENOUGH_LIGHT)
            messages.append(Message(text + _DIMMED if is_dimmed else text, is_dimmed))
        return messages

    def _weight_search(self) -> WeightSearch:
        return WeightSearch(steps=80)

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.offset is not None:
            return super()._filled_in(samples)
        offsets = channels.collapsed([sample.offset for sample in samples])
        return self._replace(offset=offsets)._filled_in(samples)

    def _automatic_weight(self, sample: Sample) -> float:
        derivative, level = DERIVATIVES[self.regularizer], sample.busy_level
        light = level - channels.value_of(self.offset, sample.channel)
        noise = sample.typical_noise / light if light > 0 else 0
        return min(noise, 1) * derivative.noise_multiple(sample.geometry)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, DERIVATIVES[self.regularizer])

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        offset, derivative = channels.value_of(self.offset, survey.channel), structure.derivative
        units = Units.from_zero_at(offset, survey)
        lit = dataclasses.replace(survey, low=offset, high=max(survey.high, offset))
        level = survey.mean_above(offset) / units.scale or 1.0
        fidelity = Counts(minimiser_bounds(derivative, lit, units), level)
        kernel = derivative.kernel(survey.geometry)
        terms = Terms(fidelity, kernel, norms.Euclidean(), self._weight_of(survey))
        return _PoissonEnergy(structure, terms, units, 1, units.span(lit))


class _PoissonEnergy(Energy):
    """The Poisson energy, whose first iterate is the image without its negative values."""

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        np.maximum(data, 0, out=out)

    def primal_scale(self, sums: Sums) -> float:
        # A larger multiple favours the iterate's steps over the duals'.
        return 0.3 * sums.energy / self.structure.geometry.pixels / (self.terms.weight or 1)
