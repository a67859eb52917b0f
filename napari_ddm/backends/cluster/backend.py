"""The Ray backend: which actor keeps which slot, and what is sent to it."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from napari_ddm.backends.base import Backend, SlotKey, Task, WorkerLostError
from napari_ddm.backends.cluster.address import Address
from napari_ddm.backends.cluster.link import RemotePool
from napari_ddm.backends.cluster.parcels import Parcel, pack, unpack
from napari_ddm.backends.monitor import RunMonitor

if TYPE_CHECKING:
    from napari_ddm.backends.cluster.pool import Pool

_BYTES_IN_TRANSIT = 2**26  # bounds what this process holds, however many actors there are


class RayBackend(Backend):
    """The backend whose workers are Ray actors."""

    def __init__(self, monitor: RunMonitor, address: Address | None) -> None:
        super().__init__(monitor)
        self._address = address
        self._pool: Pool | RemotePool | None = None
        self._workers = 1
        self._owners: dict[SlotKey, int] = {}
        self._actors: set[int] = set()

    def connect(self, workers: int | None) -> int:
        self.monitor.report(f"Joining {self._address}" if self._address else "Starting Ray")
        if self._address:
            self._address.probe()
        if not self._address and "ray" in sys.modules and sys.modules["ray"].is_initialized():
            from napari_ddm.backends.cluster.pool import Pool

            self._pool = Pool(self.monitor)
        else:
            self._pool = RemotePool(self.monitor, self._address)
        self._workers = self._pool.capacity(workers)
        return self._workers

    def resources(self) -> tuple[int, int, int]:
        """Nodes, cores and bytes of memory, once a worker has shown that it can run our code."""
        self.connect(1)
        self.place([SlotKey(0, ())])
        assert self._pool
        return self._pool.resources()

    def memory(self, budget: int | None) -> int:
        assert self._pool
        return self._pool.memory(self._workers, budget)

    def place(self, keys: Sequence[SlotKey]) -> None:
        assert self._pool
        count = min(self._workers, len(keys))
        self._owners = {key: n * count // len(keys) for n, key in enumerate(keys)}
        self._actors = set(range(count))
        self.monitor.report("Starting Ray workers")
        self._pool.start(count)
        self._call("begin", dict.fromkeys(self._actors, self._owners))

    def holds_everywhere(self, probe: Callable[[], bool]) -> bool:
        return all(self._call("ask", dict.fromkeys(self._actors, probe)))

    def deliver(self, loaders: Mapping[SlotKey, Callable[[], Task]], size: int) -> None:
        for keys in self._batches(loaders, size):
            self.run({key: loaders[key]() for key in keys})

    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        reports = dict(self._run(tasks, cancellable=True))
        return {key: reports[key] for key in tasks}

    def collect(
        self, tasks: Mapping[SlotKey, Task], consume: Callable[[SlotKey, Any], None], size: int
    ) -> None:
        for keys in self._batches(tasks, size):
            for key, answer in self._run({key: tasks[key] for key in keys}, cancellable=False):
                consume(key, answer)

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        assert self._pool
        running: dict[int, tuple[Any, Task]] = {}
        orphans: list[tuple[Any, Task]] = []
        while True:
            commands = {}
            for actor in self._actors - running.keys():
                if job := orphans.pop() if orphans else next(jobs, None):
                    running[actor], commands[actor] = job, pack(("do", job[1]))
            if not running:
                return
            for actor, answer in self._pool.call_until_any(commands).items():
                job = running.pop(actor)
                if answer is not None:
                    consume(job[0], _opened(answer))
                    continue
                self._actors.remove(actor)
                orphans.append(job)
                if not self._actors:
                    raise WorkerLostError("Every Ray worker was lost.")

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.close()

    def _run(
        self, tasks: Mapping[SlotKey, Task], *, cancellable: bool
    ) -> Iterator[tuple[SlotKey, Any]]:
        for reports in self._call("run", self._by_actor(tasks), cancellable):
            yield from reports.items()

    def _call(self, name: str, arguments: Mapping[int, Any], cancellable: bool = True) -> list[Any]:
        assert self._pool
        commands = {actor: pack((name, argument)) for actor, argument in arguments.items()}
        return list(map(_opened, self._pool.call(commands, cancellable).values()))

    def _by_actor(self, values: Mapping[SlotKey, Any]) -> dict[int, dict[SlotKey, Any]]:
        shares: dict[int, dict[SlotKey, Any]] = defaultdict(dict)
        for key, value in values.items():
            shares[self._owners[key]][key] = value
        return shares

    def _batches(self, keys: Iterable[SlotKey], size: int) -> Iterator[list[SlotKey]]:
        """A few keys at a time, spread over the actors."""
        shares = self._by_actor(dict.fromkeys(keys)).values()
        turns = [key for turn in itertools.zip_longest(*shares) for key in turn if key is not None]
        count = max(_BYTES_IN_TRANSIT // size, 1) if size else len(turns)
        return (turns[start : start + count] for start in range(0, len(turns), count))


def _opened(answer: Parcel) -> Any:
    if isinstance(value := unpack(answer), OSError):
        raise value
    return value
