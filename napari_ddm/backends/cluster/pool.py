"""The actors of one run, in the process that is connected to Ray."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import ray

from napari_ddm.backends.base import POLL_SECONDS, Watch
from napari_ddm.backends.cluster.actor import actor_class, sources
from napari_ddm.backends.cluster.address import ClusterError
from napari_ddm.backends.cluster.parcels import Parcel
from napari_ddm.machine import free_local_memory, usable_cores

_RELEASE_SECONDS = 3  # Ray counts the cores of a run that has just ended as taken for a moment
_START_SECONDS = 120


class Pool:
    """`spares` is given on the private cluster, whose actors stay warm and reserve no core."""

    def __init__(self, watch: Watch, spares: list[Any] | None = None) -> None:
        self._watch = watch
        self._spares = spares
        self._actors: list[Any] = []
        self._mail: dict[int, list[Any]] = defaultdict(list)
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
            self._watch.check()
            time.sleep(POLL_SECONDS)
        if not free:
            raise ClusterError(f"None of the Ray cluster's {total} cores is free.")
        return min(wanted, free)

    def free_memory(self) -> int:
        if self._spares is not None:
            return free_local_memory()
        resources = ray.cluster_resources()
        return int(resources.get("memory", 0) + resources.get("object_store_memory", 0))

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

    def close(self) -> None:
        actors, self._actors = self._actors, []
        self._mail.clear()
        for actor in actors:
            if self._spares is not None and not self._busy:
                actor.reset.remote()
                self._spares.append(actor)
            elif ray.is_initialized():
                ray.kill(actor)

    def _wait(self, calls: list[Any], cancellable: bool = True, limit: float = 0) -> list[Any]:
        self._busy = True  # stays so if anything goes wrong, and the actors are then not reused
        pending, start = calls, time.monotonic()
        while pending:
            if cancellable:
                self._watch.check()
            if limit and time.monotonic() - start > limit:
                raise ClusterError(f"The cluster started no worker within {limit:g} seconds.")
            _, pending = ray.wait(pending, num_returns=len(pending), timeout=POLL_SECONDS)
        try:
            answers: list[Any] = ray.get(calls)
        except ray.exceptions.RayTaskError as error:
            raise RuntimeError(f"A Ray worker failed: {error.cause!r}\n\n{error}") from None
        except ray.exceptions.RayError as error:
            raise ClusterError(f"A Ray worker was lost: {error}") from None
        self._busy = False
        return answers
