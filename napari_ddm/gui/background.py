"""Work off the GUI thread, of which only the newest counts."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.backends.monitor import CancelledError, RunMonitor
from napari_ddm.gui.garbage import GuardedThread

Value = TypeVar("Value")

_SHORTEST_PAUSE = 0.1  # seconds
_PAUSE_TO_COST = 12  # more leaves the run more time, and shows its progress less often


class Pace:
    """A timer that spaces out a costly update, so that it takes a small share of the time."""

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


class BackgroundThread(RunMonitor):
    """A background thread that is also the monitor through which it is watched and cancelled.

    It is a plain thread, as Python would wait for an executor's before it could be cancelled.
    """

    def __init__(self, work: Callable[[RunMonitor], object], end: Callable[[Any], object] = id):
        """Prepare the thread. It calls `end` with this object, however the work has ended."""
        super().__init__()
        self.error: Exception | None = None
        self.on_warning = lambda _: None  # the viewer's side shows them
        self.thread = GuardedThread(partial(self._run, work, end), "ddm-background")

    def check(self) -> None:
        if not threading.main_thread().is_alive():
            self.cancel()
        super().check()

    def _run(self, work: Callable[[RunMonitor], object], end: Callable[[Any], object]) -> None:
        try:
            with contextlib.suppress(CancelledError):
                work(self)
        except Exception as error:
            self.error = error
        end(self)


class _Relay(QObject):
    """The carrier of calls to the GUI thread. It is never deleted, so no thread can delete it."""

    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call)

    def _call(self, call: Callable[[], object]) -> None:
        call()


@functools.cache
def _relay() -> _Relay:
    return _Relay()


class Background:
    """A background task runner. New tasks cancel old; uncancelled results reach the GUI thread."""

    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        self.monitor: BackgroundThread | None = None  # of the work that is awaited
        self._on_error = on_error
        self._thread: threading.Thread | None = None
        self._relay = _relay()

    def submit(self, work: Callable[[RunMonitor], Value], then: Callable[[Value], object]) -> None:
        self.follow(lambda monitor: [work(monitor)], then)

    def follow(
        self, work: Callable[[RunMonitor], Iterable[Value]], each: Callable[[Value], object]
    ) -> None:
        def do(earlier: threading.Thread | None, monitor: RunMonitor) -> None:
            if earlier:
                earlier.join()
            monitor.check()
            for value in work(monitor):
                self._post(monitor, partial(each, value))

        self.cancel()
        self.monitor = BackgroundThread(partial(do, self._thread), self._end)
        self._thread = self.monitor.thread
        self._thread.start()

    def _end(self, ended: BackgroundThread) -> None:
        if ended.error:
            self._post(ended, partial(self._on_error, ended.error))
        self._post(ended, self.cancel)

    def _post(self, monitor: RunMonitor, call: Callable[[], object]) -> None:
        self._relay.posted.emit(partial(self._deliver, monitor, call))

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
