"""The interface to the places where subdomains run: slots, tasks, their batches and their sums."""

import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias, cast

from napari_ddm.backends.monitor import CancelledError, RunMonitor

POLL_SECONDS = 0.05  # between looks for a cancel; less reacts sooner, and wakes more often
_BATCH_PIXELS = 2**21  # some 30 ms a round, and enough for the system's large pages
_LARGEST_BATCHED_TILE = 2**17
_BATCHES_FOR_A_WORKER = 2


class SlotKey(NamedTuple):
    """The key of a worker's slot: (problem, tile). Only tiles of one problem exchange borders."""

    problem: int
    tile: Any  # its position in the grid


@dataclass
class WorkerSlot:
    """A worker's state for one tile, and its in- and outbox of (tile, border strip) pairs."""

    state: Any
    inbox: list[tuple[Any, Any]] = field(default_factory=list)
    outbox: list[tuple[Any, Any]] = field(default_factory=list)
    report: Any = None  # the last numbers that a `BroadcastTask` gave here

    def take_inbox(self) -> list[tuple[Any, Any]]:
        strips, self.inbox = self.inbox, []
        return strips

    def take_outbox(self) -> list[tuple[Any, Any]]:
        strips, self.outbox = self.outbox, []
        return strips


Task: TypeAlias = Callable[[WorkerSlot], Any]  # must be picklable


class BroadcastTask(NamedTuple):
    """One task for many tiles of a problem. It returns numbers that add up, or None."""

    task: Task
    tiles: Collection[Any] | None = None  # their positions, unless it is for all

    def run(self, slot: WorkerSlot) -> Any:
        if (numbers := self.task(slot)) is not None:
            slot.report = numbers
        return numbers


def added_up(reports: Iterable[Sequence[float] | None]) -> list[list[float]]:
    """Sum reports to [total, rounding error], or [] if none. Regrouping gives the same total."""
    given = [each for each in reports if each is not None]
    if len(given) == 1:
        return [list(given[0]), [0.0] * len(given[0])]
    columns = list(zip(*given, strict=True))
    total = list(map(_exact_sum, columns))
    rest = [_exact_sum((*column, -own)) for column, own in zip(columns, total, strict=True)]
    return [total, rest] if columns else []


def _exact_sum(numbers: Sequence[float]) -> float:
    return math.fsum(numbers) if math.isfinite(rough := sum(numbers)) else rough


class WorkerLostError(ConnectionError):
    """The error for a worker that died with its slots. A new backend may still have others."""


class WorkerOutOfMemoryError(WorkerLostError):
    """The error for a worker that Ray has killed, as its node was short of memory."""


abandonment: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def check_abandoned() -> None:
    """Raise if the task's run was given up. Long tasks poll this, as threads cannot be killed."""
    if (event := abandonment.get()) and event.is_set():
        raise CancelledError


