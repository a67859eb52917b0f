"""Finding the beads in an image, and telling each good one from whatever is not one good bead."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.noise import noise_level
from napari_ddm.estimation.not_data import saturated
from napari_ddm.operators.outliers import SHARPER, Tolerance, replace_defects, sharpness_of
from napari_ddm.psf.lens import Array
from napari_ddm.tiling.boxes import Box

_DEVIATIONS = 8  # of the noise, by which a bead or a camera's fault stands out
_LONE_PIXEL = 20  # the sharpness of a spot that is barely one pixel wide
_HOT = 3  # times the beads' sharpness
_FAINTEST = 0.05  # of the brightest peak; fainter ones may be where two beads' cones cross
_MOST_PEAKS = 400  # that are looked at, from the brightest down
_BACKGROUND_PIXELS = 41, 129  # the bounds on the least width of what counts as background
_NOISE_PIXELS = 256  # the edge of the part of a plane on which its noise is measured
_LOBE_HEIGHT, _LOBE_REACH = 0.4, 3  # a lower peak within so many FWHMs of a bead is its side lobe
_LEAST_ROOM = 2  # FWHMs that a bead needs to each side, free of other beads and of the border
_USUAL_ROOM = 0.7  # of the median, that a bead needs: the average is as small as the least room
_WIDEST, _BRIGHTEST = 1.2, 1.7  # times the usual bead; anything beyond is a clump
_NARROWEST, _DIMMEST = 0.7, 0.3  # likewise; anything below is a speck
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)]


class _Peak(NamedTuple):
    """Something that stands out from the background, and may be a bead."""

    centre: Array
    widths: Array  # about its FWHM along each axis
    height: float
    is_clipped: bool


class GoodBeads(NamedTuple):
    """The beads to average, and how many other things were left out for each reason."""

    centres: list[Array]
    room: Array  # the pixels that all of them have to each side
    left_out: Counter[str]


def without_camera_faults(image: Array, noise: float) -> tuple[Array, bool]:
    """Return the image without hot pixels, cosmic rays and bad lines, and whether it had any."""
    mended = image.copy()
    planes = mended.reshape(-1, *image.shape[-2:])
    if not noise or min(image.shape[-2:]) < 7:
        return mended, False
    for lines in planes, planes.swapaxes(1, 2):
        lines -= _line_faults(np.median(lines, axis=(0, 1)), noise)
    # Shot noise is allowed for at a gain that no camera exceeds with this noise in the dark.
    tolerance = Tolerance(_DEVIATIONS, noise, float(np.median(planes)), noise, _LONE_PIXEL)
    noises = noise_by_plane(image, noise).ravel()
    for _ in range(2):  # once the worst are gone, the brightest bead shows how sharp light can be
        for plane, own in zip(planes, noises, strict=True):
            replace_defects(plane, tolerance._replace(noise=own))
        smooth = ndimage.uniform_filter(planes, (1, 3, 3))
        z, y, x = np.unravel_index(smooth.argmax(), smooth.shape)
        sharpness = sharpness_of(planes[z, max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4])
        tolerance = tolerance._replace(sharpness=min(_HOT * max(sharpness, SHARPER), _LONE_PIXEL))
    return mended, not np.array_equal(mended, image)


def _line_faults(levels: Array, noise: float) -> Array:
    """By how much each column is off, from their medians: 0 but for lone ones that stand out."""
    far_left, left, _, right, far_right = np.lib.stride_tricks.sliding_window_view(
        np.pad(levels, 2, "reflect"), len(levels)
    )
    excess = levels - ndimage.median_filter(levels, 5, mode="mirror")
    slopes = np.abs(left - far_left) + np.abs(right - far_right)
    return np.where(np.abs(excess) > 2 * noise + _HOT * slopes, excess, 0)


def good_beads(image: Array, noise: float) -> GoodBeads:
    """Find the beads that are single, whole, unclipped and clear of each other."""
    if not (peaks := _peaks(image, noise)):
        raise ValueError("beads shows no bead: nothing stands out from its background.")
    centres, widths, heights, is_clipped = map(np.array, zip(*peaks, strict=True))
    if is_clipped.all():
        raise ValueError(
            f"Every bead is saturated, at {image.max():g}, which would make the PSF too wide. "
            "Record them again with less light."
        )
    to_border = np.minimum(centres, np.subtract(image.shape, 1) - centres)
    if len(peaks) == 1:
        return GoodBeads(list(centres), np.floor(to_border[0] + 0.5), Counter())

    # Of two, the smaller is the single bead.
    width = np.quantile(widths[~is_clipped], 0.5, axis=0, method="lower")
    height = np.quantile(heights[~is_clipped], 0.5, method="lower")
    apart = (np.abs(centres[:, None] - centres) / width)[..., -2:].max(axis=2)
    np.fill_diagonal(apart, np.inf)
    rooms = np.minimum(apart.min(axis=1) / 2, (to_border / width)[:, -2:].min(axis=1))
    usable, left_out = np.ones(len(peaks), bool), Counter[str]()

    def leave_out(reason: str, which: NDArray[Any]) -> None:
        left_out[reason] += int(np.count_nonzero(which & usable))
        usable[which] = False

    leave_out("saturated", is_clipped)
    leave_out("clumped", (widths > _WIDEST * width).any(axis=1) | (heights > _BRIGHTEST * height))
    leave_out("too near another or a side", rooms < _LEAST_ROOM)
    is_small = (widths < _NARROWEST * width).any(axis=1) | (heights < _DIMMEST * height)
    leave_out("too small or faint", is_small)
    if not usable.any():
        raise ValueError(
            f"None of the {len(peaks)} beads is single, and clear of the others and of the border "
            f"({reasons_in_words(left_out)}). Crop the image to one good bead."
        )
    leave_out("too near another or a side", rooms < _USUAL_ROOM * np.median(rooms[usable]))
    if image.ndim == 3:
        depths = to_border[:, 0]
        leave_out("too near an end of the stack", depths < _USUAL_ROOM * np.median(depths[usable]))
    room = to_border[usable].min(axis=0)
    room[-2:] = np.minimum(room[-2:], rooms[usable].min() * width[-2:])
    return GoodBeads(list(centres[usable]), np.floor(room + 0.5), +left_out)


def reasons_in_words(left_out: Counter[str]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in (+left_out).items())


def _peaks(image: Array, noise: float) -> list[_Peak]:
    """The peaks above the local background, without the rings and side lobes of brighter ones."""
    size = int(np.clip(min(image.shape[-2:]) // 4, *_BACKGROUND_PIXELS))
    smooth = ndimage.gaussian_filter(image, 1)
    background = ndimage.grey_opening(smooth, (1, size, size)[-image.ndim :])
    # An opening follows the noise's troughs.
    background += np.median(smooth - background, axis=(-2, -1), keepdims=True)
    is_noisy = noise > (smooth - background).max() / 50
    flat = (smooth if is_noisy else image) - background
    least = _DEVIATIONS * noise_by_plane(image, noise)
    least /= (2 * math.sqrt(math.pi)) ** (image.ndim / 2) if is_noisy else 1
    is_top = (flat == ndimage.maximum_filter(flat, 3)) & (flat > least.clip(_FAINTEST * flat.max()))
    places = np.argwhere(is_top)[np.argsort(-flat[is_top], kind="stable")]
    # A camera clips at the end of its scale, or else piles its pixels up at one value.
    is_clipped = image == image.max() if image.max() in _FULL_SCALES else None
    is_clipped = saturated(image) if is_clipped is None else is_clipped

    peaks, is_taken = list[_Peak](), np.zeros(image.shape, bool)
    for place in places:
        if is_taken[*place] or any(_is_lobe(place, flat[*place], each) for each in peaks):
            continue
        box = tuple(slice(max(n - size // 2, 0), n + size // 2 + 1) for n in place)
        start, height = np.array([part.start for part in box]), float(flat[*place])
        labels, _ = ndimage.label(flat[box] > height / 2, np.ones((3,) * image.ndim))
        own = labels == labels[*(place - start)]
        is_flank = flat[box][own].max() > height
        is_taken[box] |= own
        if is_flank:
            continue
        # The spread of the upper half, as the width of a ball that has it.
        voxels, core = np.nonzero(own), flat[box][own] - height / 2
        spread = np.atleast_2d(np.cov(voxels, aweights=core, ddof=0)).diagonal()
        widths = 2 * np.sqrt((image.ndim + 4) * (spread + 1 / 12))
        tops = np.count_nonzero(is_clipped[box][own])
        # Without noise, up to two voxels along each axis are equal by symmetry.
        is_flat = tops > (0 if image.max() in _FULL_SCALES and noise >= 1 else 2**image.ndim)
        peaks.append(_Peak(np.average(voxels, 1, core) + start, widths, height, bool(is_flat)))
        if len(peaks) == _MOST_PEAKS:
            break
    return peaks


def noise_by_plane(image: Array, least: float) -> Array:
    """Each plane's noise, in a shape that broadcasts. A fading background makes it differ."""
    middle = Box.of_shape(image.shape[-2:]).middle(_NOISE_PIXELS).slices
    found = [noise_level(plane[None, *middle]) for plane in image.reshape(-1, *image.shape[-2:])]
    return np.maximum(found, least).reshape(*image.shape[:-2], 1, 1)


def _is_lobe(place: NDArray[Any], height: float, bead: _Peak) -> bool:
    """Whether a peak is a ring or a side lobe of a bead, in any plane."""
    distance = (np.abs(place - bead.centre) / bead.widths)[-2:].max()
    return bool(distance < 1 or (height < _LOBE_HEIGHT * bead.height and distance < _LOBE_REACH))
