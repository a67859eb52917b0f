"""Contrast limits that show a result as bright as its source, although its grey levels differ."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_ddm.io.arrays.views import plane_middles
from napari_ddm.tiling.boxes import Box

# More pixels steady the contrast, and hold the viewer up for longer.
_MOST_PLANES, _WIDEST, _MOST_PIXELS = 9, 1024, 2**18
_DARK, _BRIGHT = 0.1, 0.999  # the quantiles that are to look the same in both


class MatchedContrast:
    """Limits for a result under which its dark and its bright parts look as the source's do."""

    def __init__(self, source: Image, start: tuple[int, ...], shape: tuple[int, ...]) -> None:
        """Prepare for a result of this shape, whose first pixel is the source's `start`."""
        self._limits, self._box = tuple(source.contrast_limits), Box.of_shape(shape).moved(start)
        self._level = source.data[-1] if source.multiscale else source.data
        self._factors = source.downsample_factors[-1]
        self._anchors: tuple[float, ...] | None = None

    def limits_for(self, image: Any) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """The limits and the slider's range for the result's pixels; None if either is flat."""
        if self._anchors is None:
            start = np.floor(np.divide(self._box.start, self._factors)).astype(int)
            stop = np.ceil(np.divide(self._box.stop, self._factors)).astype(int)
            box = Box(tuple(start.tolist()), tuple(stop.tolist())) & Box.of_shape(self._level.shape)
            self._anchors, self._level = _quantiles(self._level, box), None
        _, dark, bright, top = self._anchors
        least, own_dark, own_bright, most = _quantiles(image, Box.of_shape(image.shape))
        if bright <= dark or own_bright <= own_dark:  # the specimen is a few spots
            bright, own_bright = top, most
        if bright <= dark or own_bright <= own_dark:
            return None
        gain = (own_bright - own_dark) / (bright - dark)
        low, high = (own_dark + gain * (limit - dark) for limit in self._limits)
        return (low, high), (min(low, least), max(high, most))


def _quantiles(data: Any, box: Box) -> tuple[float, ...]:
    """The least, a dark, a bright and the greatest value in the middles of some planes of a box."""
    places = plane_middles(box, _MOST_PLANES, _WIDEST)
    some = np.ravel([np.asarray(data[index]) for index in places])
    some = some[:: some.size // _MOST_PIXELS | 1].astype(float)
    some = some[np.isfinite(some)]
    return tuple(np.quantile(some, (0, _DARK, _BRIGHT, 1)).tolist()) if some.size else (0,) * 4
