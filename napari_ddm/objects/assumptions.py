"""Checks of what `Objects` assumes: bright objects, with edges, above the noise, of one size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.class_means import CLEARLY_EDGED, EDGED
from napari_ddm.objects.contrast import edge_ratio_of
from napari_ddm.objects.local_means import ObjectScale, smoothed

_CLEAR = 2  # times what noise can do; objects of half the typical contrast are found above it
_LOPSIDED = 1.5  # times as far below the median as above it, for dark objects
_ACROSS, _LEAST_SIZE = 16, 8  # objects across a window, and pixels across those, at least
_TAIL = 0.005  # the share of the cells that makes a tail
_MISFIT = 1.8  # the ratio of two sizes that do not agree
_OVERSIZED, _MOST_OVERSIZED = 2, 0.3  # typical diameters, and their share of the foreground

TAKEN_FOR_SPOTS = (
    "No objects stand out that are larger than spots, so spots are sought. If you see larger "
    "objects, give their size, or denoise the image first."
)
_FAINT = (
    "Little stands out from the noise, so faint objects will be missed. If you see some, give "
    "their size, or denoise the image first."
)
_MOTTLED = (
    "The image has no clear objects, only a mottled background. Only what has a sharp edge and "
    "stands far above that is counted. "
    "If you see objects, give their size."
)
_SOFT_EDGES = (
    "The objects' edges are hardly steeper than the background's texture, so their outlines and "
    "their count are doubtful. Look at the result."
)
_OTHER_SIGN = {
    1: "The image looks like dark objects on a bright background. If so, tick Objects are dark "
    "(dark=True).",
    -1: "The image looks like bright objects on a dark background. If so, untick Objects are dark "
    "(dark=False).",
}


def checked(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> tuple[ObjectScale, list[str]]:
    """The scale, stricter if the windows show only mottle; and a warning if an assumption fails."""
    if has_other_sign(windows, scale):
        return scale, [_OTHER_SIGN[scale.sign]]
    ratio = edge_ratio_of(windows, scale)
    if scale.clarity < _CLEAR:
        return replace(scale, only_clear=ratio < EDGED), [_FAINT]
    if ratio < EDGED:
        return replace(scale, only_clear=True), [_MOTTLED]
    return scale, [_SOFT_EDGES] if ratio < CLEARLY_EDGED else []


def has_other_sign(windows: Sequence[NDArray[Any]], scale: ObjectScale) -> bool:
    """Whether what stands out from its surroundings is dark where bright is sought, or reversed."""
    # A size that was estimated with the wrong sign may be far too large.
    width = np.sort(np.multiply(windows[0].shape, scale.spacing))[-2]
    scale, departures = replace(scale, size=min(scale.size, max(width / _ACROSS, _LEAST_SIZE))), []
    for window in windows:
        smooth, has_data = smoothed(window, scale)
        wide = (
            ndimage.uniform_filter(f, 4 * scale.window("envelope"))
            for f in (smooth * has_data, has_data * np.float32(1))
        )
        departures.append((smooth - next(wide) / next(wide).clip(1e-6))[has_data])
    if not (every := np.concatenate(departures)).size:
        return False
    low, middle, high = np.quantile(every, (_TAIL, 0.5, 1 - _TAIL))
    chance = scale.chance(scale.sign * scale.noise.level)
    return bool(middle - low > max(_LOPSIDED * (high - middle), chance))


def on_patches(size: float, patches: float) -> str:
    """The warning that objects are taken whole, though they seem to have parts."""
    return (
        f"The objects are taken to be {size:.3g} across, and patchy inside. If the patches are the "
        f"objects that you want, give a size of {patches:.2g}."
    )


def on_size(given: float, estimate: float, unit: str) -> list[str]:
    """A warning if the size that was given is far from the one that the image shows."""
    if 1 / _MISFIT < given / estimate < _MISFIT:
        return []
    harm = "joined or dropped" if given > estimate else "cut up or missed"
    return [
        f"The size is given as {given:g}, but most objects seem to be {estimate:.2g} {unit} "
        f"across. Objects of that size will be {harm}. Check the size, or leave it open."
    ]


def on_diameters(diameters: NDArray[Any], size: float, ndim: int) -> list[str]:
    """A warning if much of the foreground is in objects far larger than the typical one."""
    sizes, is_large = diameters**ndim, diameters > _OVERSIZED * size
    if sizes[is_large].sum() <= _MOST_OVERSIZED * sizes.sum():
        return []
    return [
        f"{np.count_nonzero(is_large)} of {len(sizes)} objects are over twice the typical size, "
        f"and hold {sizes[is_large].sum() / sizes.sum():.0%} of the foreground. They may be "
        "clumps that could not be split, or the size may be too small. "
        "Look at them, and correct the size or the labels."
    ]
