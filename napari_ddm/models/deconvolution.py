"""Deconvolution of fluorescence images."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from typing import Any, Literal, Self

import numpy as np
from ddm_kernels import norms
from ddm_kernels.fidelities import RegulariserSums
from ddm_kernels.rows import Terms
from ddm_kernels.scaled import BlurredCounts, BlurredSquares
from numpy.typing import NDArray

from napari_ddm.estimation.sample import Sample, Sampling
from napari_ddm.models import channels
from napari_ddm.models.base import (
    Weight,
    WeightedModel,
    described,
    regulariser_field,
    strength_field,
    weight_field,
)
from napari_ddm.models.capabilities import Remark, ResultKind, WeightSearch
from napari_ddm.models.channels import PerChannel
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.regularisers import DERIVATIVES, RegulariserName
from napari_ddm.models.remarks import on_noise
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators import psf_arrays as psfs
from napari_ddm.tiling.geometry import Geometry

# Of the mean intensity. More lets dark pixels rise sooner, and makes the metric less exact.
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Deconvolution(WeightedModel):
    """Deconvolution: the microscope's blur is undone, with a regulariser against the noise.

    Minimises ``Σ KL(max(f, 0), Au + background) + weight · R(u)`` over ``u ≥ 0`` for the image
    ``f``, where ``A`` is the blur and ``KL`` is `scipy.special.kl_div`. For Gaussian noise the data
    term is ``½ Σ (Au + background − f)²``. The result has no `gap`.

    Parameters
    ----------
    psf : array, or a list of arrays
        The blur, sampled like the image and centred at ``shape // 2``; see `napari_ddm.psf`. Its
        scale does not matter, and negative values count as 0. A list gives one to each channel.
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit for Poisson noise, and the image's for Gaussian noise. A
        sequence gives one weight to each channel. By default it is chosen from the image.
    noise : {"poisson", "gaussian"}, optional
    regularizer : {"hessian", "tv"}, optional
        The Hessian keeps spots and filaments smooth; total variation keeps sharp edges.
    background : float or sequence of float, optional
        The intensity where there is no specimen, the camera's offset included. The result is
        without it. Giving it sharpens sparse specimens a great deal.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.
    """

    title = "Deconvolve"
    _result_kind = ResultKind(sharpened=True)

    psf: Any = described(MISSING, "PSF", "The blur to undo.", "psf", per_channel=True)
    weight: Weight = weight_field()
    noise: Literal["poisson", "gaussian"] = described(
        "poisson",
        "Noise",
        "poisson suits photon counts. gaussian suits noise that is the same at every brightness.",
        advanced=True,
    )
    regularizer: RegulariserName = regulariser_field()
    background: PerChannel = described(
        0.0,
        "Background",
        "The grey level where there is no specimen, with the camera's offset. It is taken out of "
        "the result. Several numbers give one to each channel.",
        "numbers",
        per_channel=True,
    )
    strength: float = strength_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == "poisson":
            self._check_unitless_weight()
        self._set("psf", psfs.checked(self.psf))
        signed = self.noise == "gaussian"
        self._set("background", channels.checked("background", self.background, signed=signed))

    def _notices(self) -> list[str]:
        return psfs.notices(self.psf, clipped=True)

    def _sampling(self) -> Sampling:
        return Sampling(3 * 2**16, (256**2, 40**3), most_share=1 / 32)

    def _findings(self, samples: Sequence[Sample]) -> list[Remark]:
        return on_noise(samples)

    def _weight_search(self) -> WeightSearch:
        return WeightSearch(steps=96, ratio=3.0, halvings=0)

    def _for_trials(self, channel: int, structure: Structure) -> Self:
        # The structure's PSF lacks the axes that are not solved, as patches do.
        return self._of_part([channel], [])._replace(psf=structure.blurs[0].psf)

    @property
    def _background(self) -> float:
        return channels.value_of(self.background, 0)

    def _automatic_weight(self, sample: Sample) -> float:
        derivative, level = DERIVATIVES[self.regularizer], sample.busy_level
        noise = sample.typical_noise
        if self.noise == "poisson":
            noise = min(noise / level, 1) if level > 0 else 0
        blur = psfs.blurs(self.psf, sample.geometry, np.dtype(float), clipped=True)
        passed = float(np.linalg.norm(blur[sample.channel % len(blur)].psf))
        return noise * passed * derivative.noise_multiple(sample.geometry)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        blurs = psfs.blurs(self.psf, geometry, dtype, clipped=True)
        return Structure(geometry, DERIVATIVES[self.regularizer], blurs, scaled=True)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        background = channels.value_of(self.background, survey.channel)
        weight = self._weight_of(survey)
        units = Units.from_zero_at(0.0, survey, also=background)
        level = survey.mean_above(background) / units.scale
        peak = max(survey.high - background, 0) / units.scale
        counts = self.noise == "poisson"
        kind = BlurredCounts if counts else BlurredSquares
        terms = Terms(
            kind(background / units.scale, _FLOOR * (level or 1)),
            structure.derivative.kernel(survey.geometry),
            norms.Euclidean(),
            weight if counts else units.parameter("weight", weight),
        )
        return _DeconvolutionEnergy(
            structure.of_channel(survey.channel),
            terms,
            units,
            power=1 if counts else 2,
            span=peak or 1.0,
            level=level,
            flat=survey.low == survey.high or not peak,
        )


@dataclass(frozen=True)
class _DeconvolutionEnergy(Energy):
    """The energy behind a blur, which starts from a flat image."""

    level: float = 0.0  # the mean intensity above the background
    flat: bool = False  # the start is the minimiser

    @property
    def rounding_level(self) -> float:
        noise = 16 * float(np.finfo(self.units.dtype).eps)
        return self.structure.geometry.pixels * noise**2 * self.span**self.power

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        out[...] = self.level

    def primal_scale(self, sums: Sums) -> float:
        if self.flat:
            return 0.0
        # A pixel has about as far to go as the image is rough; the flat start says nothing of that.
        penalty = sums.named(RegulariserSums).penalty
        roughness = penalty / (self.terms.weight * self.structure.geometry.pixels * self.level or 1)
        return math.pow(self.level, self.power - 1) * (max(roughness, 1e-3) if roughness else 1)
