"""The interface between the solver and the places where subdomains run."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

POLL_SECONDS = 0.05


class Key(NamedTuple):
    """A cell's address. Strips travel between the cells of one group."""

    group: int
    name: Any


@dataclass
class Cell:
    """What a worker keeps for a subdomain during a run. Strips are listed as (name, strip)."""

    state: Any
    inbox: list[tuple[Any, Any]] = field(default_factory=list)
    outbox: list[tuple[Any, Any]] = field(default_factory=list)

    def take_inbox(self) -> list[tuple[Any, Any]]:
        strips, self.inbox = self.inbox, []
        return strips

    def take_outbox(self) -> list[tuple[Any, Any]]:
        strips, self.outbox = self.outbox, []
        return strips


Task: TypeAlias = Callable[[Cell], Any]  # must be picklable


class CancelledError(Exception):
    """The run was abandoned at its owner's wish."""


class Watch:
    """Lets another thread see what a run is doing, and stop it in the middle of a round."""

    def __init__(self) -> None:
        self.activity = "Starting"
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        self._cancelled.set()

    def check(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError


class Backend(ABC):
    """Places cells, runs tasks on them and carries their strips. One instance serves one run."""

    # Whether workers that have no task help the others with their Fourier transforms.
    shares_transforms: ClassVar[bool] = False

    def __init__(self, watch: Watch) -> None:
        self.watch = watch

    @abstractmethod
    def connect(self, workers: int | None) -> int:
        """Get ready, and say how many workers there can be, given how many were asked for."""

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes that the workers have between them."""

    @abstractmethod
    def place(self, loaders: Mapping[Key, Callable[[], Any]]) -> None:
        """Make a cell from what each loader returns. Loaders run in this process.

        Keys that follow each other are likely neighbours, and are kept together.
        """

    @abstractmethod
    def run(self, tasks: Mapping[Key, Task]) -> dict[Key, Any]:
        """Run each task on its cell, then move all outboxes to their addressees' inboxes."""

    @abstractmethod
    def collect(self, tasks: Mapping[Key, Task], consume: Callable[[Key, Any], None]) -> None:
        """Run tasks whose answers are large, and hand over each as it comes, from any thread.

        This is not interrupted by cancelling, so that an image never mixes two rounds.
        """

    @abstractmethod
    def close(self) -> None:
        """Release all cells and workers."""
