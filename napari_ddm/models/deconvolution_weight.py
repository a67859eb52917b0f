"""The automatic weight of deconvolution, from the noise, the PSF and the image's spectrum.

With the true PSF no misfit can choose it, for the blur hides the very noise that deconvolution
amplifies. It is instead in proportion to the noise's *pull*: how hard the Hessian must pull to hold
the noise down, at the frequencies where the specimen does not show above it. So a smooth specimen
gets a larger weight than a fine one. It is lower if it would dim the spots that stand out, and
higher by as much as the PSF fails to explain the stack.

The constants are fitted to simulated specimens. benchmarks/deconvolution_constants.py refits them,
and benchmarks/deconvolution_weights.py measures how near the best weight they come.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_ddm.estimation.sample import Sample
from napari_ddm.models.blurred_energy import Levels, usual_top
from napari_ddm.models.deconvolution_misfit import HOT, without_hot_pixels
from napari_ddm.models.deconvolution_spots import usual_spot
from napari_ddm.models.energy import Structure
from napari_ddm.operators.blur import Blur

_MULTIPLE = {2: 0.29, 3: 0.72}  # by dimension
# The powers of the pull, the signal-to-noise ratio, the PSF's width and its norm.
_POWERS = 0.92, 0.43, 1.1, 0.32
_FOR_GRADIENT = 5.0  # times the Hessian's weight, for a PSF one pixel wide
_FOR_SPOTS = 0.015  # with which the usual spot loses at most about 5% of its light
_TRUE_MISFIT = 0.008  # the most that is measured with the true PSF, for the window is only a model
_MOST_MISFIT = 0.04  # the most that it was fitted to; beyond it, smoothing only erases detail
_FOR_MISFIT = 20.0  # by which the weight grows with the misfit, over the noise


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
        values = values.clip(max=HOT * top)
    # The mean that is weighted by the light is the same with any amount of empty space.
    light = float(np.average(values, weights=values.clip(0) / values.max()))
    noise, signal = _noise_at(sample, levels.floor + light), min(light, float(np.ptp(values)))
    patches = without_hot_pixels(sample, blur.psf)
    spectrum, norm = _spectrum(sample, patches, levels.floor), math.sqrt(np.sum(blur.psf**2))
    width, clarity = blur.finest_width(sample.geometry.spacing), signal / (noise or signal)

    pull = _noise_pull(spectrum, _gains(blur, spectrum.power.shape, sample.geometry.slopes))
    factors = map(math.pow, (pull, clarity, width, norm), _POWERS)
    weight = _MULTIPLE[structure.ndim] * noise * math.prod(factors)
    weight /= light + levels.floor - levels.no_light if counts else 1
    # A few spots leave no trace in the spectrum. Each loses light in proportion to the weight.
    if (spot := usual_spot(sample, patches, blur.psf)) and spot.level > levels.floor:
        most = _FOR_SPOTS * spot.light * (norm * width) ** 2
        weight = min(weight, most / (spot.level - levels.no_light) if counts else most)
    weight *= 1 + _FOR_MISFIT * min(misfit_of(sample), _MOST_MISFIT) * clarity
    weight *= blur.gain
    return float(weight if structure.derivative.order == 2 else weight * _FOR_GRADIENT / width)


def misfit_of(sample: Sample) -> float:
    """The share of a stack's light that its PSF leaves unexplained, and a true one would not."""
    return math.sqrt(max((sample.psf_misfit or 0) ** 2 - _TRUE_MISFIT**2, 0))


def _noise_at(sample: Sample, intensity: float) -> float:
    variance = sample.noise.variance(max(intensity, sample.noise.level))
    return math.sqrt(variance * sample.estimate.spectrum.coarse_excess)


def _spectrum(sample: Sample, patches: NDArray[np.float64], floor: float) -> _Spectrum:
    shares = sample.shares
    axes = tuple(range(1, patches.ndim))
    if sample.margins is not None and (whole := ~sample.margins.any(axis=axes)).any():
        patches, shares = patches[whole], shares[whole]
    light = np.maximum(patches - floor, 0).mean(axis=axes)
    shares = shares * (light / light.max()) ** 2 if light.any() else shares
    usual = float(np.average(light, 0, shares)) or 1.0
    power = np.average(fft.dctn(patches / usual, axes=axes, norm="ortho") ** 2, 0, shares)
    return _Spectrum(power, (_noise_at(sample, floor + usual) / usual) ** 2)


def _noise_pull(spectrum: _Spectrum, gains: NDArray[np.float64]) -> float:
    """The RMS of `gains`, each times the noise share of its frequency's power (Wiener-like)."""
    power, noise = spectrum
    smooth = ndimage.correlate(power, np.full((3,) * power.ndim, 3.0**-power.ndim), mode="nearest")
    return math.sqrt(np.mean((gains * noise / np.maximum(smooth, noise or 1)) ** 2))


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
