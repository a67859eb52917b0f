"""The monitor, through which a run reports its progress and messages, and is cancelled."""

import copy
import inspect
import threading
import warnings
from collections.abc import Callable
from typing import Any, Self

from napari_ddm.tiling.boxes import Box


class CancelledError(Exception):
    """The error that ends a run which its owner has cancelled."""


def warn_caller(warning: Warning | str) -> None:
    """Issue a Python warning that points to the nearest line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("napari_ddm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


class RunMonitor:
    """A run's progress and messages, through which another thread can also cancel it at once.

    The CLI, jobs and widgets all show its `messages` about the image and `warnings` on the result.
    """

    def __init__(self) -> None:
        self.activity = "Starting"
        self.fraction: float | None = None  # of the activity that is done, if that is known
        self.focus: Box | None = None  # the part of the image to do first
        self.wants_fit = False  # whether the last result is to have its `_fit`
        self.wants_every_round = False  # or a far cluster may report only every few seconds
        self.wants_tile_gaps = False
        self.tile_gaps: dict[Box, float | None] = {}  # by each tile's place in the image
        self.patience = 900.0  # seconds, for a cluster's first worker
        self.messages: list[str] = []
        self.warnings: list[str] = []
        self.on_activity: Callable[[], object] = lambda: None
        self.on_solved: Callable[[Any], object] = lambda _: None  # gets a result before its file
        self.on_warning: Callable[[Warning], object] = warn_caller
        self._cancelled = threading.Event()

    def set_activity(self, activity: str, fraction: float | None = None) -> None:
        self.activity, self.fraction = activity, fraction
        self.on_activity()

    def set_waiting(self, is_waiting: bool) -> None:
        """Note whether the run is waiting for a cluster's first worker. A job shows that."""

    def report(self, text: str, *, is_warning: bool = False) -> None:
        """Add a message for the user, unless it is there already."""
        if is_warning:
            self.warn(text)
        elif text not in self.messages:
            self.messages.append(text)

    def warn(self, text: str, category: type[Warning] = UserWarning) -> None:
        """Add a warning and hand it to `on_warning`, unless it is there already."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(category(text))

    def child(self) -> Self:
        """A monitor for a part of the run. It is cancelled with this one, and shows nothing."""
        other = copy.copy(self)
        other.on_activity, other.on_warning = lambda: None, lambda _: None
        other.on_solved = lambda _: None
        other.warnings, other.messages = [], []
        other.wants_fit = other.wants_tile_gaps = False
        return other

    def cancel(self) -> None:
        self._cancelled.set()

    def wait(self, seconds: float) -> None:
        """Sleep for so many seconds, or until the run is cancelled."""
        self._cancelled.wait(seconds)

    def check(self) -> None:
        """Raise `CancelledError` if the run has been cancelled."""
        if self._cancelled.is_set():
            raise CancelledError
