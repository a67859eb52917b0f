"""The finder of hot and dead pixels. It replaces them, in place, by a median around them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.tiling.geometry import Geometry

_SLAB_PIXELS = 2**16  # bounds the memory for windows; thinner slabs cost more calls
# A spot's centre stands above its neighbours about as far as they stand above theirs. A defect must
# stand this many times as far above them. More spares narrower spots, and more defects on spots.
SHARPER = 1.5
_FEWEST_ROWS = 8  # of a slab, beside which 4 more are read
_DISTANCES = np.abs(np.indices((5, 5)) - 2).max(axis=0)

_Judge: TypeAlias = Callable[[NDArray[Any]], tuple[NDArray[np.bool_], NDArray[Any]]]


class Tolerance(NamedTuple):
    """The threshold for hot pixels: `deviations` noise standard deviations from the neighbours.

    The variance is `noise`² up to the `background`, and grows by `gain` for each grey level above.
    A defect must also stand `sharpness` times as far above its neighbours as they do above theirs.
    """

    deviations: float
    noise: float
    background: float
    gain: float
    sharpness: float = SHARPER

    def at(self, level: Any, *, upwards: bool) -> Any:
        variance = self.noise**2 + self.gain * np.maximum(level - self.background, 0)
        # A few photons too many are far likelier than a Gaussian's tail would say.
        return self.deviations * (np.sqrt(variance) + upwards * self.gain)


def planes_of(geometry: Geometry, array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    planes = geometry.as_planes(array)
    return (planes[index] for index in np.ndindex(planes.shape[:-2]))


def replace_defects(plane: NDArray[Any], tolerance: Tolerance) -> None:
    """Replace the pixels of a plane, or of each of many, that are too sharp for a lens.

    As in van Dokkum's (2001) test for cosmic rays, a pixel must stand out from the noise, and by
    more than the fine structure around it.
    """
    least = tolerance.deviations * tolerance.noise

    def suspects(windows: NDArray[Any]) -> NDArray[np.bool_]:
        centre = windows[..., 2, 2]
        around = [windows[..., y, x] for y, x in np.argwhere(_DISTANCES == 1)]
        lowered, raised = centre - least, centre + least
        above = np.sum([lowered > each for each in around], axis=0, dtype=np.uint8)
        below = np.sum([raised < each for each in around], axis=0, dtype=np.uint8)
        return np.asarray(np.maximum(above, below) >= 6)

    def judge(windows: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        near = windows[:, _DISTANCES == 1]
        level, further = np.median(near, axis=1), np.median(windows[:, _DISTANCES == 2], axis=1)
        is_defect = np.zeros(len(windows), bool)
        for sign in 1, -1:
            own = sign * near
            # Two neighbours may be defects too, unless they make a line with the pixel.
            line = np.minimum(own, own[:, ::-1]).max(axis=1)
            nearest = sign * np.maximum(np.sort(own, axis=1)[:, -3], line)
            excess = sign * (windows[:, 2, 2] - nearest)
            structure = tolerance.sharpness * np.maximum(sign * (level - further), 0)
            allowed = tolerance.at(np.minimum(level, nearest), upwards=sign > 0) + structure
            is_defect |= excess > allowed
        # However bright its neighbours are, no pixel is darker than the background.
        too_dark = (excess > least) & (windows[:, 2, 2] < tolerance.background - least)
        return is_defect | too_dark, level

    _replace_confirmed(plane, suspects, judge)


def replace_beyond(plane: NDArray[Any], low: float, high: float) -> None:
    """Replace the pixels outside a range that are too few together to fill 3×3.

    It needs no estimate of the noise, and so finds only defects that are far from everything else.
    """

    def is_beyond(values: NDArray[Any]) -> NDArray[np.bool_]:
        return np.asarray((values < low) | (values > high))

    def judge(windows: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        return is_beyond(windows).sum(axis=(1, 2)) < 9, np.median(windows, axis=(1, 2))

    _replace_confirmed(plane, lambda windows: is_beyond(windows[..., 2, 2]), judge)


def clip_narrow_peaks(values: NDArray[Any], top: float) -> None:
    """Cut peaks under five pixels wide down to `top`. They may be real spots, so they stay."""
    if values.max() > top:
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(2, 2)], constant_values=top)
        np.minimum(values, np.minimum(padded[..., :-4], padded[..., 4:]).clip(top), out=values)


def sharpness_of(psf: NDArray[Any]) -> float:
    """A PSF's sharpness: (peak − ring 1) ÷ (ring 1 − ring 2), by the medians of rings of pixels.

    `psf` is the plane that holds the peak. The ratio is infinite if the PSF is a single pixel.
    """
    y, x = np.unravel_index(psf.argmax(), psf.shape)
    window = np.pad(psf, 2)[y : y + 5, x : x + 5]
    near, further = (float(np.median(window[n == _DISTANCES])) for n in (1, 2))
    return (float(psf.max()) - near) / (near - further) if near > further else math.inf


def _replace_confirmed(
    plane: NDArray[Any], suspects: Callable[[NDArray[Any]], NDArray[np.bool_]], judge: _Judge
) -> None:
    """Replace the pixels that `suspects` picks out quickly, and `judge` then confirms.

    Both get windows of 5×5 pixels, as they were before any was replaced.
    """
    *others, length, _ = plane.shape
    height, changes = _SLAB_PIXELS * length // plane.size + _FEWEST_ROWS, []
    rows, pads = np.pad(np.arange(length), 2, "reflect"), [(0, 0)] * (len(others) + 1) + [(2, 2)]
    for top in range(0, length, height):
        slab = np.pad(plane[..., rows[top : top + height + 4], :], pads, "reflect")
        windows = sliding_window_view(slab, (5, 5), axis=(-2, -1))
        places = np.nonzero(suspects(windows))
        if len(places[0]):
            replaced, values = judge(windows[places])
            changes.append((top, tuple(each[replaced] for each in places), values[replaced]))
    for top, places, values in changes:
        plane[..., top:, :][places] = values
