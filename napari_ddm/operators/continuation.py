"""The continuation of a widefield PSF beyond its first and last planes.

Out of focus, a point's light fills a cone. Each plane holds the same light, in the same pattern,
scaled by its distance from the focus. So one plane that shows the whole cone gives all beyond it.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

WIDEST_CONE = (
    64  # pixels from the axis. Light that goes further is an even haze, or leaves the view
)
# A plane is out of focus below this share of the focal plane's peak, and shows a cone if it still
# has this share of its light. A confocal's plane, as far out, has a third.
_OUT_OF_FOCUS, _CONE_LIGHT = 0.3, 0.6
_FADED = 0.25  # of what a cone would leave in the last plane. A bead's image loses some to noise
_WHOLE = 0.93  # of the focal plane's light; with less, the PSF's sides have cut the cone


class _Cone(NamedTuple):
    """A plane that stands for all further ones, on one side of the focus."""

    plane: int
    pattern: Array


def is_widefield(psf: Array) -> bool:
    """Whether the light spreads with depth, and does not die away. Planes are the first axis."""
    return any(_cone(psf, side) is not None for side in (-1, 1))


def continued(psf: Array, reach: int) -> Array:
    """A PSF that reaches this many planes up and down, and widens with its cone."""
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


def _cone(psf: Array, side: int) -> _Cone | None:
    """The last plane on this side that holds all of its light, or else the first out of focus."""
    focus, light, peaks = _focus(psf), psf.sum(axis=(1, 2)), psf.max(axis=(1, 2))
    planes = np.arange(focus, len(psf) if side > 0 else -1, side)
    planes = planes[peaks[planes] < _OUT_OF_FOCUS * peaks[focus]]
    if not len(planes) or light[planes[0]] < _CONE_LIGHT * light[focus]:
        return None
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
    """The pattern at a larger scale. Its light is kept, but for what falls beyond `radii`."""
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
