"""Work off the GUI thread, of which only the newest counts."""

import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.backends.base import CancelledError, RunMonitor

Value = TypeVar("Value")

_SHORTEST_PAUSE = 0.1  # seconds
_PAUSE_TO_COST = 12


class Pace:
    """Spaces out a costly update, so that it takes a small share of the time."""

    def __init__(self, first_pause: float = 0) -> None:
        self._next = time.monotonic() + first_pause

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def __enter__(self) -> None:
        self._start = time.monotonic()

    def __exit__(self, *_: object) -> None:
        now = time.monotonic()
        self._next = now + max(_SHORTEST_PAUSE, _PAUSE_TO_COST * (now - self._start))


class MonitorUntilExit(RunMonitor):
    def check(self) -> None:
        if not threading.main_thread().is_alive():
            self.cancel()
        super().check()


class Background(QObject):
    """New work cancels the old. Outcomes arrive on the GUI thread, unless they were cancelled.

    It uses plain threads, as Python waits for an executor's before `MonitorUntilExit` can end them.
    """

    _arrived = Signal(object, object)

    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        super().__init__()
        self.monitor: RunMonitor | None = None  # of the work that is awaited
        self._on_error = on_error
        self._thread: threading.Thread | None = None
        self._arrived.connect(self._deliver)

    def submit(self, work: Callable[[RunMonitor], Value], then: Callable[[Value], object]) -> None:
        self.follow(lambda monitor: [work(monitor)], then)

    def follow(
        self, work: Callable[[RunMonitor], Iterable[Value]], each: Callable[[Value], object]
    ) -> None:
        self.cancel()
        self.monitor, earlier = MonitorUntilExit(), self._thread

        def do(monitor: RunMonitor) -> None:
            if earlier:
                earlier.join()
            try:
                monitor.check()
                for value in work(monitor):
                    self._arrived.emit(monitor, partial(each, value))
            except CancelledError:
                pass
            except Exception as error:
                self._arrived.emit(monitor, partial(self._on_error, error))
            self._arrived.emit(monitor, self.cancel)

        self._thread = threading.Thread(target=do, args=(self.monitor,), name="ddm-background")
        self._thread.start()

    def cancel(self) -> None:
        if self.monitor:
            self.monitor.cancel()
        self.monitor = None

    def _deliver(self, monitor: RunMonitor, call: Callable[[], object]) -> None:
        if monitor is self.monitor:
            try:
                call()
            except Exception as error:
                self._on_error(error)
