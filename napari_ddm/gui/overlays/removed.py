"""The layer of what was removed: the source less the latest preview or result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.display import placed_like, replace_data
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.overlays.base import Overlay, Solved
from napari_ddm.gui.result_names import short_name
from napari_ddm.gui.viewers import visible_box
from napari_ddm.tiling.boxes import Box

# More would show more at once, and take more memory.
_MOST_PIXELS, _PATCH_EDGES = 2**26, {2: 2048, 3: 256}


class RemovedOverlay(Overlay):
    """An overlay of source minus result. Of a very large one it shows the middle of the view."""

    def __init__(self, viewer: Any, on_error: Callable[[Exception], object]) -> None:
        super().__init__(
            viewer,
            "Show what was removed",
            "The image minus the preview or result, which is blurred again if there is a PSF. "
            "Noise alone is good; if you can make out the specimen in it, the weight is too high.",
        )
        self.background = Background(on_error)
        self._solved: Solved | None = None
        self._part: Box | None = None

    def take(self, solved: Solved | None) -> None:
        self._solved, self._part = solved, None

    def _restart(self) -> None:
        self._part = None
        self.background.cancel()

    def _update(self) -> None:
        if (solved := self._solved) is None or solved.source not in self._viewer.layers:
            return
        if (part := solved.box).size > _MOST_PIXELS:
            part &= visible_box(self._viewer, solved.source)
            part = part.middle(_PATCH_EDGES[self._viewer.dims.ndisplay])
        if part and part != self._part:
            self._part = part
            work = partial(_difference, solved, part)
            self.background.submit(work, partial(self._show, solved.source, part))

    def _show(self, source: Image, part: Box, found: tuple[NDArray[Any], float]) -> None:
        difference, limit = found
        if self._orphaned or source not in self._viewer.layers:
            return
        if source is self._source:
            self._move(part.start)
            replace_data(self.layers[0], difference)
        else:
            place = placed_like(source, part.start)
            name = short_name(source, "removed", self._viewer.layers)
            layer = Image(difference, name=name, rgb=False, **place)
            self._put(source, [layer])
        self.layers[0].contrast_limits_range = self.layers[0].contrast_limits = (-limit, limit)
        shown = self._viewer.layers
        top = max(index for index, layer in enumerate(shown) if isinstance(layer, Image))
        if shown[top] is not self.layers[0]:
            shown.move(shown.index(self.layers[0]), top + 1)


def _difference(solved: Solved, part: Box, _: RunMonitor) -> tuple[NDArray[Any], float]:
    """Source minus fit, with colours averaged, and the grey level that is to look white."""
    before = np.asarray(finest_data(solved.source)[part.slices])
    difference = before - solved.fit(part.seen_from(solved.box))
    difference[np.isnan(difference) & ~np.isnan(before)] = 0  # it was not taken as data
    if solved.source.rgb:
        difference = difference[..., :3].mean(axis=-1)
    some = np.abs(np.nan_to_num(difference.ravel()[:: difference.size // 2**17 | 1]))
    return difference, float(np.quantile(some, 0.995) or some.max() or 1)
