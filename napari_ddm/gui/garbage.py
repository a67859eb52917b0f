"""Threads on which no Qt object is deleted, for under PySide6 that can crash napari.

Python collects cyclic garbage on whichever thread allocates, and frees any other object on the
thread that lets go of it last. So while a `GuardedThread` runs, the GUI thread does the collecting,
and holds on to that thread's work. Automatic collection returns when the last one has ended.
"""

import _thread
import functools
import gc
import threading
import time
from collections.abc import Callable

from qtpy.QtCore import QTimer

_TICK_MILLISECONDS, _WATCH_SECONDS = 50, 0.5
_YOUNG_FOR_AN_OLDER = 10  # collections of a generation, for one of the next; as in Python's own
_PAUSE_TO_COST = 100  # between full collections, each of which holds the viewer up
_SOLVER_THREADS = "napari-ddm"  # their names' start. One that compiles outlasts a cancelled run


class GuardedThread(threading.Thread):
    """A thread that neither collects garbage nor frees its work. Start it on the GUI thread."""

    def __init__(self, work: Callable[[], object], name: str) -> None:
        super().__init__(target=work, name=name)
        self._work = work

    def start(self) -> None:
        _collector().guard(self, self._work)
        del self._work
        super().start()


def tend_garbage() -> None:
    """Do on the GUI thread what a timer does otherwise, for a script that has no event loop."""
    _collector().tend()


class _Collector:
    """The stand-in for Python's automatic collection, while guarded threads run."""

    def __init__(self) -> None:
        self._work: dict[threading.Thread, object] = {}
        self._was_automatic, self._next_full = False, 0.0
        self._lock, self._is_watched = threading.Lock(), False
        self._timer = QTimer()
        self._timer.timeout.connect(self.tend)

    def guard(self, thread: threading.Thread, work: object) -> None:
        with self._lock:
            self._work[thread] = work
            self._was_automatic |= gc.isenabled()
            gc.disable()
            if not self._is_watched:
                self._is_watched = True
                _thread.start_new_thread(self._watch, ())
        if not self._timer.isActive():
            self._timer.start(_TICK_MILLISECONDS)

    def tend(self) -> None:
        """Let go of ended threads' work, collect if that is due, and step down if all is quiet."""
        for thread in [each for each in self._work if not each.is_alive()]:
            self._work.pop(thread, None)
        if self._was_automatic:
            self._collect_if_due()
        if not (self._work or self._is_busy()):
            self._timer.stop()
            with self._lock:
                self._step_down()

    def _is_busy(self) -> bool:
        solving = (each.name.startswith(_SOLVER_THREADS) for each in threading.enumerate())
        return any(solving) or any(t.ident is None or t.is_alive() for t in list(self._work))

    def _step_down(self) -> None:
        if self._was_automatic:
            self._was_automatic = False
            gc.enable()

    def _watch(self) -> None:
        """Step down in the end even if no event loop runs, as in a script.

        Once that is done, this thread must allocate nothing, or it might collect. So it is a bare
        one, and has no `with`.
        """
        while True:
            time.sleep(_WATCH_SECONDS)
            self._lock.acquire()
            if not (self._was_automatic and self._is_busy()):
                break
            self._lock.release()
        self._is_watched = False
        self._step_down()
        self._lock.release()

    def _collect_if_due(self) -> None:
        new, young, middle = gc.get_count()
        if new <= gc.get_threshold()[0]:
            return
        if middle >= _YOUNG_FOR_AN_OLDER and (start := time.monotonic()) >= self._next_full:
            gc.collect()
            self._next_full = start + _PAUSE_TO_COST * (time.monotonic() - start)
        else:
            gc.collect(int(young >= _YOUNG_FOR_AN_OLDER))


@functools.cache
def _collector() -> _Collector:
    return _Collector()
