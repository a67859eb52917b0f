"""The Ray backend: which actor keeps which cell, and what is sent to it."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from napari_ddm.backends.base import Backend, Key, Task, Watch
from napari_ddm.backends.cluster.address import Address
from napari_ddm.backends.cluster.link import RemotePool
from napari_ddm.backends.cluster.parcels import pack, unpack

if TYPE_CHECKING:
    from napari_ddm.backends.cluster.pool import Pool

_CELLS_IN_TRANSIT = 8  # bounds what this process holds, however many actors there are
_MOST_BATCHES = 16  # for each actor, so that thousands of small cells do not take a call each


class RayBackend(Backend):
    def __init__(self, watch: Watch, address: Address | None) -> None:
        super().__init__(watch)
        self._address = address
        self._pool: Pool | RemotePool | None = None
        self._workers = 1
        self._owners: dict[Key, int] = {}

    def connect(self, workers: int | None) -> int:
        self.watch.activity = f"Joining {self._address}" if self._address else "Starting Ray"
        if self._address:
            self._address.probe()
        if not self._address and "ray" in sys.modules and sys.modules["ray"].is_initialized():
            from napari_ddm.backends.cluster.pool import Pool

            self._pool = Pool(self.watch)
        else:
            self._pool = RemotePool(self.watch, self._address)
        self._workers = self._pool.capacity(workers)
        return self._workers

    def free_memory(self) -> int:
        assert self._pool
        return self._pool.free_memory()

    def place(self, loaders: Mapping[Key, Callable[[], Any]]) -> None:
        assert self._pool
        count = min(self._workers, len(loaders))
        self._owners = {key: n * count // len(loaders) for n, key in enumerate(loaders)}
        activity, self.watch.activity = self.watch.activity, "Starting Ray workers"
        self._pool.start(count)
        self.watch.activity = activity
        self._call("begin", dict.fromkeys(range(count), self._owners))
        for keys in self._batches(loaders):
            self._call("place", self._by_actor({key: loaders[key]() for key in keys}))

    def run(self, tasks: Mapping[Key, Task]) -> dict[Key, Any]:
        reports = dict(self._run(tasks, cancellable=True))
        return {key: reports[key] for key in tasks}

    def collect(self, tasks: Mapping[Key, Task], consume: Callable[[Key, Any], None]) -> None:
        for keys in self._batches(tasks):
            for key, answer in self._run({key: tasks[key] for key in keys}, cancellable=False):
                consume(key, answer)

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.close()

    def _run(self, tasks: Mapping[Key, Task], *, cancellable: bool) -> Iterator[tuple[Key, Any]]:
        for reports in self._call("run", self._by_actor(tasks), cancellable):
            yield from reports.items()

    def _call(self, name: str, arguments: Mapping[int, Any], cancellable: bool = True) -> list[Any]:
        assert self._pool
        commands = {actor: pack((name, argument)) for actor, argument in arguments.items()}
        return [unpack(answer) for answer in self._pool.call(commands, cancellable).values()]

    def _by_actor(self, values: Mapping[Key, Any]) -> dict[int, dict[Key, Any]]:
        shares: dict[int, dict[Key, Any]] = defaultdict(dict)
        for key, value in values.items():
            shares[self._owners[key]][key] = value
        return shares

    def _batches(self, keys: Iterable[Key]) -> Iterator[list[Key]]:
        """A few keys at a time, spread over the actors."""
        shares = self._by_actor(dict.fromkeys(keys)).values()
        turns = [key for turn in itertools.zip_longest(*shares) for key in turn if key is not None]
        size = max(min(len(shares), _CELLS_IN_TRANSIT), len(turns) // (_MOST_BATCHES * len(shares)))
        return (turns[start : start + size] for start in range(0, len(turns), size))
