"""The overlay of a run's subdomains, coloured by how far each has come."""

import math
from typing import Any

import numpy as np
from napari.layers import Vectors
from napari.utils.colormaps import AVAILABLE_COLORMAPS
from numpy.typing import NDArray

from napari_ddm.gui.background import Pace
from napari_ddm.gui.display import placed_like
from napari_ddm.gui.overlays.base import Overlay
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.sources import Sources
from napari_ddm.gui.viewers import current_pixel, displayed_axes
from napari_ddm.tiling.boxes import Box

_MOST_FRAMES = 4096  # more would slow the viewer down


class SubdomainOverlay(Overlay):
    """An overlay of tile outlines, as Vectors: a first Shapes layer freezes napari to compile."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(
            viewer,
            "Show the subdomains",
            "The tiles of the run, in this slice: purple at the start, and yellow when done.",
        )
        self.run: tuple[PaintingRun, Sources, Box] | None = None
        self._restart()

    def take(self, job: PaintingRun, sources: Sources, region: Box) -> None:
        if not self.run or self.run[0] is not job:
            self.run = job, sources, sources.lowered(region)
            self._restart()
        if not job.running:
            self._pace = Pace()

    def _restart(self) -> None:
        self._drawn: object = None
        self._pace = Pace()

    def _update(self) -> None:
        if self.run and self.run[1].layer in self._viewer.layers and self._pace.due:
            with self._pace:
                self._draw(*self.run)

    def _draw(self, job: PaintingRun, sources: Sources, region: Box) -> None:
        source, every = sources.layer, dict(job.tile_gaps)
        own = (box for box in every if not sources.channels or box.start[0] == sources.number)
        gaps = {sources.lowered(box): every[box] for box in own}
        plane = displayed_axes(self._viewer, source)[-2:]
        pixel = np.subtract(current_pixel(self._viewer, source), region.start[: source.ndim])
        across = [axis for axis in range(source.ndim) if axis not in plane]
        boxes = [b for b in gaps if all(b.start[a] <= pixel[a] < b.stop[a] for a in across)]
        boxes = boxes[:_MOST_FRAMES]
        progress = [_progress(job, gaps[box]) for box in boxes]
        if not boxes or self._drawn == (drawn := (boxes, pixel[across].tolist(), plane, progress)):
            return
        width = max(region.shape[axis] for axis in plane) / 300
        lines = np.concatenate([_outline(box, pixel, plane, width) for box in boxes])
        if self._drawn is None:
            look = {"edge_width": width, "vector_style": "line", "opacity": 1}
            name, place = f"{source.name} subdomains", placed_like(source, region.start)
            self._put(source, [Vectors(lines, name=name, **look, **place)])
        elif not np.array_equal(lines, self.layers[0].data):
            self.layers[0].data = lines
        self.layers[0].edge_color = AVAILABLE_COLORMAPS["viridis"].map(np.repeat(progress, 4))
        self._drawn = drawn


def _outline(box: Box, pixel: NDArray[Any], plane: list[int], width: float) -> NDArray[Any]:
    """Four lines just inside the box, each as its start and its extent."""
    corners = np.tile(pixel.astype(float), (4, 1))
    top, left = np.take(box.start, plane) - 0.5 + width / 2
    bottom, right = np.take(box.stop, plane) - 0.5 - width / 2
    corners[:, plane] = (top, left), (top, right), (bottom, right), (bottom, left)
    return np.stack([corners, np.roll(corners, -1, axis=0) - corners], axis=1)


def _progress(job: PaintingRun, gap: float | None) -> float:
    """A tile's progress, 0 to 1, as its gap falls to `tol`. With a PSF, only the end is known."""
    if job.complete or gap == 0:
        return 1.0
    if gap is None:
        return 0.5
    return round(min(max(math.log(gap) / math.log(min(job.request.tol, 0.5)), 0), 1), 2)
