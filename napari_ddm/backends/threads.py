"""Subdomains on threads of this process."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

from scipy import fft

from napari_ddm.backends.base import (
    POLL_SECONDS,
    Backend,
    Cell,
    Key,
    Task,
    Watch,
)
from napari_ddm.machine import free_local_memory, usable_cores


class ThreadBackend(Backend):
    shares_transforms = True

    def __init__(self, watch: Watch) -> None:
        super().__init__(watch)
        self._cells: dict[Key, Cell] = {}
        self._pool: ThreadPoolExecutor | None = None
        self._workers = 1
        self._abandoned = threading.Event()

    def connect(self, workers: int | None) -> int:
        self._workers = workers or usable_cores()
        self._pool = ThreadPoolExecutor(self._workers, thread_name_prefix="napari-ddm")
        return self._workers

    def free_memory(self) -> int:
        return free_local_memory()

    def place(self, loaders: Mapping[Key, Callable[[], Any]]) -> None:
        states = self._map(lambda key: loaders[key](), loaders)
        self._cells = {key: Cell(state) for key, state in states.items()}

    def run(self, tasks: Mapping[Key, Task]) -> dict[Key, Any]:
        reports = self._map(lambda key: tasks[key](self._cells[key]), tasks)
        for key in tasks:
            for name, strip in self._cells[key].take_outbox():
                self._cells[Key(key.group, name)].inbox.append((key.name, strip))
        return reports

    def collect(self, tasks: Mapping[Key, Task], consume: Callable[[Key, Any], None]) -> None:
        self._map(lambda key: consume(key, tasks[key](self._cells[key])), tasks, cancellable=False)

    def close(self) -> None:
        if self._pool:
            # An abandoned thread may be compiling or reading, neither of which can be cut short.
            self._pool.shutdown(wait=not self._abandoned.is_set())
        self._cells = {}

    def _map(
        self, function: Callable[[Key], Any], keys: Iterable[Key], *, cancellable: bool = True
    ) -> dict[Key, Any]:
        assert self._pool
        answers: dict[Key, Any] = dict.fromkeys(keys)
        queue = deque(answers)

        def work() -> None:
            while not self._abandoned.is_set():
                try:
                    key = queue.popleft()
                except IndexError:
                    return
                with fft.set_workers(max(self._workers // len(answers), 1)):
                    answers[key] = function(key)

        try:
            pending = {self._pool.submit(work) for _ in range(min(self._workers, len(answers)))}
            while pending:
                if cancellable:
                    self.watch.check()
                done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        except BaseException:
            self._abandoned.set()
            raise
        return answers
