"""The light of the small objects that stand out in a sample, which smoothing must not take."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.sample import Sample
from napari_ddm.operators.blur import half_widths

_FWHM = math.sqrt(8 * math.log(2))  # in standard deviations
_SURROUND = 2.5  # times the PSF's width: what is wider is background
_DEVIATIONS = 5.5  # of the noise, which no peak of a sample's noise reaches
_FEWEST = 2  # spots; one may be a fault of the camera


class Spot(NamedTuple):
    """A small object, taken as a point."""

    light: float  # what the PSF is multiplied by to give its image
    level: float  # the image's grey level around its peak


def usual_spot(
    sample: Sample, patches: NDArray[np.float64], psf: NDArray[np.float64]
) -> Spot | None:
    """The median of the spots that stand out in `patches`, the sample's without hot pixels."""
    sigmas = np.maximum(half_widths(psf), 1) / _FWHM

    def filtered(arrays: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The response to a point, and the level around it."""
        near, around = (ndimage.gaussian_filter(arrays, (0, *n * sigmas)) for n in (1, _SURROUND))
        return near - around, around

    reach = np.ceil(4 * _SURROUND * sigmas).astype(int)
    impulse = np.pad(np.ones((1,) * psf.ndim), np.transpose([reach, reach]))
    kernel = filtered(impulse[None])[0][0]
    sides = zip(np.unravel_index(psf.argmax(), psf.shape), reach, strict=True)
    focus = np.pad(psf, np.transpose([reach, reach]))[*(slice(n, n + 2 * r + 1) for n, r in sides)]

    response, level = filtered(patches)
    variance = sample.noise.variance(np.maximum(level + response, sample.noise.level))
    variance = variance * sample.estimate.spectrum.coarse_excess * np.sum(kernel**2)
    is_peak = response == ndimage.maximum_filter(response, (1, *[3] * psf.ndim))
    is_peak &= (response > _DEVIATIONS * np.sqrt(variance)) & ~sample.excluded
    is_peak &= _drop(level + response, sigmas) > response / 2  # the bright side of an edge is none
    # A patch's mirrored sides double the noise there.
    inner = (slice(None), *(slice(n, -n) for n in np.ceil(sigmas).astype(int)))
    found, levels = (each[inner][is_peak[inner]] for each in (response, level + response))
    if len(found) < _FEWEST:
        return None
    return Spot(float(np.median(found) / np.sum(kernel * focus)), float(np.median(levels)))


def _drop(patches: NDArray[np.float64], sigmas: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far each pixel stands above both sides of it, along the axis where that is most."""
    sides = []
    for axis, sigma in enumerate(sigmas, 1):
        ends = np.zeros(2 * math.ceil(_SURROUND * sigma) + 1, bool)
        ends[[0, -1]] = True
        sides.append(ndimage.maximum_filter(patches, footprint=ends, axes=(axis,)))
    return np.asarray(patches - np.min(sides, axis=0))
