"""The interface between the solver and the places where subdomains run."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

from napari_ddm.backends.monitor import CancelledError, RunMonitor

POLL_SECONDS = 0.05  # between looks for a cancel; less reacts sooner, and wakes more often


class SlotKey(NamedTuple):
    """A slot's address. Strips travel between the slots of one problem."""

    problem: int
    tile: Any  # its position in the grid


@dataclass
class WorkerSlot:
    """A worker's place for one subdomain and its mail. Strips are listed as (tile, strip)."""

    state: Any
    inbox: list[tuple[Any, Any]] = field(default_factory=list)
    outbox: list[tuple[Any, Any]] = field(default_factory=list)

    def take_inbox(self) -> list[tuple[Any, Any]]:
        strips, self.inbox = self.inbox, []
        return strips

    def take_outbox(self) -> list[tuple[Any, Any]]:
        strips, self.outbox = self.outbox, []
        return strips


Task: TypeAlias = Callable[[WorkerSlot], Any]  # must be picklable


class WorkerLostError(ConnectionError):
    """A worker has died with its slots. A new backend may still have others."""


abandonment: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def check_abandoned() -> None:
    """Long tasks call this now and then, as a thread cannot be stopped from outside."""
    if (event := abandonment.get()) and event.is_set():
        raise CancelledError


class Backend(ABC):
    """The workers of one run. It places slots, runs tasks on them and carries their strips."""

    # Whether workers that have no task help the others; see `operators.idle_threads`.
    shares_transforms: ClassVar[bool] = False

    def __init__(self, monitor: RunMonitor) -> None:
        self.monitor = monitor

    @abstractmethod
    def connect(self, workers: int | None) -> int:
        """Get ready, and say how many workers there can be, given how many were asked for."""

    @abstractmethod
    def memory(self, budget: int | None) -> int:
        """Bytes that the workers can use between them, with at most `budget` on each computer."""

    @abstractmethod
    def place(self, keys: Sequence[SlotKey]) -> None:
        """Make empty slots. Keys that follow each other are neighbours, and stay together."""

    @abstractmethod
    def holds_everywhere(self, probe: Callable[[], bool]) -> bool:
        """Whether something that is true here is so on every worker that has slots."""

    @abstractmethod
    def deliver(self, loaders: Mapping[SlotKey, Callable[[], Task]], size: int) -> None:
        """Run tasks that carry up to `size` bytes. Each is made here, just before it is sent."""

    @abstractmethod
    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        """Run each task on its slot, then move all outboxes to their addressees' inboxes."""

    @abstractmethod
    def collect(
        self, tasks: Mapping[SlotKey, Task], consume: Callable[[SlotKey, Any], None], size: int
    ) -> None:
        """Run tasks whose answers take up to `size` bytes, and hand each over, from any thread.

        This is not interrupted by cancelling, so that an image never mixes two rounds.
        """

    @abstractmethod
    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Run named tasks that need no slot, each on the next idle worker, and hand over answers.

        A task may be run twice, if its worker is lost. `jobs` and `consume` serve one at a time.
        """

    @abstractmethod
    def close(self) -> None:
        """Release all slots and workers."""
