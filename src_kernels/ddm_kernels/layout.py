"""How a subdomain's state lies in memory.

The state is one array of shape (planes, rows, fields, pitch); a 2D image has one row to a plane.
The fields of a row are adjacent, so a sweep reads a single stream. A row holds its pixels, zeros
up to a whole number of lanes, and one more group of zeros that is never written. Kernels can
therefore read a column past either end, and need no scalar remainder.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ddm_kernels.lanes import LANES, Pointer

# Fields: the given image, the iterate, then one for each component of the dual variable.
DATA, PRIMAL, DUAL = 0, 1, 2

_ALIGNMENT = 64


class Rows(NamedTuple):
    """A row, and its neighbours on one side along the other two axes."""

    here: Pointer
    other_plane: Pointer
    other_row: Pointer


def pitch_for(columns: int) -> int:
    return (math.ceil(columns / LANES) + 1) * LANES


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no aligned vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def new_state(shape: tuple[int, ...], duals: int, dtype: DTypeLike) -> NDArray[Any]:
    rows = shape[1] if len(shape) == 3 else 1
    return aligned_zeros((shape[0], rows, DUAL + duals, pitch_for(shape[-1])), dtype)


def fields_of(state: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A view of `state` with shape (fields, *shape)."""
    fields = state.transpose(2, 0, 1, 3)[..., : shape[-1]]
    return fields if len(shape) == 3 else fields[:, :, 0]
