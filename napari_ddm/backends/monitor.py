"""The line between a run and whoever watches it."""

import copy
import threading
import warnings
from collections.abc import Callable

from napari_ddm.tiling.boxes import Box


class CancelledError(Exception):
    """The run was abandoned at its owner's wish."""


class RunMonitor:
    """A view of what a run is doing, through which another thread can also stop it at once."""

    def __init__(self) -> None:
        self.activity = "Starting"
        self.fraction: float | None = None  # of the activity that is done, if that is known
        self.focus: Box | None = None  # the part of the image to do first
        self.wants_fit = False  # whether the last result is to have its `_fit`
        self.wants_every_round = False  # or a far cluster may report only every few seconds
        self.wants_tile_gaps = False
        self.tile_gaps: dict[Box, float | None] = {}  # by each tile's place in the image
        self.patience = 900.0  # seconds, for a cluster's first worker
        self.on_report: Callable[[], object] = lambda: None
        self.notices: list[str] = []  # what the user should know about the result
        self.findings: list[str] = []  # what was learnt of the image, in plain words
        self.on_notice: Callable[[str], object] = warnings.warn
        self._cancelled = threading.Event()

    def report(self, activity: str, fraction: float | None = None) -> None:
        self.activity, self.fraction = activity, fraction
        self.on_report()

    def notify(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)
            self.on_notice(notice)

    def tell(self, text: str, *, is_warning: bool = False) -> None:
        if is_warning:
            self.notify(text)
        elif text not in self.findings:
            self.findings.append(text)

    def quiet(self) -> "RunMonitor":
        """One that is cancelled with this one, but whose reports go nowhere."""
        other = copy.copy(self)
        other.on_report, other.on_notice = lambda: None, lambda _: None
        other.notices, other.findings, other.wants_fit = [], [], False
        other.wants_tile_gaps = False
        return other

    def cancel(self) -> None:
        self._cancelled.set()

    def wait(self, seconds: float) -> None:
        """Sleep, unless it is cancelled."""
        self._cancelled.wait(seconds)

    def check(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError
