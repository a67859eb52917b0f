"""A run on a background thread. The viewer's side polls it."""

import contextlib
import math
import threading
from typing import Any

from numpy.typing import NDArray

from napari_ddm.backends.base import CancelledError
from napari_ddm.gui.background import MonitorUntilExit, Pace
from napari_ddm.io.stored_image import StoredImage
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.tiling.boxes import Box

# The first image waits as long as if there had been one before it.
_FIRST_PAUSE_FOR_A_PIXEL, _LONGEST_FIRST_PAUSE = 40e-9, 10.0


class Job:
    """Paints the iterate into `canvas` now and then. Only the latest state is kept."""

    def __init__(self, request: Request, canvas: NDArray[Any] | StoredImage, focus: Box) -> None:
        self.request, self.monitor = request, MonitorUntilExit()
        self.monitor.focus = focus
        self.monitor.on_notice = lambda _: None  # the viewer's side shows them
        self.latest: Result | None = None
        self.painted: Result | None = None  # the result whose image is on the canvas
        self.error: Exception | None = None
        self.complete = False
        self._thread = threading.Thread(target=self._run, args=(canvas,), name="ddm-job")
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def _run(self, canvas: NDArray[Any] | StoredImage) -> None:
        pause = _FIRST_PAUSE_FOR_A_PIXEL * math.prod(canvas.shape)
        pace = Pace(min(pause, _LONGEST_FIRST_PAUSE))
        try:
            with contextlib.closing(rounds(self.request, self.monitor, canvas)) as results:
                for self.latest in results:
                    if pace.due:
                        with pace:
                            self.latest._fetch_now()
                        self.painted = self.latest
            self.painted, self.complete = self.latest, True
        except CancelledError:
            pass
        except Exception as error:
            self.error = error
