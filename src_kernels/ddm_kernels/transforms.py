"""Linear transforms along the rows or columns of planes, each given as a few sparse factors.

A strip of `STRIP` lines is copied to a buffer in which they lie side by side. A factor then only
multiplies whole vectors by numbers, whatever the length of the lines and its prime factors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point
from ddm_kernels.lanes import (
    LANES,
    load_rows,
    pointer_to,
    prefetch,
    shifted,
    store_rows,
    transpose,
    zeros,
)

_VECTORS = 2  # in a strip; with `GROUP`, that makes the eight sums that hide the latency of adding
_PREFETCHES = 3  # for each group; with three factors, that covers the next strip
STRIP, GROUP = _VECTORS * LANES, 4


class Factors(NamedTuple):
    """Sparse matrices, stored by groups of `GROUP` rows that read the same columns."""

    first_groups: NDArray[np.int32]  # of each matrix, and one more
    groups: NDArray[np.int32]  # for each, the number of its columns, and then its rows
    first_columns: NDArray[np.int32]  # of each matrix, in `columns`
    columns: NDArray[np.int32]  # of each group in turn
    weights: NDArray[Any]  # for each of those, one for each row of the group


@entry_point
def transform(
    planes: NDArray[Any],
    factors: Factors,
    jobs: NDArray[np.intp],
    buffers: NDArray[Any],
    start: int,
    stop: int,
) -> None:
    """Do the `jobs` from `start` to `stop`, in place. The planes' sides are padded to whole lanes.

    A job is a plane, 1 for its rows or 0 for its columns, the length of those lines, the range of
    lines, and the range of factors. There are two `buffers`, each of `STRIP` padded lines.
    """
    pitch, plane_size = planes.shape[2], planes.shape[1] * planes.shape[2]
    first_groups, groups = pointer_to(factors.first_groups), pointer_to(factors.groups)
    first_columns, columns = pointer_to(factors.first_columns), pointer_to(factors.columns)
    weights, like = pointer_to(factors.weights), zeros(pointer_to(planes), _VECTORS)
    for number in range(start, stop):
        job = shifted(pointer_to(jobs), 7 * number)
        plane, is_of_rows, length = shifted(pointer_to(planes), job[0] * plane_size), job[1], job[2]
        for line in range(job[3], job[4], STRIP):
            source, target = pointer_to(buffers), shifted(pointer_to(buffers), buffers.shape[1])
            lines = min(STRIP, job[4] - line)
            if is_of_rows:
                for y in range(0, lines, LANES):
                    for x in range(0, length, LANES):
                        square = shifted(plane, (line + y) * pitch + x)
                        transpose(square, pitch, shifted(source, x * STRIP + y), STRIP)
            else:
                for y in range(length):
                    values = load_rows(plane, y * pitch + line, LANES, like)
                    store_rows(source, y * STRIP, LANES, values)

            coming = shifted(plane, (line + STRIP) * pitch)  # memory is read while sums are made
            for factor in range(job[5], job[6]):
                first = first_columns[factor]
                for group in range(first_groups[factor], first_groups[factor + 1]):
                    own = shifted(groups, (1 + GROUP) * group)
                    a = b = c = d = like
                    for n in range(first, first + own[0]):
                        values = load_rows(source, columns[n] * STRIP, LANES, like)
                        weight = shifted(weights, GROUP * n)
                        a, b = a + weight[0] * values, b + weight[1] * values
                        c, d = c + weight[2] * values, d + weight[3] * values
                    first += own[0]
                    for _ in range(_PREFETCHES):
                        prefetch(coming, 0)
                        coming = shifted(coming, LANES * is_of_rows)
                    store_rows(target, own[1] * STRIP, LANES, a)
                    store_rows(target, own[2] * STRIP, LANES, b)
                    store_rows(target, own[3] * STRIP, LANES, c)
                    store_rows(target, own[4] * STRIP, LANES, d)
                source, target = target, source

            if is_of_rows:
                for y in range(0, lines, LANES):
                    for x in range(0, length, LANES):
                        square = shifted(plane, (line + y) * pitch + x)
                        transpose(shifted(source, x * STRIP + y), STRIP, square, pitch)
            else:
                for y in range(length):
                    values = load_rows(source, y * STRIP, LANES, like)
                    store_rows(plane, y * pitch + line, LANES, values)
