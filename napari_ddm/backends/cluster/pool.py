"""The actors of one run, in the process that is connected to Ray."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import ray

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.cluster.actor import actor_class, sources
from napari_ddm.backends.cluster.address import ClusterError
from napari_ddm.backends.cluster.parcels import Parcel
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.machine import usable_cores, usable_memory

_RELEASE_SECONDS = 3  # Ray counts the cores of a run that has just ended as taken for a moment
_START_SECONDS = 120


class Pool:
    """The actors of one run.

    `spares` is given on the private cluster, whose actors stay warm and reserve no core.
    """

    def __init__(self, monitor: RunMonitor, spares: list[Any] | None = None) -> None:
        self._monitor = monitor
        self._spares = spares
        self._actors: list[Any] = []
        self._mail: dict[int, list[Any]] = defaultdict(list)
        self._running: dict[Any, int] = {}
        self._busy = False

    def capacity(self, workers: int | None) -> int:
        if self._spares is not None:
            return workers or usable_cores()
        total = int(ray.cluster_resources().get("CPU", 0))
        wanted = min(workers or total, total)
        deadline = time.monotonic() + _RELEASE_SECONDS
        while (free := int(ray.available_resources().get("CPU", 0))) < wanted:
            if time.monotonic() > deadline:
                break
            self._monitor.check()
            time.sleep(POLL_SECONDS)
        if not free:
            raise ClusterError(f"None of the Ray cluster's {total} cores is free.")
        return min(wanted, free)

    def resources(self) -> tuple[int, int, int]:
        """Nodes, cores and bytes of memory."""
        nodes = _live_nodes()
        cores, memory = (int(sum(node.get(key, 0) for node in nodes)) for key in ("CPU", "memory"))
        return len(nodes), cores, memory

    def memory(self, workers: int, budget: int | None) -> int:
        """Shares are equal, so the node with the least memory for a worker decides."""
        if self._spares is not None:
            return usable_memory(budget)
        return workers * min(
            int(min(node.get("memory", 0), budget or math.inf) // min(node["CPU"], workers))
            for node in _live_nodes()
            if node.get("CPU")
        )

    def start(self, count: int) -> None:
        while self._spares and len(self._actors) < count:
            # Another run may take the last spare first, and a spare may have died.
            with contextlib.suppress(IndexError, ray.exceptions.RayError):
                spare = self._spares.pop()
                ray.get(spare.reset.remote())
                self._actors.append(spare)
        worker = ray.remote(num_cpus=int(self._spares is None))(actor_class())
        self._actors += [worker.remote() for _ in range(count - len(self._actors))]
        ready = [actor.prepare.remote(sources()) for actor in self._actors]
        missing = {name for names in self._wait(ready, limit=_START_SECONDS) for name in names}
        if missing:
            raise ClusterError(
                f"The cluster's nodes lack {', '.join(sorted(missing))}. "
                "Install on each: pip install numba scipy psutil lazy-loader"
            )

    def call(self, commands: Mapping[int, Parcel], cancellable: bool) -> dict[int, Parcel]:
        """Have each numbered actor handle its command, with the mail that waits for it."""
        calls = [
            self._actors[actor].handle.remote(command, self._mail.pop(actor, []))
            for actor, command in commands.items()
        ]
        answers = {}
        for actor, (answer, sent) in zip(commands, self._wait(calls, cancellable), strict=True):
            answers[actor] = answer
            for addressee, reference in sent.items():
                self._mail[addressee].append(reference)
        return answers

    def call_until_any(self, commands: Mapping[int, Parcel]) -> dict[int, Parcel | None]:
        """Start these commands, and wait for any that is running. A lost actor answers None."""
        for actor, command in commands.items():
            self._running[self._actors[actor].handle.remote(command, [])] = actor
        while not (done := ray.wait(list(self._running), timeout=POLL_SECONDS)[0]):
            self._monitor.check()
        actor = self._running.pop(done[0])
        try:
            return {actor: _answer(done[0])[0]}
        except WorkerLostError:
            self._busy = True
            return {actor: None}

    def close(self) -> None:
        actors, self._actors = self._actors, []
        self._mail.clear()
        for actor in actors:
            if self._spares is not None and not (self._busy or self._running):
                actor.reset.remote()
                self._spares.append(actor)
            elif ray.is_initialized():
                ray.kill(actor)

    def _wait(self, calls: list[Any], cancellable: bool = True, limit: float = 0) -> list[Any]:
        # This stays so if anything goes wrong, and the actors are then not reused.
        was_busy, self._busy = self._busy, True
        answers, pending, start = dict[Any, Any](), calls, time.monotonic()
        while pending:
            if cancellable:
                self._monitor.check()
            if limit:
                self._check_start(time.monotonic() - start, limit)
            done, pending = ray.wait(pending, num_returns=len(pending), timeout=POLL_SECONDS)
            answers |= {call: _answer(call) for call in done}
        self._busy = was_busy
        return [answers[call] for call in calls]

    def _check_start(self, waited: float, limit: float) -> None:
        if waited > limit:
            raise ClusterError(f"The cluster started no worker within {limit:g} seconds.")
        slow = self._spares is None and waited > _RELEASE_SECONDS
        if slow and ray.cluster_resources().get("CPU", 0) < len(self._actors):
            raise WorkerLostError("A node left the Ray cluster while workers were starting.")


def _live_nodes() -> list[dict[str, float]]:
    """Each one's resources."""
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _answer(call: Any) -> Any:
    try:
        return ray.get(call)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, ray.exceptions.RayError):  # its mail died with the sender
            raise WorkerLostError(f"A Ray worker was lost: {error.cause}") from None
        raise RuntimeError(f"A Ray worker failed: {error.cause!r}\n\n{error}") from None
    except ray.exceptions.RayError as error:
        raise WorkerLostError(f"A Ray worker was lost: {error}") from None
