"""The kernels that split touching objects: distances from the background, and a watershed."""

from typing import Any

from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point


@entry_point
def nearest_along(squares: NDArray[Any], step: float, out: NDArray[Any]) -> None:
    """Do one axis of a distance transform: the middle one of three, whose pixels are `step` apart.

    `squares` holds the squared distances so far, which start as 0 or as a limit.
    """
    count, length, width = squares.shape
    for a in range(count):
        for i in range(length):
            for b in range(width):
                best, k = squares[a, i, b], 1
                while k < length:
                    extra = (k * step) * (k * step)
                    if extra >= best:
                        break
                    if i >= k:
                        best = min(best, squares[a, i - k, b] + extra)
                    if i + k < length:
                        best = min(best, squares[a, i + k, b] + extra)
                    k += 1
                out[a, i, b] = best


@entry_point
def climb(
    heights: NDArray[Any], offsets: NDArray[Any], lengths: NDArray[Any], hills: NDArray[Any]
) -> int:
    """Number each pixel above 0 by the peak that its steepest path ends on. Return their count.

    The arrays are flat, with a rim of 0. A pixel's neighbours lie at `offsets`, `lengths` away.
    `hills` starts as 0, and meanwhile holds −1 less the index of each pixel's next.
    """
    count = 0
    for i in range(len(heights)):
        if heights[i] > 0:
            steepest, target = 0.0, i
            for n in range(len(offsets)):
                slope = (heights[i + offsets[n]] - heights[i]) / lengths[n]
                # A plateau is crossed towards its last pixel.
                if slope > steepest or (slope == 0 and target == i and offsets[n] > 0):
                    steepest, target = slope, i + offsets[n]
            count += target == i
            hills[i] = count if target == i else -1 - target
    for i in range(len(heights)):
        top = i
        while hills[top] < 0:
            top = -1 - hills[top]
        at = i
        while hills[at] < 0:
            following = -1 - hills[at]
            hills[at], at = hills[top], following
    return count
