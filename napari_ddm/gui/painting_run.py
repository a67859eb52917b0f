"""A run on a background thread. The viewer's side polls it."""

import contextlib
import math
from typing import Any

from numpy.typing import NDArray

from napari_ddm.gui.background import BackgroundThread, Pace
from napari_ddm.io.stored_image import StoredImage
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.tiling.boxes import Box

# The first image waits as long as if there had been one before it.
_FIRST_PAUSE_FOR_A_PIXEL, _LONGEST_FIRST_PAUSE = 40e-9, 10.0


class PaintingRun(BackgroundThread):
    """A run that paints its iterate into `canvas` now and then. Only the latest state is kept."""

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
        with contextlib.closing(rounds(self.request, self, canvas)) as results:
            for self.latest in results:
                if pace.due:
                    with pace:
                        self.latest._fetch_now()
                    self.painted = self.latest
        self.painted, self.complete = self.latest, True
