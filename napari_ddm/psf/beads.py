"""A PSF from an image of beads."""

import math
import warnings
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from napari_ddm.estimation.noise import noise_level
from napari_ddm.io.readers.opening import open_image
from napari_ddm.operators.psf_arrays import check_fits, checked_one, checked_spacing
from napari_ddm.psf.lens import Array

_KEPT = 0.99  # of the light, along each axis
_LEAST_ROOM = 2  # FWHMs that a bead needs to each side, free of other beads and of the border
_WIDEST = 1.2  # times the usual bead; anything wider is a cluster
_LEAST_CONTRAST = 8  # of the smoothed image's noise


def measured(
    beads: Any,
    spacing: Sequence[float] | None = None,
    *,
    bead_spacing: Sequence[float] | None = None,
) -> Array:
    """A PSF from an image of one or several beads. A warning says what was done.

    The background is removed, beads that stand alone are centred to a fraction of a pixel and
    averaged, and the average is resampled and cropped to where its light is.

    Parameters
    ----------
    beads : array, or the path of a file that `open_image` reads
        One channel, in 2D or 3D. A PSF that was distilled elsewhere will do too.
    spacing : sequence of float, optional
        The voxel size of the image to be deconvolved, in µm. By default it is that of the beads.
    bead_spacing : sequence of float, optional
        The voxel size of `beads`, in µm. By default it is read from the file, or else `spacing`.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> from scipy.ndimage import gaussian_filter
    >>> beads = np.zeros((128, 128))
    >>> beads[32::64, 32::64] = 1e5
    >>> image = np.random.default_rng(0).poisson(100 + gaussian_filter(beads, 2))
    >>> round(ddm.psf.measured(image).sum())
    1
    """
    psf, warning = distilled(beads, spacing, bead_spacing)
    warnings.warn(warning, stacklevel=2)
    return psf


def distilled(
    beads: Any, spacing: Sequence[float] | None, bead_spacing: Sequence[float] | None
) -> tuple[Array, str]:
    """Extract a PSF from a bead image as `measured` does, and return it with the warning's text."""
    if isinstance(beads, str | PathLike):
        opened = open_image(beads)
        beads, bead_spacing = opened.data, opened.spacing if bead_spacing is None else bead_spacing
    image, done = checked_one(beads, "beads"), []
    zoom = np.ones(image.ndim)
    if spacing is not None:
        wanted = checked_spacing("spacing", spacing, image.ndim)
        if bead_spacing is None:
            done.append("took its voxel size to be the image's")
        else:
            zoom = np.divide(checked_spacing("bead_spacing", bead_spacing, image.ndim), wanted)

    noise, background = noise_level(image[None]), _background(image)
    image = image - background
    centres, room = _lone_beads(image, noise)
    check_fits((2 * room * zoom + 1).tolist())
    psf = sum(_resampled(image, centre, room, zoom) for centre in centres) / len(centres)
    psf = _cropped(_without_noise(np.asarray(psf), noise))

    done.append(f"removed a background of {background:.3g}")
    where = ", ".join(f"{pixel:.1f}" for pixel in centres[0])
    done.append(f"averaged {len(centres)} beads" if centres[1:] else f"centred it on ({where})")
    if not np.allclose(zoom, 1, rtol=1e-3):
        done.append(f"resampled it by ({', '.join(f'{each:.3g}' for each in zoom)})")
    size = "×".join(map(str, psf.shape))
    return psf / psf.sum(), f"For the PSF, {', '.join(done)}, and cropped it to {size}."


def _background(image: Array) -> float:
    """The background level along the sides: out-of-focus light leaves by top and bottom."""
    sides = np.ones(image.shape, bool)
    sides[..., 1:-1, 1:-1] = False
    values = image[sides]
    low, high = np.quantile(values, (0.25, 0.75))
    # The mean, unlike the median, resolves a fraction of a count; beads at a side must not count.
    return float(values[values <= high + 3 * (high - low or np.ptp(values) / 20)].mean())


def _lone_beads(image: Array, noise: float) -> tuple[list[Array], Array]:
    """The centres of the isolated beads, and how many pixels all of them have to each side."""
    smooth = ndimage.gaussian_filter(image, 1 if noise > image.max() / 50 else 0)
    if not smooth.max() > _LEAST_CONTRAST * noise / (2 * math.sqrt(math.pi)) ** (image.ndim / 2):
        raise ValueError("beads shows no bead: nothing stands out from its background.")
    labels, count = ndimage.label(smooth > smooth.max() / 4, np.ones((3,) * image.ndim))
    cores = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = smooth[box] * (labels[box] == label)
        core = np.maximum(own - own.max() / 2, 0)
        centre = np.add(ndimage.center_of_mass(core), [part.start for part in box])
        # The spread of the upper half, as the width of a ball that has it.
        places = np.nonzero(core)
        spread = np.atleast_2d(np.cov(places, aweights=core[places], ddof=0)).diagonal()
        cores.append((centre, 2 * np.sqrt((image.ndim + 4) * (spread + 1 / 12)), own.max()))
    # Dimmer patches may be rings and side lobes rather than beads.
    bright = [core[:2] for core in cores if count == 1 or core[2] > smooth.max() / 2]
    centres, widths = (np.array(each) for each in zip(*bright, strict=True))
    to_border = np.minimum(centres, np.subtract(image.shape, 1) - centres)
    if len(centres) == 1:
        return list(centres), np.floor(to_border[0] + 0.5)

    width = np.median(widths, axis=0)
    apart = (np.abs(centres[:, None] - centres) / width).max(axis=2)
    np.fill_diagonal(apart, np.inf)
    rooms = np.minimum(apart.min(axis=1) / 2, (to_border / width)[:, -2:].min(axis=1))
    usable = (rooms >= _LEAST_ROOM) & (widths <= _WIDEST * width).all(axis=1)
    if not usable.any():
        raise ValueError(
            f"None of the {len(centres)} beads is clear of the others and of the border. "
            "Crop the image to one bead."
        )
    usable &= rooms >= 0.7 * np.median(rooms[usable])
    room = np.minimum(rooms[usable].min() * width, to_border[usable].min(axis=0))
    return list(centres[usable]), np.floor(room + 0.5)


def _resampled(image: Array, centre: Array, room: Array, zoom: Array) -> Array:
    """Resample around a centre, conserving intensity, by a spline through the cumulative sum."""
    low = np.maximum(centre - room - 3, 0).astype(int)
    image = image[tuple(map(slice, low, np.ceil(centre + room + 4).astype(int)))]
    for axis, (middle, reach, factor) in enumerate(zip(centre - low, room, zoom, strict=True)):
        length, half = image.shape[axis], math.floor(reach * factor + 1e-6)
        edges = np.clip(middle + 0.5 + (np.arange(-half, half + 2) - 0.5) / factor, 0, length)
        summed = np.insert(image.cumsum(axis), 0, 0, axis)
        degree = min(3, length)
        spline = interpolate.make_interp_spline(range(length + 1), summed, degree, axis=axis)
        image = np.diff(spline(edges), axis=axis)
    return image * np.prod(zoom)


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
