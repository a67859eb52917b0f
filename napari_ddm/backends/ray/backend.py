"""The Ray backend: which actor keeps which slot, and what is sent to it."""

import contextlib
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from napari_ddm.backends.base import Backend, BroadcastTask, SlotKey, Task
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import Address, ClusterError
from napari_ddm.backends.ray.connection import CONNECT_SECONDS, reach
from napari_ddm.backends.ray.libraries import NodeReport, shortfall
from napari_ddm.backends.ray.parcels import Parcel, pack, unpack
from napari_ddm.backends.ray.pool import Pool
from napari_ddm.backends.ray.service import LocalService, Service
from napari_ddm.backends.ray.worker import SlotHost

Argument = TypeVar("Argument")

_BYTES_IN_TRANSIT = 2**26  # bounds what this process holds, however many actors there are
_QUEUED_FROM_AFAR, _REPORT_SECONDS = 4096, 1.0
_ASK_SECONDS = 60
_WAITING = "Waiting for the cluster to free a core or add a node"
_MOST_UNEVEN = 1.34  # times the work of the busiest actor, that whole problems may cost


class RayBackend(Backend):
    """The backend whose workers are Ray actors."""

    def __init__(self, monitor: RunMonitor, address: Address | None) -> None:
        super().__init__(monitor)
        self._address = address
        self._service: Service[Pool] | None = None
        self._owners: dict[SlotKey, int] = {}
        self._spans: dict[int, range] = {}  # of the actors that hold each problem
        self._nodes: list[NodeReport] = []
        self._shared = 0  # tasks so far, which numbers the next

    def connect(self, workers: int | None, useful: int = 1) -> int:
        self._join()
        deadline = time.monotonic() + self.monitor.patience
        while not (count := self._pool.ask(Pool.capacity, workers, useful)):
            self.monitor.check()
            if self._pool.ask(Pool.is_starting):
                continue
            self.monitor.set_waiting(True)
            self.monitor.set_activity(_WAITING)
            self.monitor.warn(f"{_WAITING}, for up to {self.monitor.patience / 60:g} minutes.")
            if time.monotonic() > deadline:
                raise ClusterError("None of the Ray cluster's cores is free, and no node has come.")
        self.monitor.set_waiting(False)
        self.workers = count
        return self.workers

    def resources(self) -> tuple[int, int, int]:
        """Count the cluster's nodes, cores and bytes of memory. Test a worker on any free core."""
        self._join()
        if self._pool.ask(Pool.free_cores):
            self.place([SlotKey(0, ())])
        return self._pool.ask(Pool.resources)

    def memory(self, budget: int | None) -> int:
        return self._pool.ask(Pool.memory, self.workers, budget)

    def place(self, keys: Sequence[SlotKey], headroom: float = 1) -> None:
        self.monitor.set_activity("Starting Ray workers")
        self._nodes = self._pool.ask(Pool.start, min(self.workers, len(keys)))
        self.take_over(self._pool, owners_of(keys, [each["id"] for each in self._nodes], headroom))
        self._call(SlotHost.begin, {range(len(self._nodes)): self._owners})

    def take_over(self, pool: Service[Pool], owners: dict[SlotKey, int]) -> None:
        """Take charge of slots that another backend has placed on this pool's actors."""
        self._service, self._owners = pool, owners
        for problem, own in itertools.groupby(owners, lambda key: key.problem):
            actors = [owners[key] for key in own]
            self._spans[problem] = range(actors[0], actors[-1] + 1)

    def invite(self) -> None:
        if len(self._nodes) == self.workers:  # or there are too few tiles for more
            self._pool.ask(Pool.invite)

    def has_grown(self) -> bool:
        return self._pool.ask(Pool.has_grown)

    def lacking(self, modules: Iterable[str]) -> str | None:
        return shortfall(self._nodes, modules)

    def holds_everywhere(self, probe: Callable[[], bool]) -> bool:
        return all(self._call(SlotHost.check, {range(len(self._nodes)): probe})[0])

    def beside_workers(self, helper: Callable[..., Any]) -> Callable[..., Any]:
        self._pool.ask(Pool.set_driver, pack(partial(_driver_on, helper, self._owners)))
        return lambda *arguments: unpack(self._pool.ask(Pool.run_rounds, pack(arguments)))

    def deliver(self, loaders: Mapping[SlotKey, Callable[[], Task]], size: int) -> None:
        for keys in self._batches(loaders, size):
            self.run({key: loaders[key]() for key in keys})

    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        reports = dict(self._run(tasks, cancellable=True))
        return {key: reports[key] for key in tasks}

    def broadcast(self, orders: Mapping[int, BroadcastTask]) -> dict[int, Any]:
        shares: dict[range, dict[int, BroadcastTask]] = defaultdict(dict)
        for problem, order in orders.items():
            shares[self._spans[problem]][problem] = order
        return {n: total[0] for n, total in self._call(SlotHost.broadcast, shares)[1].items()}

    def collect(
        self, tasks: Mapping[SlotKey, Task], consume: Callable[[SlotKey, Any], None], size: int
    ) -> None:
        for keys in self._batches(tasks, size):
            for key, answer in self._run({key: tasks[key] for key in keys}, cancellable=False):
                consume(key, answer)

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Keep the pool's queue filled: with a task for each actor, or from afar with many."""
        names: dict[int, Any] = {}
        numbered, actors = enumerate(jobs, self._shared), max(self._owners.values()) + 1
        most, seconds = (
            (actors + _QUEUED_FROM_AFAR, _REPORT_SECONDS) if self.is_far else (actors, 0.0)
        )
        while True:
            tasks, size = dict[int, Parcel](), 0
            while len(names) < most and size < _BYTES_IN_TRANSIT and (job := next(numbered, None)):
                number, (names[number], task) = job
                tasks[number], self._shared = pack((SlotHost.run_alone, task)), number + 1
                size += sum(part.nbytes for part in tasks[number])
            if not names:
                return
            for number, answer in self._pool.ask(Pool.share, tasks, seconds).items():
                if number in names:  # or it is left over from a call that failed
                    consume(names.pop(number), _unpack_or_raise(answer)[0])

    def ran_out_of_memory(self) -> bool:
        with contextlib.suppress(ConnectionError):
            return bool(self._service) and self._pool.ask(
                Pool.ran_out_of_memory, limit=_ASK_SECONDS
            )
        return False

    def close(self) -> None:
        pool, self._service = self._service, None
        if pool:
            pool.close()

    @property
    def _pool(self) -> Service[Pool]:
        assert self._service
        return self._service

    def _join(self) -> None:
        self.monitor.set_activity(f"Joining {self._address}" if self._address else "Starting Ray")
        self._service = reach(Pool, self.monitor, self._address)
        self.is_far = self._pool.ask(Pool.is_far, limit=CONNECT_SECONDS)

    def _run(
        self, tasks: Mapping[SlotKey, Task], *, cancellable: bool
    ) -> Iterator[tuple[SlotKey, Any]]:
        for reports in self._call(SlotHost.run, self._by_actor(tasks), cancellable)[0]:
            yield from reports.items()

    def _call(
        self,
        method: Callable[[SlotHost, Argument], Any],
        arguments: Mapping[range, Argument],
        cancellable: bool = True,
    ) -> tuple[list[Any], dict[int, Any]]:
        commands = [(actors, pack((method, argument))) for actors, argument in arguments.items()]
        answers, totals = self._pool.ask(Pool.call, commands, cancellable, cancellable=cancellable)
        return list(map(_unpack_or_raise, answers.values())), totals

    def _by_actor(self, values: Mapping[SlotKey, Any]) -> dict[range, dict[SlotKey, Any]]:
        shares: dict[range, dict[SlotKey, Any]] = defaultdict(dict)
        for key, value in values.items():
            shares[_span_of(self._owners[key])][key] = value
        return shares

    def _batches(self, keys: Iterable[SlotKey], size: int) -> Iterator[list[SlotKey]]:
        """Yield batches of keys that fit `_BYTES_IN_TRANSIT`, each spread over the actors."""
        shares = self._by_actor(dict.fromkeys(keys)).values()
        turns = [key for turn in itertools.zip_longest(*shares) for key in turn if key is not None]
        count = max(_BYTES_IN_TRANSIT // size, 1) if size else len(turns)
        return (turns[start : start + count] for start in range(0, len(turns), count))


def _driver_on(
    helper: Callable[..., Any], owners: dict[SlotKey, int], pool: Pool
) -> Callable[..., Any]:
    """Bind `helper` to a backend on the cluster's head that controls the pool's existing slots."""
    backend = RayBackend(RunMonitor(), None)
    backend.take_over(LocalService(pool), owners)
    return partial(helper, backend)


def _span_of(actor: int) -> range:
    return range(actor, actor + 1)


def _unpack_or_raise(answer: Parcel) -> Any:
    if isinstance(value := unpack(answer), OSError):
        raise value
    return value


def owners_of(keys: Sequence[SlotKey], nodes: Sequence[str], headroom: float) -> dict[SlotKey, int]:
    """Assign tile slots to actors, each problem to one actor or else one node if loads stay even.

    `nodes` names each actor's node, grouped by node. An actor fits `headroom` times an even share.
    """
    actors = range(len(nodes))
    by_node = [list(own) for _, own in itertools.groupby(actors, nodes.__getitem__)]
    even = _assign_evenly(keys, actors)
    for groups in ([[actor] for actor in actors], by_node):
        owners = _assign_whole_problems(keys, groups)
        if _largest_share(owners) <= min(_MOST_UNEVEN, headroom) * _largest_share(even):
            return owners
    return even


def _assign_whole_problems(keys: Sequence[SlotKey], groups: list[list[int]]) -> dict[SlotKey, int]:
    problems = [list(own) for _, own in itertools.groupby(keys, lambda key: key.problem)]
    actors, owners = groups[-1][-1] + 1, dict[SlotKey, int]()
    for group in groups:
        start, stop = (round(n * len(problems) / actors) for n in (group[0], group[-1] + 1))
        owners |= _assign_evenly([key for own in problems[start:stop] for key in own], group)
    return owners


def _assign_evenly(keys: Sequence[SlotKey], actors: Sequence[int]) -> dict[SlotKey, int]:
    return {key: actors[n * len(actors) // len(keys)] for n, key in enumerate(keys)}


def _largest_share(owners: dict[SlotKey, int]) -> int:
    return max(Counter(owners.values()).values())
