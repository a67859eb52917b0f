"""A checksum of an image that is the sum of those of its tiles, however it is cut."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SLAB_PIXELS = 2**16  # fits the cache; thinner slabs cost more calls


def checksum(pixels: NDArray[Any], start: tuple[int, ...]) -> int:
    """Σ bits(pixel) · key(z) · key(y) · key(x), modulo 2⁶⁴. `start` is the first pixel's place.

    Keys are odd, so a change to any one pixel changes it. It is no defence against forgery.
    """
    keys = [_keys(axis, at, pixels.shape[axis]) for axis, at in enumerate(start)]
    total, rows = 0, max(_SLAB_PIXELS // pixels.shape[-1], 1)
    for plane in np.ndindex(pixels.shape[:-2]):
        plane_key = int(keys[0][plane[0]]) if plane else 1
        for y in range(0, pixels.shape[-2], rows):
            bits = pixels[plane][y : y + rows].astype(np.float64).view(np.uint64)
            bits ^= bits >> np.uint64(32)  # or whole numbers would have no low bits
            total += plane_key * int(np.einsum("yx,x->y", bits, keys[-1]) @ keys[-2][y : y + rows])
    return total % 2**64


def _keys(axis: int, first: int, count: int) -> NDArray[Any]:
    """SplitMix64's output for each index."""
    keys: NDArray[Any] = np.arange(first, first + count, dtype=np.uint64)
    keys = (keys * 4 + axis + 1) * 0x9E3779B97F4A7C15
    keys = (keys ^ (keys >> 30)) * 0xBF58476D1CE4E5B9
    keys = (keys ^ (keys >> 27)) * 0x94D049BB133111EB
    return np.asarray((keys ^ (keys >> 31)) | 1)
