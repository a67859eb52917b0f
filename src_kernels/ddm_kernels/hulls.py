"""The kernel behind an object's solidity: one side of the convex hull of its pixels."""

from typing import Any

from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point


@entry_point
def left_hull(
    points: NDArray[Any], chain: NDArray[Any], is_corner: NDArray[Any], totals: NDArray[Any]
) -> None:
    """Mark the corners of each object's left hull, and add up the first column inside each row.

    `points` has rows of (object, y, x), sorted by object and y. As in scikit-image, the hull goes
    round the middles of the pixels' edges, so `chain`, a scratch array with three rows for each of
    an object's points, holds doubled coordinates and the point's index.
    """
    i = 0
    while i < len(points):
        owner, length = points[i, 0], 0
        while i < len(points) and points[i, 0] == owner:
            row, leftmost = points[i, 1], i
            while i < len(points) and points[i, 0] == owner and points[i, 1] == row:
                if points[i, 2] < points[leftmost, 2]:
                    leftmost = i
                i += 1
            for half in range(-1, 2):
                y, x = 2 * row + half, 2 * points[leftmost, 2] - (half == 0)
                if length and chain[length - 1, 0] == y:
                    if chain[length - 1, 1] <= x:
                        continue
                    length -= 1
                while length > 1:
                    y0, x0 = chain[length - 2, 0], chain[length - 2, 1]
                    y1, x1 = chain[length - 1, 0], chain[length - 1, 1]
                    if (x1 - x0) * (y - y0) < (x - x0) * (y1 - y0):
                        break
                    length -= 1
                chain[length, 0], chain[length, 1], chain[length, 2] = y, x, leftmost
                length += 1
        is_corner[chain[0, 2]] = True
        for n in range(1, length):
            is_corner[chain[n, 2]] = True
            y0, x0, y1, x1 = chain[n - 1, 0], chain[n - 1, 1], chain[n, 0], chain[n, 1]
            for row in range((y0 + 1) // 2, (y1 + 1) // 2):
                doubled = x0 * (y1 - y0) + (x1 - x0) * (2 * row - y0)
                totals[owner] -= -doubled // (2 * (y1 - y0))  # rounds up
