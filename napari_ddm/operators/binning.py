"""A stack's blur and margin on a grid that is binned by 2 along y and x."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_ddm.operators.blur import Blur, Depth, easy_length, half_widths
from napari_ddm.operators.coarsening import blocks_meeting
from napari_ddm.operators.open_border import is_widefield
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.geometry import Geometry

_LEAST_PIXELS = 2**20  # a smaller stack is solved in a second anyway
_LEAST_PLANES = 20  # fewer have less haze, and save fewer steps than the binned stack costs
_LEAST_FWHM = 2  # pixels. A bin that is wider than the focus leaves a halo around each point
_LEAST_WIDTH = 64  # pixels; a narrower one is mostly margin


class Binned(NamedTuple):
    """A binned stack: its geometry, blur and margin, and the edges of a bin."""

    geometry: Geometry
    blur: Blur
    margin: Reach
    factors: tuple[int, ...]


def pays_to_bin(blur: Blur, geometry: Geometry) -> bool:
    """Whether most of a large stack's steps would go to haze, which bins show well enough."""
    if not blur.depth or geometry.pixels < _LEAST_PIXELS or blur.depth.planes < _LEAST_PLANES:
        return False
    psf, widths = geometry.as_planes(blur.psf), np.delete(geometry.shape, geometry.across)
    is_sampled = min(half_widths(psf)[1:]) >= _LEAST_FWHM
    return bool(is_sampled and widths.min() >= _LEAST_WIDTH and is_widefield(psf))


def binned(geometry: Geometry, blur: Blur, margin: Reach) -> Binned:
    """Bin a stack with an open border. An odd last row goes to the margin, which covers the old."""
    factors = tuple(1 if axis == geometry.across else 2 for axis in range(3))
    shape = tuple(n // k for n, k in zip(geometry.shape, factors, strict=True))
    spacing = tuple(step * k for step, k in zip(geometry.spacing, factors, strict=True))
    blocks = blocks_meeting(Box.of_shape(geometry.shape).grown(margin), factors)
    lengths = [easy_length(n) if k > 1 else n for n, k in zip(blocks.shape, factors, strict=True)]
    after = np.add(blocks.start, lengths) - shape
    margin = Reach(tuple(-n for n in blocks.start), tuple(after.tolist()))

    psf = blur.psf
    for axis in np.flatnonzero(np.equal(factors, 2)):
        # The mean over a bin of the light from a bin: taps at even distances, and half of the odd.
        taps, middle = np.moveaxis(psf, axis, 0), psf.shape[axis] // 2
        reach = 2 * ((middle + 1) // 2) + 1
        taps = np.pad(taps, [(reach - middle, reach + middle + 1 - len(taps)), (0, 0), (0, 0)])
        psf = np.moveaxis(taps[1::2] + (taps[:-1:2] + taps[2::2]) / 2, 0, axis)
    depth = Depth(geometry.across, shape[geometry.across], Box.of_shape(shape).grown(margin))
    blur = Blur(np.ascontiguousarray(psf), blur.dtype, depth, blur.gain)
    return Binned(replace(geometry, shape=shape, spacing=spacing), blur, margin, factors)
