"""Open borders: the blur and the margin of a specimen that goes on beyond the image.

A widefield PSF that is too shallow for its stack is continued in depth, as a cone.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.operators import psf_arrays
from napari_ddm.operators.blur import Blur, Depth, easy_length, half_widths
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.geometry import Geometry

# The specimen is solved this many planes and pixels beyond the image, or this many FWHMs if that
# is more, but no further than the PSF reaches. Half as many cost about 0.5 dB. These numbers are
# part of the energy, and so must not change.
_PLANES, _PIXELS, _WIDTHS = 8, 16, 2
Array: TypeAlias = NDArray[np.float64]

# In pixels from the axis. Light that goes further is an even haze, or leaves the view.
WIDEST_CONE = 64
# A plane is out of focus below this share of the focal plane's peak, and shows a cone if it still
# has this share of its light. A confocal's plane, as far out, has a third.
_OUT_OF_FOCUS, _CONE_LIGHT = 0.3, 0.6
_FADED = 0.25  # of what a cone would leave in the last plane. A bead's image loses some to noise
_WHOLE = 0.93  # of the focal plane's light; with less, the PSF's sides have cut the cone


class OpenBlurs(NamedTuple):
    """A blur for each PSF, the margin that they share, and warnings on any PSF that was changed."""

    blurs: tuple[Blur, ...]
    margin: Reach
    warnings: tuple[str, ...]


def open_blurs(psfs: psf_arrays.PSFs, geometry: Geometry, dtype: np.dtype[Any]) -> OpenBlurs:
    arrays, shape = psf_arrays.on_solved_axes(psfs, geometry, clipped=True), geometry.shape
    across = geometry.across if len(shape) == 3 else None
    widths = np.max([half_widths(psf) for psf in arrays], axis=0)
    wanted = [
        max(_PLANES if axis == across else _PIXELS, math.ceil(_WIDTHS * width))
        for axis, width in enumerate(widths)
    ]
    warnings: list[str] = []
    if across is not None:
        upright = [np.moveaxis(psf, across, 0) for psf in arrays]
        deep = [_fit_to_stack(psf, shape[across], wanted[across], warnings) for psf in upright]
        arrays = [np.moveaxis(psf, 0, across) for psf in deep]
    arrays = psf_arrays.of_one_shape(arrays)
    before = [min(most, n // 2) for most, n in zip(wanted, arrays[0].shape, strict=True)]
    after = [
        low if axis == across else easy_length(n + 2 * low) - n - low
        for axis, (n, low) in enumerate(zip(shape, before, strict=True))
    ]
    margin, depth = Reach(tuple(before), tuple(after)), None
    if across is not None:
        depth = Depth(across, shape[across], Box.of_shape(shape).grown(margin))
    blurs = tuple(_scaled_blur(psf, dtype, depth) for psf in arrays)
    return OpenBlurs(blurs, margin, tuple(dict.fromkeys(warnings)))


def _scaled_blur(psf: NDArray[np.float64], dtype: np.dtype[Any], depth: Depth | None) -> Blur:
    """A PSF's blur, scaled so that a uniform specimen keeps its grey level in the middle plane."""
    if depth is None:
        return Blur(psf, dtype)
    planes, half = np.moveaxis(psf, depth.axis, 0), depth.extent.shape[depth.axis] // 2
    gain = float(planes[max(len(planes) // 2 - half, 0) : len(planes) // 2 + half + 1].sum())
    if not gain > 0:
        raise ValueError("The psf is dark around its middle plane. Centre it on its focus.")
    return Blur(psf / gain, dtype, depth, gain)


def _fit_to_stack(psf: Array, planes: int, margin: int, warnings: list[str]) -> Array:
    """Crop or extrapolate a PSF in z to the depth a stack can use. Given planes keep their sums."""
    reach = planes - 1 + margin
    if len(psf) // 2 < planes - 1 and is_widefield(psf):
        warnings.append(
            f"The psf has {len(psf)} planes, but light from each of the stack's {planes} reaches "
            f"all the others. It was continued in depth, as a cone, to {2 * reach + 1} planes."
        )
        psf = continued(psf, reach)
    return psf[max(len(psf) // 2 - reach, 0) : len(psf) // 2 + reach + 1]


class _Cone(NamedTuple):
    """A defocused PSF plane from which further planes on its side of the focus are extrapolated."""

    plane: int
    pattern: Array


def is_widefield(psf: Array) -> bool:
    """Whether a PSF's light spreads with depth (the first axis), and does not die away."""
    return any(_cone(psf, side) is not None for side in (-1, 1))


def begins_a_cone(psf: Array) -> bool:
    """Whether a PSF keeps its light as it leaves the focus, even if its sides then cut that off."""
    return any(len(_defocused(psf, side)) for side in (-1, 1))


def continued(psf: Array, reach: int) -> Array:
    """Extrapolate a PSF to `reach` planes up and down, enlarging a defocused plane with depth."""
    middle, focus = np.array(psf.shape) // 2, _focus(psf)
    radii = [max(WIDEST_CONE, n) for n in middle[1:]]
    result = np.zeros((2 * reach + 1, *(2 * n + 1 for n in radii)))
    given = tuple(
        slice(n - m, n - m + k) for n, m, k in zip((reach, *radii), middle, psf.shape, strict=True)
    )
    for side in -1, 1:
        if (cone := _cone(psf, side)) is None:
            continue
        for depth in range(cone.plane - middle[0] + side, side * (reach + 1), side):
            scale = (depth + middle[0] - focus) / (cone.plane - focus)
            result[reach + depth] = _enlarged(cone.pattern, scale, radii)
    result[given] = psf
    return _without_empty_sides(result)


def _focus(psf: Array) -> int:
    return int(psf.max(axis=(1, 2)).argmax())


def _defocused(psf: Array, side: int) -> NDArray[np.intp]:
    """The planes out of focus on one side, nearest first; none if the first has lost its light."""
    focus, light, peaks = _focus(psf), psf.sum(axis=(1, 2)), psf.max(axis=(1, 2))
    planes = np.arange(focus, len(psf) if side > 0 else -1, side)
    planes = planes[peaks[planes] < _OUT_OF_FOCUS * peaks[focus]]
    is_lit = len(planes) and light[planes[0]] >= _CONE_LIGHT * light[focus]
    return np.asarray(planes if is_lit else planes[:0])


def _cone(psf: Array, side: int) -> _Cone | None:
    """Pick the defocused plane to extrapolate a PSF from on one side; None if it has no light cone.

    Its plane is the last on this side that holds all of its light, or else the first out of focus.
    """
    if not len(planes := _defocused(psf, side)):
        return None
    focus, light = _focus(psf), psf.sum(axis=(1, 2))
    whole = np.logical_and.accumulate(light[planes] >= _WHOLE * light[focus])
    plane = int(planes[max(whole.sum() - 1, 0)])
    # Flipping averages out a measurement's noise, and a symmetric blur is faster.
    pattern = np.pad(psf[plane], [(0, 1 - n % 2) for n in psf.shape[1:]])
    pattern = pattern + pattern[::-1]
    pattern = (pattern + pattern[:, ::-1]) / 4
    # A light sheet or a wide pinhole lets a cone begin, and then cuts it off.
    last = int(planes[light[planes] > 0][-1])
    expected = _enlarged(pattern, (last - focus) / (plane - focus), [n // 2 for n in pattern.shape])
    expected = expected[: psf.shape[1], : psf.shape[2]][psf[last] > 0].sum()
    return _Cone(plane, pattern) if light[last] > _FADED * expected else None


def _enlarged(pattern: Array, scale: float, radii: list[int]) -> Array:
    """Enlarge a PSF's plane by `scale`. Its light is kept, but for what falls beyond `radii`."""
    for radius in radii:
        length = len(pattern)
        edges = np.clip(np.arange(-radius - 0.5, radius + 1) / scale + length / 2, 0, length)
        pixels = np.minimum(edges.astype(int), length - 1)
        before = pattern.cumsum(axis=0) - pattern
        pattern = np.diff(before[pixels] + (edges - pixels)[:, None] * pattern[pixels], axis=0).T
    return np.maximum(pattern, 0)


def _without_empty_sides(psf: Array) -> Array:
    for axis in 1, 2:
        lit = np.flatnonzero(psf.any(axis=(0, 3 - axis)))
        spare = min(lit[0], psf.shape[axis] - 1 - lit[-1])
        psf = psf.take(range(spare, psf.shape[axis] - spare), axis)
    return psf
