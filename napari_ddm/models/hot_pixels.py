"""The removal of a camera's hot and dead pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.checks import real_number
from napari_ddm.estimation.noise_estimate import noise_around_medians
from napari_ddm.estimation.sample import DETAILED, Sample, Sampling
from napari_ddm.models import channels
from napari_ddm.models.base import Model, described
from napari_ddm.models.capabilities import Message
from napari_ddm.models.channels import PerChannel, of_channel
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators.outliers import Tolerance, planes_of, replace_defects
from napari_ddm.tiling.geometry import Geometry

_ESTIMATED = "noise", "background", "gain"
_MANY = 0.03  # of the pixels; a camera seldom has so many defects


def _estimated_field(label: str, help: str) -> Any:
    words = f"{help} Leave it empty to have it estimated."
    return described(None, label, words, "numbers", advanced=True, per_channel=True)


@dataclass(frozen=True)
class HotPixels(Model):
    """Removal of hot and dead pixels and cosmic rays, which leaves every other pixel as it is.

    A pixel is replaced by the median of its eight neighbours in the plane if it stands out from
    them by more than the noise allows, and more sharply than a spot of light can. Up to three
    defects may touch. This is a filter, so its result's `energy` and `gap` are 0.

    Parameters
    ----------
    threshold : float, optional
        By how many standard deviations of the noise a pixel must stand out. Less replaces more.
    noise, background, gain : float or sequence of float, optional
        The noise's standard deviation is ``√(noise² + gain · (intensity − background))``, and no
        less than `noise`. A sequence gives one value to each channel. By default they are
        estimated from each channel.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> noisy[9, 9] = 4000
    >>> result = ddm.solve(noisy, ddm.HotPixels())
    >>> np.argwhere(abs(result.image - noisy) > 1).tolist()
    [[9, 9]]

    References
    ----------
    E. Abreu, M. Lightstone, S. K. Mitra and K. Arakawa (1996). A new efficient approach for the
    removal of impulse noise from highly corrupted images. IEEE Transactions on Image Processing 5,
    1012-1025.
    """

    title = "Remove hot pixels"
    _is_filter = True

    threshold: float = described(
        4.0,
        "Threshold",
        "How far a pixel must stand out from its neighbours, in standard deviations of the noise. "
        "Less replaces more pixels.",
        "number",
    )
    noise: PerChannel | None = _estimated_field("Noise", "The background's noise, in grey levels.")
    background: PerChannel | None = _estimated_field("Background", "The background's grey level.")
    gain: PerChannel | None = _estimated_field("Gain", "Grey levels for each photon.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("threshold", real_number("threshold", self.threshold, positive=True))
        for name in _ESTIMATED:
            if (value := getattr(self, name)) is not None:
                self._set(name, channels.checked(name, value, signed=name == "background"))

    def _sampling(self) -> Sampling | None:
        return DETAILED if None in (self.noise, self.background, self.gain) else None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        found = zip(_ESTIMATED, zip(*map(_noise_of, samples), strict=True), strict=False)
        wanted = {k: channels.collapsed(list(v)) for k, v in found if getattr(self, k) is None}
        return self._replace(**wanted) if wanted else self

    def _messages_on_samples(self, samples: Sequence[Sample]) -> list[Message]:
        messages = []
        for sample in samples:
            share = _share_replaced(sample, self._tolerance(sample.channel))
            text = of_channel(sample.channel, len(samples)) + (
                f"About {100 * share:.2g}% of the pixels stand out, and are replaced."
                if share
                else "No pixel stands out in a sample of the image."
            )
            if share > _MANY:
                text += " So many may be single photons. If they are, denoise the image instead."
            messages.append(Message(text, is_warning=share > _MANY))
        return messages

    def _tolerance(self, channel: int) -> Tolerance:
        values = (channels.value_of(getattr(self, name), channel) for name in _ESTIMATED)
        return Tolerance(self.threshold, *values)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, GRADIENT, usual_steps=16)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, own = Units.fitted_to(survey), self._tolerance(survey.channel)
        tolerance = own._replace(
            noise=own.noise / units.scale,
            background=units.working(own.background),
            gain=own.gain / units.scale,
        )
        gradient = GRADIENT.kernel(survey.geometry)
        terms = Terms(fidelities.Quadratic(), gradient, norms.Euclidean(), 0.0)
        return _HotPixelEnergy(structure, terms, units, 2, units.span(survey), 1.0, tolerance)


@dataclass(frozen=True)
class _HotPixelEnergy(Energy):
    """The energy of `HotPixels`: the squared distance from the mended image, where it starts."""

    tolerance: Tolerance | None = None

    def mend(self, data: NDArray[Any], first: NDArray[Any]) -> None:
        assert self.tolerance
        for plane in planes_of(self.structure.geometry, data):
            replace_defects(plane, self.tolerance)
        for made, mended in zip(first, data, strict=True):  # NumPy would copy the whole first
            made[...] = mended


def _noise_of(sample: Sample) -> tuple[float, float, float]:
    planes, excluded = map(sample.geometry.as_planes, (sample.patches, sample.excluded))
    line = noise_around_medians(planes, excluded)
    # Where most pixels hold no photon the spread is 0, but one grey level is still noise.
    levels = np.unique(sample.patches[~sample.excluded])
    step = float(np.diff(levels).min()) if len(levels) > 2 else 0.0
    return max(math.sqrt(line.base), step), line.level, line.gain


def _share_replaced(sample: Sample, tolerance: Tolerance) -> float:
    patches = sample.patches.copy()
    for patch in patches:
        for plane in planes_of(sample.geometry, patch):
            replace_defects(plane, tolerance)
    changed = (patches != sample.patches).reshape(len(patches), -1).mean(axis=1)
    return float(np.average(changed, weights=sample.shares))
