"""A run on a background thread, and the arrays into which it copies its image for live display."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.api import run_request
from napari_ddm.gui.background import BackgroundThread, Pace
from napari_ddm.io.opened import VIEWING_EDGE, as_dask
from napari_ddm.io.work_folder.stored_image import StoredImage, Subsampled
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.stores.storage import blank_image
from napari_ddm.solver.stores.writing import written_levels
from napari_ddm.tiling.boxes import Box

# The first image waits as long as if there had been one before it.
_FIRST_PAUSE_FOR_A_PIXEL, _LONGEST_FIRST_PAUSE = 40e-9, 10.0


class PaintingRun(BackgroundThread):
    """A background run that periodically copies its current image to `canvas`, for live display."""

    def __init__(self, request: Request, canvas: NDArray[Any] | StoredImage, focus: Box) -> None:
        super().__init__(lambda _: self._paint(canvas))
        self.request, self.focus, self.complete = request, focus, False
        self.wants_fit = self.wants_tile_gaps = True
        self.latest: Result | None = None
        self.painted: Result | None = None  # the result whose image is on the canvas
        self.thread.start()

    @property
    def running(self) -> bool:
        return self.thread.is_alive()

    def _paint(self, canvas: NDArray[Any] | StoredImage) -> None:
        pace = Pace(min(_FIRST_PAUSE_FOR_A_PIXEL * math.prod(canvas.shape), _LONGEST_FIRST_PAUSE))
        with contextlib.closing(run_request(self.request, self, canvas)) as results:
            for self.latest in results:
                if pace.due:
                    with pace:
                        self.latest._fetch_now()
                    self.painted = self.latest
        self.painted, self.complete = self.latest, True


class ArrayCanvas:
    """An in-memory array of the image's shape, into which a run copies its current image."""

    def __init__(self, request: Request) -> None:
        self.image = np.zeros(request.axes.shape, request.dtype)

    def version(self, job: PaintingRun) -> object:
        """A value that changes with the painted image, and is None while there is none."""
        return job.painted and (job.painted, job.complete)

    def levels(self, finished: Result | None = None) -> list[Any]:
        return [self.image if finished is None or finished._labels is None else finished.labels]


class StoredCanvas:
    """A pyramid view of a run's current image on disk, which the finished output replaces."""

    def __init__(self, request: Request) -> None:
        assert request.output
        self.image, self._output = blank_image(request), request.output
        strides = map(self._output.image_strides, self._output.levels())
        self._levels = [as_dask(Subsampled(self.image, each), VIEWING_EDGE) for each in strides]

    def version(self, job: PaintingRun) -> object:
        return (self.image.changes, job.complete) if self.image.changes else None

    def levels(self, finished: Result | None = None) -> list[Any]:
        return written_levels(self._output, VIEWING_EDGE) if finished else self._levels
