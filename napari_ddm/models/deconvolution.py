"""Deconvolution of fluorescence images."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any, Literal, Self

import numpy as np

from napari_ddm.estimation.sample import DETAILED, Sample, Sampling
from napari_ddm.models import channels
from napari_ddm.models.base import (
    Weight,
    WeightedModel,
    described,
    offset_field,
    strength_field,
    weight_field,
)
from napari_ddm.models.blurred_energy import Levels, blurred_energy, unchanged_energy
from napari_ddm.models.capabilities import Message, ReadWindow, ResultKind
from napari_ddm.models.channels import PerChannel
from napari_ddm.models.deconvolution_messages import on_lost_light, on_no_light, on_samples
from napari_ddm.models.deconvolution_misfit import measured_misfit
from napari_ddm.models.deconvolution_weight import automatic_weight
from napari_ddm.models.energy import Energy, Outcome, Structure
from napari_ddm.models.messages import by_channel, on_noise, on_pixels_left_out
from napari_ddm.models.regularisers import GRADIENT, HESSIAN
from napari_ddm.models.survey import Survey
from napari_ddm.operators import psf_arrays as psfs
from napari_ddm.operators.open_border import open_blurs
from napari_ddm.operators.pilot import Pilot
from napari_ddm.tiling.geometry import Geometry

_MIRRORED = (
    "With a weight and no border, the image is mirrored at its sides, as in napari-ddm 0.1.0. "
    "border='open' lets light come from beyond them, and is better for a real specimen."
)


@dataclass(frozen=True, eq=False, repr=False)
class Deconvolution(WeightedModel):
    """Deconvolution: the microscope's blur is undone, with a regulariser against the noise.

    Minimises ``Σ KL(max(f − offset, 0), Au + floor − offset) + weight · R(u)`` over ``u ≥ 0`` for
    the image ``f``, where ``A`` is the blur, ``KL`` is `scipy.special.kl_div`, and ``floor`` is the
    larger of `offset` and `background`. For Gaussian noise the data term is
    ``½ Σ (Au + floor − f)²``. The result is ``u + floor − background``, and has no `gap`.

    Parameters
    ----------
    psf : array, or a list of arrays
        The blur, sampled like the image and centred at ``shape // 2``; see `napari_ddm.psf`. Its
        scale does not matter, and negative values count as 0. A list gives one to each channel.
    weight : float or sequence of float, optional
        Larger is smoother. It has no unit for Poisson noise, and the image's for Gaussian noise. A
        sequence gives one weight to each channel. By default it is chosen from the image.
    noise : {"poisson", "gaussian"}, optional
    regularizer : {"hessian", "adaptive", "tv"}, optional
        The Hessian keeps spots and filaments smooth; total variation keeps sharp edges. "adaptive"
        is the Hessian with less weight where a first, rough result is bright. With an automatic
        weight "hessian" becomes "adaptive", as `result.model` shows.
    background : float or sequence of float, optional
        The intensity where there is no specimen, the camera's offset included. The result is
        without it. Giving it sharpens sparse specimens.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.
    border : {"open", "mirror"}, optional
        "open" solves a margin around the image too, from which light may come. It fits neither
        saturated pixels nor filled margins, and continues a shallow widefield PSF in depth.
        "mirror" takes the specimen to repeat itself beyond each side. By default it is open if the
        weight is automatic, and otherwise a mirror.
    offset : float or sequence of float, optional
        As in `Poisson`, and it stays in the result. By default it is estimated with an open border,
        and 0 with a mirror.
    normalize : {"sum", "physical"}, optional
        The scale of a stack's result. With "sum", the PSF sums to 1, so a deeper one gives larger
        values. With "physical", its focal plane does: an object's sum is then the light that it
        gives to a plane in which it is in focus, whatever the stack's depth or the PSF's size.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> image = np.random.default_rng(0).poisson(50, (32, 32))
    >>> result = ddm.solve(image, ddm.Deconvolution(ddm.psf.gaussian((2, 2))))
    >>> result.model.border
    'open'

    References
    ----------
    M. Bertero and P. Boccacci (2005). A simple method for the reduction of boundary effects in the
    Richardson-Lucy approach to image deconvolution. Astronomy & Astrophysics 437, 369-374.
    """

    title = "Deconvolve"
    _result_kind = ResultKind(sharpened=True)
    _quiet_fields = "border", "offset", "normalize"

    psf: Any = described(MISSING, "PSF", "The blur to undo.", "psf", per_channel=True)
    weight: Weight = weight_field()
    noise: Literal["poisson", "gaussian"] = described(
        "poisson",
        "Noise",
        "poisson suits photon counts. gaussian suits noise that is the same at every brightness.",
        advanced=True,
    )
    regularizer: Literal["tv", "hessian", "adaptive"] = described(
        "hessian",
        "Structures",
        "hessian keeps spots, filaments and slopes smooth. adaptive is the same, but smooths "
        "bright structures less. tv keeps flat areas and sharp edges.",
        advanced=True,
        offered="adaptive",
    )
    background: PerChannel = described(
        0.0,
        "Background",
        "The grey level where there is no specimen, with the camera's offset. It is taken out of "
        "the result. Several numbers give one to each channel.",
        "numbers",
        advanced=True,
        per_channel=True,
    )
    strength: float = strength_field()
    border: Literal["open", "mirror"] | None = described(
        None,
        "Border",
        "open lets light come from beyond the image, as it does in a real specimen. mirror takes "
        "the specimen to repeat itself there.",
        advanced=True,
        offered="open",
    )
    offset: PerChannel | None = offset_field(advanced=True)
    _: KW_ONLY
    normalize: Literal["sum", "physical"] = described(
        "sum",
        "Scale",
        "physical gives values that can be compared between stacks of any depth. With sum, they "
        "grow with the depth of the PSF.",
        advanced=True,
        offered="physical",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == "poisson":
            self._check_unitless_weight()
        self._set("psf", psfs.checked(self.psf))
        signed = self.noise == "gaussian"
        self._set("background", channels.checked("background", self.background, signed=signed))
        if self.offset is not None:
            self._set("offset", channels.checked("offset", self.offset, signed=True))

    @property
    def _is_open(self) -> bool:
        return self.border == "open" or (self.border is None and self.weight is None)

    @property
    def _adapts(self) -> bool:
        is_automatic = self.regularizer == "hessian" and self.weight is None
        return self.regularizer == "adaptive" or is_automatic

    def _warnings(self) -> list[str]:
        mirrored = self.border is None and self.weight is not None
        return psfs.warnings(self.psf, clipped=True) + ([_MIRRORED] if mirrored else [])

    def _sampling(self) -> Sampling:
        return DETAILED

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.offset is not None or not self._is_open:
            return super()._filled_in(samples)
        offsets = channels.collapsed([sample.offset for sample in samples])
        return self._replace(offset=offsets)._filled_in(samples)

    def _messages_on_samples(self, samples: Sequence[Sample]) -> list[Message]:
        return [*on_noise(samples), *on_samples(samples)]

    def _messages_on_result(self, outcomes: Sequence[Outcome], given: Self) -> list[Message]:
        messages = []
        for name, own in by_channel(outcomes):
            if self._leaves_alone(channel := own[0].survey.channel):
                continue
            messages += on_pixels_left_out(name, own)
            messages += on_no_light(name, own, self._levels(channel).floor)
            if self._is_open and self.noise == "poisson":
                messages += on_lost_light(name, own)
        return messages

    def _with_weight(self, weight: Weight) -> Self:
        """A copy with this weight. It keeps the border and regulariser of an automatic one."""
        if self.weight is not None or weight is None:
            return super()._with_weight(weight)
        regulariser = "adaptive" if self._adapts else self.regularizer
        border = self.border or "open"
        return self._replace(weight=weight, strength=1.0, regularizer=regulariser, border=border)

    def _floors(self, channel: int) -> tuple[float, float]:
        _, floor, removed = self._levels(channel)
        return floor - removed, floor

    def _levels(self, channel: int) -> Levels:
        background = channels.value_of(self.background, channel)
        if self.offset is None:
            return Levels(0.0, background, background)
        offset = channels.value_of(self.offset, channel)
        floor = max(offset, background)
        return Levels(offset if self.noise == "poisson" else floor, floor, background)

    def _psf_misfit(self, structure: Structure, read_window: ReadWindow) -> float | None:
        assert structure.blur
        if self.weight is not None or structure.ndim != 3:
            return None
        return measured_misfit(structure.blur.psf, structure.geometry, read_window)

    def _automatic_weight(self, sample: Sample) -> float:
        if self._leaves_alone(sample.channel):
            return 0.0
        structure = self._structure(sample.geometry, np.dtype(float)).of_channel(sample.channel)
        levels = self._levels(sample.channel)
        return automatic_weight(sample, structure, levels, counts=self.noise == "poisson")

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        if self._is_open:
            blurs, margin, warnings = open_blurs(self.psf, geometry, dtype)
        else:
            blurs, margin, warnings = psfs.blurs(self.psf, geometry, dtype, clipped=True), None, ()
        if self.normalize == "physical" and len(geometry.shape) == 3:
            blurs = tuple(blur.with_unit_plane(geometry.across) for blur in blurs)
        return Structure(
            geometry,
            GRADIENT if self.regularizer == "tv" else HESSIAN,
            blurs,
            scaled=True,
            usual_steps=96 if self._is_open else 400,
            margin=margin,
            pilots=tuple(Pilot(blur, geometry) for blur in blurs if self._adapts),
            warnings=warnings,
        )

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        own, levels = structure.of_channel(survey.channel), self._levels(survey.channel)
        counts, weight = self.noise == "poisson", self._weight_of(survey)
        if self._leaves_alone(survey.channel) and not weight:
            return unchanged_energy(own, survey, counts=counts)
        return blurred_energy(own, survey, levels, weight, counts=counts)

    def _leaves_alone(self, channel: int) -> bool:
        """Whether a channel has a PSF of its own that does not blur, as transmitted light has."""
        return isinstance(self.psf, tuple) and self.psf[channel].size == 1
