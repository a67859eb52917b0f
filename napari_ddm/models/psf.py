"""Checking a point-spread function."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.models.survey import Geometry

_OFF_CENTRE_PIXELS = 1.5


def checked_psf(psf: Any) -> NDArray[np.float64]:
    """A read-only float copy of a PSF that can be scaled to sum 1."""
    try:
        values = np.asarray(psf)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"psf must be an array of real numbers, not {type(psf).__name__}.")
    values = values.astype(np.float64)
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"psf must have two or three dimensions, but its shape is {values.shape}.")
    if count := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(f"psf must be finite, but {count} of its values are NaN or infinite.")
    if not values.any():
        raise ValueError("psf is all zero.")
    if values.sum() <= 1e-6 * np.abs(values).sum():
        raise ValueError(f"psf must have a positive sum, but its sum is {values.sum():g}.")
    values.flags.writeable = False
    return values


def notices(psf: NDArray[np.float64]) -> list[str]:
    shift = np.subtract(ndimage.center_of_mass(psf), np.array(psf.shape) // 2)
    if np.abs(shift).max() <= _OFF_CENTRE_PIXELS:
        return []
    where = ", ".join(f"{pixels:z.1f}" for pixels in shift)
    return [f"The psf is off its centre by ({where}) pixels, so the result will be shifted."]


def on_axes(psf: NDArray[np.float64], geometry: Geometry) -> NDArray[np.float64]:
    """The PSF scaled to sum 1, along the axes that are solved."""
    ndim = len(geometry.shape)
    if psf.ndim == ndim + len(geometry.dropped):
        psf = psf.sum(axis=geometry.dropped)  # mirroring repeats a single plane
    if psf.ndim != ndim:
        raise ValueError(
            f"psf has {psf.ndim} dimensions, but the image has {ndim} spatial axes. To blur within "
            "planes only, give a psf of shape (1, height, width)."
        )
    return psf / float(psf.sum())
