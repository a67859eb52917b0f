"""A run on a background thread. It needs no Qt: the viewer's side polls it."""

import contextlib
import threading
import time
from typing import Any

from numpy.typing import NDArray

from napari_ddm.backends.base import CancelledError, Watch
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.request import Request
from napari_ddm.solver.result import Result

_SHORTEST_PAUSE = 0.1  # seconds between two images
_PAUSE_TO_COST = 6  # so that fetching images takes at most a seventh of the run


class Pace:
    """Spaces out a costly update, so that it takes a small share of the time."""

    def __init__(self) -> None:
        self._next = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def __enter__(self) -> None:
        self._start = time.monotonic()

    def __exit__(self, *_: object) -> None:
        now = time.monotonic()
        self._next = now + max(_SHORTEST_PAUSE, _PAUSE_TO_COST * (now - self._start))


class _WatchUntilExit(Watch):
    def check(self) -> None:
        if not threading.main_thread().is_alive():
            self.cancel()
        super().check()


class Job:
    """Paints the iterate into `canvas` now and then. Only the latest state is kept."""

    def __init__(self, request: Request, canvas: NDArray[Any]) -> None:
        self.watch = _WatchUntilExit()
        self.latest: Result | None = None
        self.painted: Result | None = None  # the result whose image is on the canvas
        self.error: Exception | None = None
        self.complete = False
        self._thread = threading.Thread(target=self._run, args=(request, canvas), name="ddm-job")
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def _run(self, request: Request, canvas: NDArray[Any]) -> None:
        pace = Pace()
        try:
            with contextlib.closing(rounds(request, self.watch, canvas)) as results:
                for self.latest in results:
                    if pace.due:
                        with pace:
                            self.latest._secure()
                        self.painted = self.latest
            self.painted, self.complete = self.latest, True
        except CancelledError:
            pass
        except Exception as error:
            self.error = error
