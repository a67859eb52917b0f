"""Pixels that a detector did not measure: saturation, and the fill of margins and blank frames."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_RUN = 12  # equal pixels along y or x, which noise seldom leaves
_MOST_PIXELS = 2**18  # more would find a smaller margin, and take longer
_PHOTON_PIXELS = 25  # the most that a lone photon covers, once interpolated
# A value is the darkness between photons, not a fill, if this many lone photons lie in each pixel
# of it, or if this share of it lies outside runs.
_LONE_PHOTONS, _SCATTERED = 5e-4, 0.1
_LEAST_MARGIN, _LEAST_DATA = 0.002, 0.25  # of an image that has a margin
BESIDE_A_FILL = 2  # pixels, into which interpolation has mixed it
_LEAST_RUN = 3  # of a value that is known to be a fill
FILL_REACH = _LEAST_RUN - 1 + BESIDE_A_FILL  # how far `NotData.marked` looks around a pixel


class NotData(NamedTuple):
    """The values at which an image's detector is saturated, and with which margins were filled."""

    saturation: float | None = None
    fill: float | None = None

    def marked(self, planes: NDArray[Any], out: NDArray[Any]) -> None:
        """Copy planes, with −∞ in the fill, and NaN beside it and where they are saturated."""
        out[...] = planes
        if self.saturation is not None:
            out[planes == self.saturation] = np.nan
        if self.fill is not None:
            is_fill = _in_runs(planes, _LEAST_RUN) & (planes == self.fill)
            out[widened(is_fill, BESIDE_A_FILL)] = np.nan
            out[is_fill] = -np.inf


def top_counts(pixels: NDArray[Any]) -> dict[float, int]:
    """How many pixels have each of the two largest values."""
    top = pixels.max()
    below = pixels.max(where=pixels < top, initial=pixels.min())
    return {float(value): int(np.count_nonzero(pixels == value)) for value in (below, top)}


def has_zeros_in_a_row(planes: NDArray[Any]) -> bool:
    """Whether two neighbours along y or x are 0, as in a margin, and unlike a dead pixel."""
    is_zero = planes == 0
    return any(
        (each[..., 1:] & each[..., :-1]).any() for each in (is_zero, is_zero.swapaxes(-1, -2))
    )


def piled_up_top(parts: list[dict[float, int]]) -> tuple[float, int] | None:
    """An image's maximum and its count, if much more common than the next value (saturation).

    `parts` are the `top_counts` of the image's parts.
    """
    values = sorted({value for part in parts for value in part})[-2:]
    counts = [sum(part.get(value, 0) for part in parts) for value in values]
    return (values[1], counts[1]) if len(values) == 2 and counts[1] > 3 * counts[0] + 2 else None


def saturated(patches: NDArray[Any]) -> NDArray[np.bool_]:
    """Mask the saturated pixels: those at a maximum much more common than the next value."""
    top, low = patches.max(), patches.min()
    at_top = patches == top
    count = np.count_nonzero(at_top)
    if count > 2:
        next_down = patches.max(where=~at_top, initial=low)
        near = np.count_nonzero(patches >= min(top - (top / 1000 - low / 1000), next_down)) - count
        if count > 2 * near + 2:
            return np.asarray(at_top)
    return np.zeros(patches.shape, bool)


def fill_value(patches: NDArray[Any]) -> float | None:
    """The value with which margins or blank frames were filled, if there are any.

    Rotation, deskewing, drift correction and stitching leave such margins, most often of zeros.
    """
    some = patches[:: patches.size // _MOST_PIXELS + 1]
    in_runs = _in_runs(some)
    if not in_runs.any():
        return None
    values, counts = np.unique(some[in_runs], return_counts=True)
    value = float(values[counts.argmax()])
    equal = some == value
    if np.mean(~widened(equal & in_runs, 2)[equal]) > _SCATTERED:
        return None
    if equal.all() or in_runs[~equal].mean() > 0.5:  # a drawing, with no noise to measure
        return None
    islands, cut_off = _label_components(~equal)
    lone = np.count_nonzero(~cut_off & (np.bincount(islands.ravel()) <= _PHOTON_PIXELS))
    return None if lone > _LONE_PHOTONS * np.count_nonzero(equal) else value


def filled(patches: NDArray[Any], value: float) -> NDArray[np.bool_]:
    """Mask the padding: regions of `value` that hold a run of it, or touch their patch's border."""
    equal = patches == value
    islands, is_fill = _label_components(equal)
    unsure = np.flatnonzero((equal & ~is_fill[islands]).reshape(len(equal), -1).any(axis=1))
    is_fill[islands[unsure][_in_runs(patches[unsure])]] = True
    is_fill[0] = False
    return np.asarray(is_fill[islands])


def _label_components(mask: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Label a mask's connected components per plane, and flag the labels that touch a border."""
    in_plane = np.zeros((3,) * mask.ndim, bool)
    in_plane[(1,) * (mask.ndim - 2)] = True
    islands, count = ndimage.label(mask, in_plane)
    cut_off = np.zeros(count + 1, bool)
    cut_off[islands[..., [0, -1], :]] = cut_off[islands[..., [0, -1]]] = True
    return islands, cut_off


def _in_runs(patches: NDArray[Any], run: int = _RUN) -> NDArray[np.bool_]:
    found = np.zeros(patches.shape, bool)
    for axis in -1, -2:
        pixels, marks = patches.swapaxes(axis, -1), found.swapaxes(axis, -1)
        if (length := min(run, pixels.shape[-1])) < max(run // 2, 2):
            continue
        starts = pixels[..., 1:] == pixels[..., :-1]
        for _ in range(length - 2):
            starts = starts[..., 1:] & starts[..., :-1]
        if starts.any():
            for step in range(length):
                marks[..., step : step + starts.shape[-1]] |= starts
    return found


def widened(mask: NDArray[np.bool_], pixels: int) -> NDArray[np.bool_]:
    """A mask dilated by `pixels` along y and x. Shifts are faster than a filter."""
    mask = mask.copy()
    for view in mask, mask.swapaxes(-1, -2):
        for _ in range(pixels):
            view[..., 1:] |= view[..., :-1]
            view[..., :-1] |= view[..., 1:]
    return mask


def margin_value(planes: NDArray[Any]) -> float | None:
    """The image's minimum if it is the padding of a margin and not the background, or else None.

    A margin lies around data that is in one piece, and ends abruptly.
    """
    low = planes.min()
    is_data = planes != low
    if not _LEAST_DATA < is_data.mean() < 1 - _LEAST_MARGIN:
        return None
    if fill_value(planes.reshape(-1, *planes.shape[-2:])) != low:
        return None
    pieces = np.bincount(ndimage.label(is_data)[0].ravel())[1:]
    at_a_side = is_data[..., [0, -1], :].any() or is_data[..., [0, -1]].any()
    heights = planes[is_data & widened(~is_data, BESIDE_A_FILL)], planes[is_data]
    beside, usual = (float(np.median(each)) - float(low) for each in heights)
    is_margin = at_a_side and pieces.max() > 0.9 * pieces.sum() and beside > 0.3 * usual
    return float(low) if is_margin else None


def without_margins(planes: NDArray[Any]) -> NDArray[Any]:
    """A whole image with any margins filled like its background."""
    if (fill := margin_value(planes)) is not None:
        is_margin = widened(planes == fill, BESIDE_A_FILL)
        if (data := planes[~is_margin]).size:
            planes = np.where(is_margin, np.quantile(data, 0.25), planes)
    return planes
