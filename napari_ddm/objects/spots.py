"""Spots at the diffraction limit: peaks of a Laplacian of Gaussian that beat the local texture."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.objects.cells import Field, Reader
from napari_ddm.objects.local_means import ObjectScale, own_peak
from napari_ddm.tiling.boxes import Box, Reach

_WIDEST_PIXELS, _WIDEST_MICROMETRES = 5, 0.6  # of what is taken for a spot
_FWHM = 2.355  # standard deviations
_LEAST_SIGMA = 0.8  # pixels
_ELONGATION = 2.5  # of a spot along a stack's first axis
_TRUNCATE = 3.5  # standard deviations
_OF_NOISE = 4.5  # standard deviations; with the noise's share of the texture, chance stays below
# A straight edge's response is at most its slope over sigma. That of a cell's curved rim is more.
_STEEP = 1.25
# `python -m benchmarks.refit_objects` refits these four.
_OF_TEXTURE = 3.0  # standard deviations of the surroundings
_SURROUNDINGS = 6  # diameters across the window in which texture is measured; it is applied twice
_CLIP = 1.5  # times the mean response, beyond which a pixel is of a spot and not of texture
_UNEVEN = (
    0.5  # how much the difference of a peak's curvatures counts against it, as on a cell's rim
)


def are_spots(size: float, pixel: float | None) -> bool:
    """Whether objects of this size in pixels are spots. `pixel` is its width in µm, if known."""
    return size <= max(_WIDEST_PIXELS, _WIDEST_MICROMETRES / (pixel or math.inf))


def relative_spots(read: Reader, box: Box, image: Box, scale: ObjectScale) -> NDArray[np.uint8]:
    """Normalise a box of the image: the background to `ZERO`, each spot's peak to `UNIT` above."""
    sigmas, steps = _sigmas(scale), math.ceil(scale.size)
    window = [*[1] * (len(sigmas) - 2), *[2 * round(_SURROUNDINGS * scale.size / 2) + 1] * 2]
    halo = tuple(
        math.ceil(_TRUNCATE * s) + 2 * n + steps + 4 for s, n in zip(sigmas, window, strict=True)
    )
    domain = box.grown(Reach(halo, halo)) & image
    pixels = read(domain)
    values = np.multiply(pixels, scale.sign, dtype=np.float32)
    if not np.isfinite(values).all():
        raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
    smooth = ndimage.gaussian_filter(values, sigmas, truncate=_TRUNCATE)
    response, unevenness = _curvature(smooth)
    point = np.zeros([2 * math.ceil(_TRUNCATE * s) + 3 for s in sigmas], np.float32)
    point.flat[point.size // 2] = 1
    of_point = _curvature(ndimage.gaussian_filter(point, sigmas, truncate=_TRUNCATE))[0]
    noise = float(np.linalg.norm(of_point)) * np.sqrt(scale.variance(smooth))
    noise += scale.noise.gain * of_point.max() / 2  # few photons come in bunches by chance
    least = np.hypot(_OF_NOISE * noise, _OF_TEXTURE * _texture(response, window))
    slope = np.hypot(*(ndimage.correlate1d(smooth, [-0.5, 0, 0.5], axis) for axis in (-2, -1)))
    is_spot = response - _UNEVEN * unevenness > np.maximum(least, 1e-5 * np.abs(smooth))
    is_spot &= response > _STEEP / sigmas[-1] * slope + _OF_NOISE / 2 * noise
    is_spot &= response == ndimage.maximum_filter(response, 3)
    if min(sigmas[-2:]) > 1:  # a hot pixel alone explains its response
        is_spot &= _curvature(values)[0] / 4 * of_point.max() < 0.75 * response
    if scale.fill is not None:
        is_spot &= ~ndimage.maximum_filter(pixels == scale.fill, 2 * steps + 1)
    peak = own_peak(response, response * is_spot, steps)
    relative = np.divide(response, peak, out=np.zeros_like(peak), where=peak > 0).clip(0, 1)
    return np.asarray(relative[box.within(domain)] * UNIT + (ZERO + 0.5), np.uint8)


def _sigmas(scale: ObjectScale) -> list[float]:
    """The standard deviations of a Gaussian like a spot, whose size is its width at half height."""
    *depth, y, x = (length / _FWHM for length in scale.pixels(1))
    return [*(_ELONGATION * z for z in depth), max(y, _LEAST_SIGMA), max(x, _LEAST_SIGMA)]


def _curvature(smooth: Field) -> tuple[Field, Field]:
    """The sum of the two principal curvatures within each plane, and their difference.

    The sum is minus the Laplacian, and so above 0 on a peak.
    """
    yy, xx = (ndimage.correlate1d(smooth, [-1, 2, -1], axis) for axis in (-2, -1))
    yx = ndimage.correlate1d(ndimage.correlate1d(smooth, [-1, 0, 1], -2), [-0.5, 0, 0.5], -1)
    return yy + xx, np.hypot(yy - xx, yx)


def _texture(response: Field, window: list[int]) -> Field:
    """The response's standard deviation around each pixel, for which spots count little."""

    def average(field: NDArray[Any]) -> Field:
        for axis in (-2, -1):  # unlike a running sum, this rounds alike wherever a piece starts
            flat = np.full(window[axis], 1 / window[axis])
            field = ndimage.correlate1d(field, np.convolve(flat, flat), axis)
        return field

    size = np.abs(response)
    return math.sqrt(math.pi / 2) * average(np.minimum(size, _CLIP * average(size)))
