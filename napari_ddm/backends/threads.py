"""Subdomains on threads of this process."""

import gc
import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

from scipy import fft

from napari_ddm.backends.base import (
    POLL_SECONDS,
    Backend,
    BroadcastTask,
    SlotKey,
    Task,
    WorkerSlot,
    abandonment,
    added_up,
    batches,
    run_batch,
)
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.machine import usable_cores, usable_memory

_GRACE_SECONDS = 1  # for tasks to finish the files that they are writing
# Short tasks, as for small frames, are mostly Python, and threads would only queue for its lock.
# So where there are many for each thread, the first few are timed.
_MANY = 64  # tasks for each thread
_TIMED = 3  # tasks
_SECONDS_FOR_A_THREAD = 7e-5  # of the shortest task, for each thread that is used


class ThreadBackend(Backend):
    """The backend whose workers are threads of this process."""

    shares_transforms, is_a_cluster = True, False

    def __init__(self, monitor: RunMonitor) -> None:
        super().__init__(monitor)
        self._slots: dict[SlotKey, WorkerSlot] = {}
        self._pool: ThreadPoolExecutor | None = None
        self._abandoned = threading.Event()

    def connect(self, workers: int | None, useful: int = 1) -> int:
        self.workers = workers or usable_cores()
        self._pool = ThreadPoolExecutor(self.workers, thread_name_prefix="napari-ddm")
        return self.workers

    def memory(self, budget: int | None) -> int:
        return usable_memory(budget)

    def place(self, keys: Sequence[SlotKey], headroom: float = 1) -> None:
        self._slots = {key: WorkerSlot(None) for key in keys}
        self._keys = {n: list(own) for n, own in itertools.groupby(keys, lambda key: key.problem)}

    def holds_everywhere(self, probe: Callable[[], bool]) -> bool:
        return True

    def deliver(self, loaders: Mapping[SlotKey, Callable[[], Task]], size: int) -> None:
        self._map(lambda key: loaders[key]()(self._slots[key]), loaders)

    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        reports: dict[SlotKey, Any] = dict.fromkeys(tasks)
        by_first = {keys[0]: keys for keys in batches(tasks, self.workers)}

        def run_one(first: SlotKey) -> None:
            keys = by_first[first]
            answers = run_batch([tasks[key] for key in keys], [self._slots[key] for key in keys])
            reports.update(zip(keys, answers, strict=True))

        self._map(run_one, by_first)
        for key in tasks:
            for name, strip in self._slots[key].take_outbox():
                self._slots[SlotKey(key.problem, name)].inbox.append((key.tile, strip))
        return reports

    def broadcast(self, orders: Mapping[int, BroadcastTask]) -> dict[int, Any]:
        tasks = {
            key: task
            for number, (task, tiles) in orders.items()
            for key in self._keys[number]
            if tiles is None or key.tile in tiles
        }
        given: dict[int, list[Any]] = {}
        for key, numbers in self.run(tasks).items():
            if numbers is not None:
                self._slots[key].report = numbers
                given.setdefault(key.problem, []).append(numbers)
        return {n: added_up(each)[0] for n, each in given.items()}

    def collect(
        self, tasks: Mapping[SlotKey, Task], consume: Callable[[SlotKey, Any], None], size: int
    ) -> None:
        self._map(lambda key: consume(key, tasks[key](self._slots[key])), tasks, cancellable=False)

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        turn = threading.Lock()

        def work() -> None:
            abandonment.set(self._abandoned)
            while not self._abandoned.is_set():
                with turn:
                    name, task = next(jobs, (None, None))
                if task is None:
                    return
                answer = task(WorkerSlot(None))
                with turn:
                    consume(name, answer)

        self._on_threads(work, self.workers, grace=_GRACE_SECONDS)

    def close(self) -> None:
        if self._pool:
            # An abandoned thread may be compiling or reading, neither of which can be cut short.
            self._pool.shutdown(wait=not self._abandoned.is_set())
        self._slots = {}

    def _map(
        self,
        function: Callable[[SlotKey], object],
        keys: Collection[SlotKey],
        *,
        cancellable: bool = True,
    ) -> None:
        queue = deque(keys)

        def work(timed: list[float] | None = None) -> None:
            with fft.set_workers(max(self.workers // len(keys), 1)):
                while not self._abandoned.is_set() and (timed is None or len(timed) < _TIMED):
                    try:
                        key, start = queue.popleft(), time.perf_counter()
                    except IndexError:
                        return
                    function(key)
                    if timed is not None:
                        timed.append(time.perf_counter() - start)

        threads = min(self.workers, len(keys))
        if threads > 1 and len(keys) >= _MANY * threads:
            seconds: list[float] = []
            self._on_threads(partial(work, seconds), 1, cancellable=cancellable)
            shortest = min(seconds, default=0)  # an abandoned backend times nothing
            threads = min(threads, max(int(shortest / _SECONDS_FOR_A_THREAD), 1))
        self._on_threads(work, threads, cancellable=cancellable)

    def _on_threads(
        self, work: Callable[[], None], count: int, *, cancellable: bool = True, grace: float = 0
    ) -> None:
        assert self._pool
        # A worker's collection could delete a Qt object, so the waiting GUI thread does that job.
        is_gui = "qtpy" in sys.modules and threading.current_thread() is threading.main_thread()
        if collects := is_gui and gc.isenabled():
            gc.disable()
        pending = set()
        try:
            pending = {self._pool.submit(work) for _ in range(count)}
            while pending:
                if cancellable:
                    self.monitor.check()
                done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if collects and pending:
                    gc.collect(1)
        except BaseException:
            self._abandoned.set()
            wait(pending, grace)
            raise
        finally:
            if collects:
                gc.enable()
