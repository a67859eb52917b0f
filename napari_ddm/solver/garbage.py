"""Rarer collections of garbage, while a run has thousands of problems.

Each problem holds some hundred Python objects, none of them garbage. At Python's usual pace,
looking through them again and again takes a third of the time of a movie of small frames.
"""

import contextlib
import gc
import threading
from collections.abc import Iterator

_MANY_PROBLEMS = 256
_NEW_OBJECTS = 200_000  # between two collections

_lock = threading.Lock()
_thresholds: list[int] = []  # that each run under way found; the first is the program's own


@contextlib.contextmanager
def rarer_collections(problems: int) -> Iterator[None]:
    """Raise the collector's first threshold, until the last of such runs has ended."""
    if problems < _MANY_PROBLEMS:
        yield
        return
    with _lock:
        _thresholds.append(usual := gc.get_threshold()[0])
        gc.set_threshold(usual and max(usual, _NEW_OBJECTS))  # 0 is no collection at all
    try:
        yield
    finally:
        with _lock:
            gc.set_threshold(_thresholds.pop())