class Backend(ABC):
    """The interface to a run's workers, which hold tiles, run tasks and exchange tile borders."""

    # Whether workers that have no task help the others; see `operators.idle_threads`.
    shares_transforms: ClassVar[bool] = False
    is_a_cluster: ClassVar[bool] = True  # whose workers may be many more than this computer's cores

    def __init__(self, monitor: RunMonitor) -> None:
        self.monitor, self.workers = monitor, 1
        self.is_far = False  # whether each call crosses a network that may be slow
        # Bytes for each worker: the most that a plan may take, after a kill, and what it does take.
        self.most_bytes, self.planned_bytes = math.inf, 0

    @abstractmethod
    def connect(self, workers: int | None, useful: int = 1) -> int:
        """Connect, and return how many of the requested `workers` are possible.

        If none were requested, an autoscaling cluster is asked for `useful` workers.
        """

    def invite(self) -> None:
        """Keep requesting more workers from an autoscaling cluster, as the run could use them."""
        return

    def has_grown(self) -> bool:
        """Whether a new backend would have clearly more workers."""
        return False

    def ran_out_of_memory(self) -> bool:
        """Whether a process was killed on one of the workers' nodes, for want of memory."""
        return False

    def lacking(self, modules: Iterable[str]) -> str | None:
        """A message that names the libraries a node lacks, and the remedy; or None."""
        return None

    def beside_workers(self, helper: Callable[..., Any]) -> Callable[..., Any]:
        """Bind `helper(backend, ...)` to a backend. It may then run on the cluster's head."""
        return functools.partial(helper, self)

    @abstractmethod
    def memory(self, budget: int | None) -> int:
        """Bytes that the workers can use between them, with at most `budget` on each computer."""

    @abstractmethod
    def place(self, keys: Sequence[SlotKey], headroom: float = 1) -> None:
        """Create an empty slot on a worker for each key, keeping consecutive keys together.

        Those are neighbours. A worker's memory holds `headroom` times an even share of the slots.
        """

    @abstractmethod
    def holds_everywhere(self, probe: Callable[[], bool]) -> bool:
        """Whether `probe`, which is true here, is true on every worker that has slots."""

    @abstractmethod
    def deliver(self, loaders: Mapping[SlotKey, Callable[[], Task]], size: int) -> None:
        """Run tasks that upload up to `size` bytes each. Each is built just before it is sent."""

    @abstractmethod
    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        """Run each task on its tile's slot, then deliver outgoing border strips to their tiles."""

    @abstractmethod
    def broadcast(self, orders: Mapping[int, BroadcastTask]) -> dict[int, Any]:
        """Run one task on many tiles of each problem, exchange borders, and return any sums."""

    @abstractmethod
    def collect(
        self, tasks: Mapping[SlotKey, Task], consume: Callable[[SlotKey, Any], None], size: int
    ) -> None:
        """Run tasks, and pass each result, of up to `size` bytes, to `consume` from any thread.

        Cancelling does not interrupt this, so that an image never mixes two rounds.
        """

    @abstractmethod
    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Run named, stateless tasks on the next idle workers, passing results to `consume`.

        A task may run twice if its worker is lost. `jobs` and `consume` are used one at a time.
        """

    @abstractmethod
    def close(self) -> None:
        """Release all slots and workers."""


@dataclass(slots=True)
class BatchTask:
    """A task that a backend may run together with those of its `kind` on other problems.

    `run` is given each member's argument and slot, and returns their answers. How the tasks are
    grouped must change none of them.
    """

    run: Callable[[Sequence[Any], Sequence[WorkerSlot]], Sequence[Any]]
    argument: Any
    kind: Hashable
    pixels: int  # of its tile

    def __call__(self, slot: WorkerSlot) -> Any:
        return self.run([self.argument], [slot])[0]


def batches(tasks: Mapping[SlotKey, Task], workers: int) -> list[list[SlotKey]]:
    """Group the keys of tasks into lists that can each be given to `run_batch`."""
    found, by_kind = list[list[SlotKey]](), dict[Hashable, list[SlotKey]]()
    for key, task in tasks.items():
        if isinstance(task, BatchTask) and task.pixels <= _LARGEST_BATCHED_TILE:
            by_kind.setdefault((task.run, task.kind, key.tile), []).append(key)
        else:
            found.append([key])
    share = math.ceil(len(tasks) / workers / _BATCHES_FOR_A_WORKER)
    for keys in by_kind.values():
        size = min(_BATCH_PIXELS // cast(BatchTask, tasks[keys[0]]).pixels, share)
        found += [keys[start : start + size] for start in range(0, len(keys), size)]
    return found


def run_batch(tasks: Sequence[Task], slots: Sequence[WorkerSlot]) -> Sequence[Any]:
    if len(tasks) == 1:
        return [tasks[0](slots[0])]
    members = cast(Sequence[BatchTask], tasks)
    return members[0].run([each.argument for each in members], slots)
