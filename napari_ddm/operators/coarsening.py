"""Coarser grids: which axes to halve, sums over blocks of pixels, and the way back to the pixels.

Blocks are laid from the image's corner, and their edges, the `factors`, are powers of 2.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry


def coarsening_factors(
    geometry: Geometry, least_length: int = 2, most_pixels: float = math.inf
) -> tuple[int, ...]:
    """Halve the most finely sampled axes, and go on until at most so many blocks are left.

    Axes shorter than `least_length` stay whole.
    """
    factors, lengths = np.ones(len(geometry.shape), int), np.array(geometry.shape)
    while True:
        steps = np.where(factors < lengths, factors * np.array(geometry.spacing), np.inf)
        factors[(steps < 2 * steps.min()) & (lengths >= least_length)] *= 2
        if math.prod(-(-lengths // factors)) <= most_pixels:
            return tuple(factors.tolist())


def blocks_meeting(box: Box, factors: tuple[int, ...]) -> Box:
    """The blocks that hold any pixel of a box."""
    return Box(
        tuple(start // factor for start, factor in zip(box.start, factors, strict=True)),
        tuple(-(-stop // factor) for stop, factor in zip(box.stop, factors, strict=True)),
    )


def owned_blocks(box: Box, factors: tuple[int, ...]) -> Box:
    """The blocks whose first pixel lies in a box, so that each has one tile."""
    ends = (box.start, box.stop)
    return Box(*(tuple(-(-n // k) for n, k in zip(each, factors, strict=True)) for each in ends))


def pixels_of(blocks: Box, factors: tuple[int, ...]) -> Box:
    ends = (blocks.start, blocks.stop)
    return Box(*(tuple(n * k for n, k in zip(each, factors, strict=True)) for each in ends))


def block_sums(values: NDArray[Any], box: Box, factors: tuple[int, ...]) -> NDArray[Any]:
    """The sum of a box's `values` within each block that it meets."""
    for axis, factor in enumerate(factors):
        before = (slice(None),) * axis
        if any(pads := (box.start[axis] % factor, -box.stop[axis] % factor)):
            values = np.pad(values, [pads if n == axis else (0, 0) for n in range(values.ndim)])
        for _ in range(factor.bit_length() - 1):
            values = values[*before, ::2] + values[*before, 1::2]
    return values


def interpolated(
    field: NDArray[Any], axis: int, pixels: NDArray[Any], first: int, factor: int, shift: int = 0
) -> NDArray[Any]:
    """Linearly upsample a coarse field, which starts at block `first`, to `pixels` of one axis.

    A dual lies `shift` half pixels beyond the pixels' centres. A forward one is 0 before the image.
    """
    position = (pixels + shift / 2 + 0.5) / factor - 0.5 - shift / 2
    below = np.floor(position).astype(int)
    share = (position - below).astype(field.dtype).reshape(-1, *[1] * (field.ndim - axis - 1))
    lower, upper = (field.take(below + n - first, axis, mode="clip") for n in (0, 1))
    if shift > 0:
        lower[(slice(None),) * axis + (below < 0,)] = 0
    lower *= 1 - share
    upper *= share
    lower += upper
    return np.asarray(lower)
