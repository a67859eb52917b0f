"""The canvases on which a streamed run paints its image: in memory, or beside its output."""

from typing import Any

import numpy as np

from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.io.opened import VIEWING_EDGE, as_dask
from napari_ddm.io.stored_image import Subsampled
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.storage import blank_image
from napari_ddm.solver.state.writing import written_levels


class ArrayCanvas:
    """An array of the image's shape."""

    def __init__(self, request: Request) -> None:
        self.image = np.zeros(request.axes.shape, request.dtype)

    def version(self, job: PaintingRun) -> object:
        """It changes with the image, and is None while there is none."""
        return job.painted and (job.painted, job.complete)

    def levels(self, finished: Result | None = None) -> list[Any]:
        return [self.image if finished is None or finished._labels is None else finished.labels]


class StoredCanvas:
    """A pyramid of the same levels as the output, which takes its place in the end."""

    def __init__(self, request: Request) -> None:
        assert request.output
        self.image, self._output = blank_image(request), request.output
        strides = map(self._output.image_strides, self._output.levels())
        self._levels = [as_dask(Subsampled(self.image, each), VIEWING_EDGE) for each in strides]

    def version(self, job: PaintingRun) -> object:
        return (self.image.changes, job.complete) if self.image.changes else None

    def levels(self, finished: Result | None = None) -> list[Any]:
        return written_levels(self._output, VIEWING_EDGE) if finished else self._levels
