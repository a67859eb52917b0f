"""The blur of a specimen that goes on beyond the image, and how far beyond it is solved."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.operators import psf_arrays
from napari_ddm.operators.blur import Blur, Depth, easy_length, half_widths
from napari_ddm.operators.continuation import continued, is_widefield
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.geometry import Geometry

# The specimen is solved this many planes and pixels beyond the image, or this many FWHMs if that
# is more, but no further than the PSF reaches. Half as many cost about 0.5 dB. These numbers are
# part of the energy, and so must not change.
_PLANES, _PIXELS, _WIDTHS = 8, 16, 2


class OpenBlurs(NamedTuple):
    """A blur for each PSF, and the margin that they share."""

    blurs: tuple[Blur, ...]
    margin: Reach
    notices: tuple[str, ...]


def open_blurs(psfs: psf_arrays.PSFs, geometry: Geometry, dtype: np.dtype[Any]) -> OpenBlurs:
    arrays, shape = psf_arrays.on_solved_axes(psfs, geometry, clipped=True), geometry.shape
    across = geometry.across if len(shape) == 3 else None
    widths = np.max([half_widths(psf) for psf in arrays], axis=0)
    wanted = [
        max(_PLANES if axis == across else _PIXELS, math.ceil(_WIDTHS * width))
        for axis, width in enumerate(widths)
    ]
    notices: dict[str, None] = {}
    if across is not None:
        upright = [np.moveaxis(psf, across, 0) for psf in arrays]
        deep = [_for_stack(psf, shape[across], wanted[across], notices) for psf in upright]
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
    return OpenBlurs(tuple(_blur(psf, dtype, depth) for psf in arrays), margin, tuple(notices))


def _blur(psf: NDArray[np.float64], dtype: np.dtype[Any], depth: Depth | None) -> Blur:
    """Scaled so that an even specimen keeps its grey level in the middle plane."""
    if depth is None:
        return Blur(psf, dtype)
    planes, half = np.moveaxis(psf, depth.axis, 0), depth.extent.shape[depth.axis] // 2
    gain = float(planes[max(len(planes) // 2 - half, 0) : len(planes) // 2 + half + 1].sum())
    if not gain > 0:
        raise ValueError("The psf is dark around its middle plane. Centre it on its focus.")
    return Blur(psf / gain, dtype, depth, gain)


def _for_stack(
    psf: NDArray[np.float64], planes: int, margin: int, notices: dict[str, None]
) -> NDArray[np.float64]:
    """The PSF as deep as is of use. The planes that it was given keep their light."""
    reach = planes - 1 + margin
    if len(psf) // 2 < planes - 1 and is_widefield(psf):
        notices[
            f"The psf has {len(psf)} planes, but light from each of the stack's {planes} reaches "
            f"all the others. It was continued in depth, as a cone, to {2 * reach + 1} planes."
        ] = None
        psf = continued(psf, reach)
    return psf[max(len(psf) // 2 - reach, 0) : len(psf) // 2 + reach + 1]
