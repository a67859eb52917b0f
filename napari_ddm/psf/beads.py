"""A PSF from an image of beads: the average of the good ones, less their background."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from napari_ddm.estimation.noise import noise_level
from napari_ddm.operators.blur import half_widths
from napari_ddm.operators.open_border import WIDEST_CONE, begins_a_cone
from napari_ddm.operators.psf_arrays import check_fits, checked_one
from napari_ddm.psf.bead_finding import (
    good_beads,
    noise_by_plane,
    reasons_in_words,
    without_camera_faults,
)
from napari_ddm.psf.lens import Array

_KEPT = 0.99  # of the light, along each axis
_CLEAR = 2  # FWHMs from a bead, beyond which its plane shows the background
_SLIVER = 1e-4  # of a pixel: the least width of a voxel that lies beyond the border


def distilled(beads: Any, zoom: Sequence[float]) -> tuple[Array, list[str]]:
    """The PSF of one channel of beads, enlarged by `zoom`, and phrases for what was done."""
    image = checked_one(beads, "beads")
    noise = noise_level(image[None])
    image, had_faults = without_camera_faults(image, noise)
    centres, room, left_out = good_beads(image, noise)
    # Any further, the background could not be told from the bead's own light.
    room[-2:] = np.minimum(room[-2:], 2 * WIDEST_CONE / np.minimum(zoom[-2:], 1))
    check_fits((2 * room * zoom + 1).tolist())
    total = np.asarray(sum(_resampled(image, centre, room, zoom) for centre in centres))
    noise = float(noise_by_plane(image, noise).max()) / math.sqrt(len(centres))
    psf, background = _without_background(total / len(centres), noise)
    psf = _cropped(_without_noise(psf, noise))

    done = ["mended the camera's faulty pixels"] if had_faults else []
    done.append(f"removed a background of {background:.3g}")
    where = ", ".join(f"{pixel:.1f}" for pixel in centres[0])
    done.append(f"averaged {len(centres)} beads" if centres[1:] else f"centred it on ({where})")
    if left_out:
        kept = "" if centres[1:] else "used 1 bead and "
        done.append(f"{kept}left out {left_out.total()} ({reasons_in_words(left_out)})")
    if not np.allclose(zoom, 1, rtol=1e-3):
        done.append(f"resampled it by ({', '.join(f'{each:.3g}' for each in zoom)})")
    return psf / psf.sum(), [*done, f"and cropped it to {'×'.join(map(str, psf.shape))}"]


def _without_background(bead: Array, noise: float) -> tuple[Array, float]:
    """Return a centred bead less its background, and the usual level of that.

    The background is measured along the sides of each plane, so it may slope, bend and fade.
    """
    planes = bead.reshape(-1, *bead.shape[-2:])
    is_side = np.ones(planes.shape[1:], bool)
    is_side[1:-1, 1:-1] = False
    for ramp in np.indices(is_side.shape) - np.reshape(is_side.shape, (2, 1, 1)) // 2:
        if (width := ramp.max()) > 0:
            rise = _level(planes[:, ramp == width]) - _level(planes[:, ramp == -width])
            planes = planes - rise / (2 * width) * ramp

    def levels_of(stack: Array) -> Array:
        return np.array([_level(plane[is_side]) for plane in stack])

    levels, focus = levels_of(planes), len(planes) // 2
    usual = float(np.median(levels))
    has_cone = bool(focus) and begins_a_cone(_without_noise(planes - levels[:, None, None], noise))
    planes = planes - _curvature(planes[focus] if has_cone else planes.mean(axis=0))
    planes -= (levels := levels_of(planes))[:, None, None]
    if has_cone:
        # Its own cone reaches the sides too, alike above and below, with the light that is missing.
        light = planes.mean(axis=(1, 2))
        cone = np.minimum((levels + levels[::-1]) / 2 - levels[focus], light[focus] - light)
        planes += cone.clip(0)[:, None, None]
    return planes.reshape(bead.shape), usual


def _curvature(focus: Array) -> Array:
    """The bend of the background around a bead in one plane, as a bowl that is 0 at it."""
    offsets = np.indices(focus.shape) - np.reshape(focus.shape, (2, 1, 1)) // 2
    radii, room = np.hypot(*offsets), min(focus.shape) // 2
    clear = _CLEAR * max(half_widths(focus - np.median(focus)))
    if room < 1.5 * clear:
        return np.zeros(focus.shape)
    is_far = radii > max(clear, room / 2)
    # The bead's own rings fade with the cube of the radius.
    terms = (radii[is_far, None] / room) ** np.array([0, 2, -3])
    bend = np.linalg.lstsq(terms, focus[is_far], rcond=None)[0][1]
    return np.asarray(bend * (radii / room) ** 2)


def _level(values: Array) -> float:
    """The mean of a background, without any other bead. A median would miss parts of a count."""
    low, high = np.quantile(values, (0.25, 0.75))
    return float(values[values <= high + 3 * (high - low or np.ptp(values) / 20)].mean())


def _resampled(image: Array, centre: Array, room: Array, zoom: Sequence[float]) -> Array:
    """Resample around a centre, conserving intensity, by a spline through the cumulative sum."""
    low = np.maximum(centre - room - 3, 0).astype(int)
    image = image[tuple(map(slice, low, np.ceil(centre + room + 4).astype(int)))]
    for axis, (middle, reach, factor) in enumerate(zip(centre - low, room, zoom, strict=True)):
        length, half = image.shape[axis], math.floor(reach * factor + 1e-6)
        edges = middle + 0.5 + (np.arange(-half, half + 2) - 0.5) / factor
        slivers = _SLIVER * np.arange(len(edges))
        edges = edges.clip(slivers, length - slivers[::-1])
        summed = np.insert(image.cumsum(axis), 0, 0, axis)
        degree = min(3, length)
        spline = interpolate.make_interp_spline(range(length + 1), summed, degree, axis=axis)
        # A voxel that the border cuts is narrower, and must not lack any of the background.
        widths = np.diff(edges).reshape(-1, *[1] * (image.ndim - axis - 1))
        image = np.diff(spline(edges), axis=axis) / widths
    return image


def _without_noise(psf: Array, noise: float) -> Array:
    """Smooth a PSF's faint parts, and keep only what stands out: clipped noise leaves a haze."""
    smooth = ndimage.gaussian_filter(psf, 1)
    doubt = noise / (2 * math.sqrt(math.pi)) ** (psf.ndim / 2)
    labels, _ = ndimage.label(smooth > min(2 * doubt, smooth.max() / 2))
    support = labels == labels.flat[smooth.argmax()]
    return np.where(support, np.maximum(np.where(smooth < 2 * noise, smooth, psf), 0), 0)


def _cropped(psf: Array) -> Array:
    for axis in range(psf.ndim):
        middle = psf.shape[axis] // 2
        profile = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
        within = np.bincount(np.abs(np.arange(len(profile)) - middle), profile).cumsum()
        half = int(np.searchsorted(within, _KEPT * within[-1]))
        psf = psf.take(range(middle - half, middle + half + 1), axis)
    return psf
