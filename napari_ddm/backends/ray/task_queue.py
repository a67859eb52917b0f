"""Stateless tasks that wait in the directing process for the next idle worker."""

import itertools
import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError, WorkerOutOfMemoryError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.parcels import Parcel
from napari_ddm.backends.ray.ray_api import answer_to, ray


class TaskQueue:
    """Numbered tasks for some actors. Those of a lost actor go to the others."""

    def __init__(self, actors: Sequence[Any], monitor: RunMonitor) -> None:
        self._actors, self._monitor = dict(enumerate(actors)), monitor
        self._waiting: deque[tuple[int, Parcel]] = deque()
        self._running: dict[
            Any, tuple[int, tuple[int, Parcel]]
        ] = {}  # an actor and a task, by call
        self.loss: WorkerLostError | None = None  # the last

    @property
    def is_idle(self) -> bool:
        """Whether its actors are all alive, and have no task."""
        return not (self._running or self.loss)

    def work(self, tasks: Mapping[int, Parcel], seconds: float) -> dict[int, Parcel]:
        """Add tasks, and return the answers that come within `seconds`, but at least one."""
        self._waiting.extend(tasks.items())
        answers, deadline = dict[int, Parcel](), time.monotonic() + seconds
        while self._waiting or self._running:
            # While answers travel to a far client, each actor has its next task at hand.
            self._hand_out(depth=2 if seconds and self._is_plentiful else 1)
            if answers and time.monotonic() >= deadline:
                break
            self._monitor.check()
            if ray.wait(list(self._running), timeout=POLL_SECONDS)[0]:
                answers |= self._finished()
        return answers

    @property
    def _is_plentiful(self) -> bool:
        return len(self._waiting) > len(self._actors)

    def _hand_out(self, depth: int) -> None:
        # The same task would only take the next worker's memory too.
        if self.loss and (not self._actors or isinstance(self.loss, WorkerOutOfMemoryError)):
            raise self.loss
        loads = Counter(actor for actor, _ in self._running.values())
        for load, (number, actor) in itertools.product(range(depth), self._actors.items()):
            if self._waiting and loads[number] == load:
                task, loads[number] = self._waiting.popleft(), load + 1
                call = actor.handle.remote([(range(number, number + 1), task[1])], {})
                self._running[call] = number, task

    def _finished(self) -> dict[int, Parcel]:
        answers = {}
        for call in ray.wait(list(self._running), num_returns=len(self._running), timeout=0)[0]:
            actor, task = self._running.pop(call)
            try:
                [answers[task[0]]] = answer_to(call).answers.values()
            except WorkerLostError as error:
                self._actors.pop(actor, None)
                self._waiting.appendleft(task)
                self.loss = error
        return answers
