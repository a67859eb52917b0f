"""PSFs as users give them: checks of their arrays and spacing, warnings, and their blurs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_ddm.checks import real_number
from napari_ddm.machine import free_local_memory
from napari_ddm.operators.blur import Blur
from napari_ddm.tiling.geometry import Geometry

PSFs: TypeAlias = NDArray[np.float64] | tuple[NDArray[np.float64], ...]

_OFF_CENTRE_PIXELS = 1.5  # less would warn of sound PSFs of an even size
_BYTES_FOR_A_VOXEL = 64  # while it is made and prepared for a run
_NEGLIGIBLE, _MUCH_LIGHT = 1e-3, 0.15  # of the sum
_SMALLEST_BEAD_IMAGE = 7  # pixels; the sides of a smaller one are still the spot
Number = TypeVar("Number", int, float)


def checked(psf: Any) -> PSFs:
    """Check a PSF, or a list of arrays with one for each channel. A list of lists is one PSF."""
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
    if count := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(f"{name} must be finite, but {count} of its values are NaN or infinite.")
    if not values.any():
        raise ValueError(f"{name} is all zero.")
    if values.sum() <= 1e-6 * (values.sum() - 2 * values[values < 0].sum()):
        raise ValueError(f"{name} must have a positive sum, but its sum is {values.sum():g}.")
    values.flags.writeable = False
    return values


def warnings(psfs: PSFs, *, clipped: bool = False) -> list[str]:
    found = []
    for psf in _as_tuple(psfs):
        # A long tail on one side moves the centre of mass, but not the objects.
        core = np.unravel_index(np.flatnonzero(psf > psf.max() / 2), psf.shape)
        middle = np.average(core, axis=1, weights=psf[core] - psf.max() / 2)
        shift = np.subtract(middle, np.array(psf.shape) // 2)
        if np.abs(shift).max() > _OFF_CENTRE_PIXELS:
            where = ", ".join(f"{pixels:z.1f}" for pixels in shift)
            found.append(
                f"The psf is off its centre by ({where}) pixels, so the result will be shifted. "
                "napari_ddm.psf.measured() recentres it."
            )
        if clipped and psf[psf < 0].sum() < -_NEGLIGIBLE * psf.sum():
            found.append("The psf has negative values, which count as 0.")
        if level := _pedestal(psf):
            found.append(
                f"The psf stands on an even level of {level:.3g}, as a bead does on the camera's "
                f"offset. That is {min(level * psf.size / psf.sum(), 1):.0%} of its light, and "
                "will spoil the result. Give it as beads, or through napari_ddm.psf.measured()."
            )
    return found


def blurs(
    psfs: PSFs, geometry: Geometry, dtype: np.dtype[Any], *, clipped: bool = False
) -> tuple[Blur, ...]:
    arrays = of_one_shape(on_solved_axes(psfs, geometry, clipped=clipped))
    return tuple(Blur(psf, dtype) for psf in arrays)


def on_solved_axes(psfs: PSFs, geometry: Geometry, *, clipped: bool) -> list[NDArray[np.float64]]:
    return [
        _on_axes(psf.clip(0) if clipped and psf.min() < 0 else psf, geometry)
        for psf in _as_tuple(psfs)
    ]


def of_one_shape(arrays: list[NDArray[np.float64]]) -> list[NDArray[np.float64]]:
    """Pad PSFs with zeros to one shape, so that all channels can share a grid."""
    if len(arrays) == 1:
        return arrays
    widest = np.max([psf.shape for psf in arrays], axis=0)
    padded = [np.zeros(widest) for _ in arrays]
    for psf, room in zip(arrays, padded, strict=True):
        start = widest // 2 - np.array(psf.shape) // 2
        room[tuple(map(slice, start, start + psf.shape))] = psf
    return padded


def _pedestal(psf: NDArray[np.float64]) -> float:
    """The flat background of a PSF's brightest plane if it holds much of the light, or else 0."""
    plane = psf[psf.max(axis=(1, 2)).argmax()] if psf.ndim == 3 else psf
    if min(plane.shape) < _SMALLEST_BEAD_IMAGE:
        return 0.0
    inset = min(plane.shape) // 8 + 1
    rings = [
        np.concatenate([p[0], p[-1], p[:, 0], p[:, -1]])
        for p in (plane, plane[inset:-inset, inset:-inset])
    ]
    level, inner = map(np.median, rings)
    is_even = 0 < inner < 1.25 * level and 1.5 * level < plane.max()
    return float(level) if is_even and level * psf.size > _MUCH_LIGHT * psf.sum() else 0.0


def _as_tuple(psfs: PSFs) -> tuple[NDArray[np.float64], ...]:
    return psfs if isinstance(psfs, tuple) else (psfs,)


def _on_axes(psf: NDArray[np.float64], geometry: Geometry) -> NDArray[np.float64]:
    """Sum a PSF over any axes that the geometry drops, and normalise it to sum 1."""
    ndim = len(geometry.shape)
    if psf.ndim == ndim + len(geometry.dropped):
        psf = psf.sum(axis=geometry.dropped)  # mirroring repeats a single plane
    if psf.ndim != ndim:
        raise ValueError(
            f"psf has {psf.ndim} dimensions, but the image has {ndim} spatial axes. To blur within "
            "planes only, give a psf of shape (1, height, width)."
        )
    return psf / float(psf.sum())


def stand_in_psf() -> NDArray[np.float64]:
    """A one-pixel PSF, with which a model's other values can be checked before its PSF is known."""
    return np.ones((1, 1))


def for_each_axis(
    name: str, values: Any, check: Callable[[str, Any], Number], ndim: int | None = None
) -> tuple[Number, ...]:
    if not isinstance(values, list | tuple | np.ndarray) or np.ndim(values) != 1:
        raise TypeError(f"{name} must list a number for each axis, (z,) y and x, not {values!r}.")
    if len(values) not in ((ndim,) if ndim else (2, 3)):
        raise ValueError(f"{name} has {len(values)} values, but needs {ndim or '2 or 3'}.")
    return tuple(check(name, value) for value in values)


def checked_spacing(name: str, spacing: Any, ndim: int | None = None) -> tuple[float, ...]:
    return for_each_axis(name, spacing, lambda *item: real_number(*item, positive=True), ndim)
