"""Point-spread functions as users give them: their checks, and the blurs made from them."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.machine import free_local_memory
from napari_ddm.operators.blur import Blur
from napari_ddm.tiling.geometry import Geometry

PSFs: TypeAlias = NDArray[np.float64] | tuple[NDArray[np.float64], ...]

_OFF_CENTRE_PIXELS = 1.5  # less would warn of sound PSFs of an even size
_BYTES_FOR_A_VOXEL = 64  # while it is made and prepared for a run
_NEGLIGIBLE = 1e-3  # of the sum


def checked(psf: Any) -> PSFs:
    """A list of arrays holds one for each channel. A list of lists is a single PSF."""
    if isinstance(psf, list | tuple) and psf and all(getattr(p, "ndim", 0) >= 2 for p in psf):
        return tuple(map(checked_one, psf))
    return checked_one(psf)


def check_fits(shape: Sequence[float]) -> None:
    needed, free = math.prod(shape) * _BYTES_FOR_A_VOXEL, free_local_memory()
    if needed > free:
        raise ValueError(
            f"The psf would be {'×'.join(f'{n:.0f}' for n in shape)} voxels and need "
            f"{needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free. "
            "Crop it, or check that its lengths and the voxel size are in the same unit."
        )


def checked_one(psf: Any, name: str = "psf") -> NDArray[np.float64]:
    """A read-only float copy of a PSF that can be scaled to sum 1."""
    check_fits(getattr(psf, "shape", ()))
    try:
        values = np.asarray(psf)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not {type(psf).__name__}.")
    values = values.astype(np.float64)
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"{name} must have two or three dimensions, but its shape is {values.shape}."
        )
    if count := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(f"{name} must be finite, but {count} of its values are NaN or infinite.")
    if not values.any():
        raise ValueError(f"{name} is all zero.")
    if values.sum() <= 1e-6 * np.abs(values).sum():
        raise ValueError(f"{name} must have a positive sum, but its sum is {values.sum():g}.")
    values.flags.writeable = False
    return values


def notices(psfs: PSFs, *, clipped: bool = False) -> list[str]:
    found = []
    for psf in _listed(psfs):
        # A long tail on one side moves the centre of mass, but not the objects.
        middle = ndimage.center_of_mass(np.maximum(psf - psf.max() / 2, 0))
        shift = np.subtract(middle, np.array(psf.shape) // 2)
        if np.abs(shift).max() > _OFF_CENTRE_PIXELS:
            where = ", ".join(f"{pixels:z.1f}" for pixels in shift)
            found.append(
                f"The psf is off its centre by ({where}) pixels, so the result will be shifted. "
                "napari_ddm.psf.measured() recentres it."
            )
        if clipped and np.minimum(psf, 0).sum() < -_NEGLIGIBLE * psf.sum():
            found.append("The psf has negative values, which count as 0.")
    return found


def blurs(
    psfs: PSFs, geometry: Geometry, dtype: np.dtype[Any], *, clipped: bool = False
) -> tuple[Blur, ...]:
    """Padded to one shape, so that all channels can share a grid."""
    arrays = [_on_axes(np.maximum(psf, 0) if clipped else psf, geometry) for psf in _listed(psfs)]
    widest = np.max([psf.shape for psf in arrays], axis=0)
    padded = [np.zeros(widest) for _ in arrays]
    for psf, room in zip(arrays, padded, strict=True):
        start = widest // 2 - np.array(psf.shape) // 2
        room[tuple(map(slice, start, start + psf.shape))] = psf
    return tuple(Blur(psf, dtype) for psf in padded)


def _listed(psfs: PSFs) -> tuple[NDArray[np.float64], ...]:
    return psfs if isinstance(psfs, tuple) else (psfs,)


def _on_axes(psf: NDArray[np.float64], geometry: Geometry) -> NDArray[np.float64]:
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
