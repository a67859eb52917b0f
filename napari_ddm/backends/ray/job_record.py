"""A job's record of its state, and the monitor through which its work updates that record."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self

from napari_ddm.backends.monitor import RunMonitor

_PATIENCE = 12 * 3600
_WATCH_SECONDS = 10


@dataclass
class JobRecord:
    """A job's state. Readers skip fields that they do not know, so later releases may add some."""

    id: str
    title: str
    submitted: float  # in seconds since 1970
    status: Literal["waiting", "running", "done", "failed", "cancelled"] = "waiting"
    is_checked: bool = False  # whether its files and options were found to be sound
    activity: str = "Starting"
    steps: int = 0
    gap: float | None = None
    notices: list[str] = field(default_factory=list)  # its warnings, by the key that 0.1.0 reads
    lines: list[str] = field(default_factory=list)  # that a command has printed
    error: str = ""
    starts: int = 0
    previews: int = 0
    output: str = ""
    exit_code: int | None = None  # once its work has reported how every file ended
    version: str = ""  # of the napari-ddm that submitted it; 0.1.0 left this out
    stage: str = ""  # of a recipe: the step that is running, such as "2 of 3: Deconvolve"
    folder: str = ""  # of a recipe's results, once it is done
    # Of a recipe on one image: the paths of its images and labels, each with the key in its notes.
    results: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: bytes) -> Self:
        found = json.loads(text)
        return cls(**{each.name: found[each.name] for each in fields(cls) if each.name in found})

    def __bytes__(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @property
    def has_ended(self) -> bool:
        return self.status not in ("waiting", "running")

    @property
    def progress(self) -> str:
        """How far the job has come, or how it has ended, in words."""
        if self.has_ended:
            return self.error or self.status
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        return f"Step {self.steps}{gap}" if self.steps and not self.activity else self.activity


class JobMonitor(RunMonitor):
    """The monitor of a job's work, which keeps the job's record up to date."""

    def __init__(self, record: JobRecord) -> None:
        super().__init__()
        self.record, self.warnings, self.patience = record, record.notices, _PATIENCE
        self.on_warning = lambda _: None
        # Gives something to be shown, from another thread; or None if there is nothing new.
        self.preview: Callable[[], Any] = lambda: None
        # These put an outcome on the job board before the job ends, and fetch it after a restart.
        self.keep: Callable[[Any], None] = lambda _: None
        self.kept: Callable[[], Any] = lambda: None
        self.last_watched = -float("inf")

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self.last_watched + _WATCH_SECONDS

    def set_activity(self, activity: str, fraction: float | None = None) -> None:
        self.record.activity = activity if fraction is None else f"{activity} ({fraction:.0%})"

    def set_waiting(self, is_waiting: bool) -> None:
        self.record.status = "waiting" if is_waiting else "running"

    def note_round(self, steps: int, gap: float | None) -> None:
        self.record.steps, self.record.gap, self.record.activity = steps, gap, ""
