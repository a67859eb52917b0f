"""The automatic weight of deconvolution, from the noise, the PSF and the image's spectrum.

No misfit can choose it, for the blur hides the very noise that deconvolution amplifies. It is
instead in proportion to the noise's *pull*: how hard the Hessian must pull to hold the noise down,
at the frequencies where the specimen does not show above it. So a smooth specimen gets a larger
weight than a fine one. The formula's constants are fitted to the weights that bring simulated
specimens nearest their truth; benchmarks/deconvolution_weights.py measures how near it comes.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_ddm.estimation.sample import Sample
from napari_ddm.models.blurred_energy import Levels, usual_top
from napari_ddm.models.energy import Structure
from napari_ddm.operators.blur import Blur, half_widths
from napari_ddm.operators.outliers import (
    SHARPER,
    Tolerance,
    planes_of,
    replace_defects,
    sharpness_of,
)

_MULTIPLE = {2: 0.29, 3: 0.72}  # by dimension
# The powers of the pull, the signal-to-noise ratio, the PSF's width and its norm.
_POWERS = 0.92, 0.43, 1.1, 0.32
_FOR_GRADIENT = 5.0  # times the Hessian's weight, for a PSF one pixel wide
# No PSF predicts the haze exactly, and in a thick specimen its error hollows and beads the result.
# So there the weight is at least this multiple of the PSF's norm, or less if the noise is above
# this share of the intensity. It costs about 1 dB where the PSF is exact.
_FOR_HAZE, _HAZE_ERROR = 0.19, 0.04
# A specimen is thick or thin by its contrast in a band of frequencies, in π ÷ the PSF's FWHM.
_THICK, _THIN = 0.03, 0.055
_FINE_BAND = 0.5, 1.2
_HOT = 3  # times what light could do
_DEVIATIONS = 8  # of the noise, by which a hot pixel stands out: no noise reaches so far


class _Spectrum(NamedTuple):
    """The cosine power spectrum of the bright patches, divided by the squared intensity."""

    power: NDArray[np.float64]
    noise: float  # the noise's, on the same scale


def automatic_weight(
    sample: Sample, structure: Structure, levels: Levels, *, counts: bool
) -> float:
    """The weight of deconvolution for one channel, from that channel's sample and structure."""
    blur, values = structure.blur, sample.values[sample.values != sample.fill] - levels.floor
    assert blur
    if not len(values) or values.max() <= max(values.min(), 0):
        return 0.0
    if (top := usual_top(values)) > max(values.min(), 0):
        values = values.clip(max=_HOT * top)
    # The mean that is weighted by the light is the same with any amount of empty space.
    light = float(np.average(values, weights=values.clip(0) / values.max()))
    noise, signal = _noise_at(sample, levels.floor + light), min(light, float(np.ptp(values)))
    spectrum, norm = _spectrum(sample, blur, levels.floor), math.sqrt(np.sum(blur.psf**2))
    width, clarity = blur.finest_width(sample.geometry.spacing), signal / (noise or signal)

    pull = _noise_pull(spectrum, _gains(blur, spectrum.power.shape, sample.geometry.slopes))
    factors = map(math.pow, (pull, clarity, width, norm), _POWERS)
    weight = _MULTIPLE[structure.ndim] * noise * math.prod(factors)
    if structure.ndim == 3:
        for_haze = _FOR_HAZE * norm * signal / max(noise / signal / _HAZE_ERROR, 1) ** 2
        haze = _haze_share(blur, sample.geometry.across)
        for_haze *= haze**2 * _thickness(spectrum, sample, width)
        weight = max(weight, for_haze)
    weight /= light + levels.floor - levels.no_light if counts else 1
    weight *= blur.gain
    return float(weight if structure.derivative.order == 2 else weight * _FOR_GRADIENT / width)


def _noise_at(sample: Sample, intensity: float) -> float:
    variance = sample.noise.variance(max(intensity, sample.noise.level))
    return math.sqrt(variance * sample.estimate.spectrum.coarse_excess)


def _spectrum(sample: Sample, blur: Blur, floor: float) -> _Spectrum:
    patches, shares = _without_hot_pixels(sample, blur), sample.shares
    axes = tuple(range(1, patches.ndim))
    if sample.margins is not None and (whole := ~sample.margins.any(axis=axes)).any():
        patches, shares = patches[whole], shares[whole]
    light = np.maximum(patches - floor, 0).mean(axis=axes)
    shares = shares * (light / light.max()) ** 2 if light.any() else shares
    usual = float(np.average(light, 0, shares)) or 1.0
    power = np.average(fft.dctn(patches / usual, axes=axes, norm="ortho") ** 2, 0, shares)
    return _Spectrum(power, (_noise_at(sample, floor + usual) / usual) ** 2)


def _without_hot_pixels(sample: Sample, blur: Blur) -> NDArray[np.float64]:
    """The sample's patches, less pixels sharper than the PSF, which would pass for fine detail."""
    patches, noise = sample.patches.copy(), sample.noise
    focus = max(planes_of(sample.geometry, blur.psf), key=np.max)
    if math.isfinite(sharpness := _HOT * max(sharpness_of(focus), SHARPER)):
        deviation = math.sqrt(noise.base)
        tolerance = Tolerance(_DEVIATIONS, deviation, noise.level, noise.gain, sharpness)
        for patch in patches:
            for plane in planes_of(sample.geometry, patch):
                replace_defects(plane, tolerance)
    return patches


def _noise_pull(spectrum: _Spectrum, gains: NDArray[np.float64]) -> float:
    """The RMS of `gains`, each times the noise share of its frequency's power (Wiener-like)."""
    power, noise = spectrum
    smooth = ndimage.correlate(power, np.full((3,) * power.ndim, 3.0**-power.ndim), mode="nearest")
    return math.sqrt(np.mean((gains * noise / np.maximum(smooth, noise or 1)) ** 2))


def _thickness(spectrum: _Spectrum, sample: Sample, width: float) -> float:
    """Score specimen thickness: 1 if detail is faint beside haze, 0 for spots or filaments."""
    planes = sample.geometry.as_planes(spectrum.power)
    frequencies = width * np.hypot.outer(*(np.arange(n) / n for n in planes.shape[1:]))
    in_band = (_FINE_BAND[0] < frequencies) & (frequencies < _FINE_BAND[1])
    contrast = math.sqrt(max(np.mean((planes - spectrum.noise) * in_band), 0))
    return float(np.interp(contrast, (_THICK, _THIN), (1, 0)))


def _gains(blur: Blur, shape: tuple[int, ...], slopes: tuple[float, ...]) -> NDArray[np.float64]:
    """The blur's transfer function divided by the Hessian's, at each cosine frequency."""
    frequencies, transfer = [np.arange(n) * np.pi / n for n in shape], blur.psf
    for own, taps in zip(frequencies, blur.psf.shape, strict=True):
        cosines = np.cos(np.outer(np.arange(taps) - taps // 2, own))
        transfer = np.einsum("t...,tk->...k", transfer, cosines)  # BLAS's threads would linger
    sides = zip(frequencies, slopes, strict=True)
    curvature = functools.reduce(np.add.outer, [(2 * np.sin(k / 2) * s) ** 2 for k, s in sides])
    curvature.flat[0] = np.inf
    return np.asarray(transfer / curvature)


def _haze_share(blur: Blur, across: int) -> float:
    """The fraction of a uniform specimen's light that comes from planes well out of focus."""
    light = np.moveaxis(blur.psf, across, 0).sum(axis=(1, 2))
    is_far = np.abs(np.arange(len(light)) - len(light) // 2) > half_widths(blur.psf)[across]
    return float(light[is_far].sum() / light.sum())
