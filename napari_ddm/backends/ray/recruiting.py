"""Getting a run's worker actors: on free cores, or on nodes that an autoscaler adds."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.actor import actor_classes, sources
from napari_ddm.backends.ray.grants import NODE_ID, Grant, ask_for_grants, live_nodes
from napari_ddm.backends.ray.libraries import NodeReport
from napari_ddm.backends.ray.ray_api import answer_to, ray

_RELEASE_SECONDS = 3  # Ray counts the cores of a run that has just ended as taken for a moment
_START_SECONDS = 120
_FIRST_START_SECONDS = 30  # after which a run says that it is waiting for a core
_STRAGGLER_SECONDS = 8  # after a worker's start, the next is taken to have found no core
_FEWEST_INVITED, _MOST_INVITED = 16, 256  # at once. Each pending actor costs the head memory
_MOST_IN_USEFUL = 256  # without `workers`, free cores are taken up to so many times the useful


class Worker(NamedTuple):
    """An actor that has loaded our code."""

    actor: Any
    node: NodeReport


class Recruiter:
    """A run's `workers`, and the actors that are still starting. Pending ones make a cluster grow.

    A run plans only for workers that it holds already, so two runs never wait for each other. On
    the private cluster, actors reserve no core.
    """

    def __init__(self, monitor: RunMonitor, *, is_private: bool) -> None:
        self._monitor, self._is_private = monitor, is_private
        self.workers: list[Worker] = []
        self._starting: dict[Any, Any] = {}  # actors, by the call that prepares them
        self._grants: dict[str, Grant] = {}  # by node
        self._wanted = 0  # of an autoscaler
        self._takes_every_core = False  # as the caller has said how many workers there are to be
        self._first_due = 0.0
        self._pinned: list[Any] = []  # the calls of actors that may start on one node only

    @property
    def is_starting(self) -> bool:
        """Whether the first workers were asked for on free cores, and may well be on their way."""
        return time.monotonic() < self._first_due

    def gather(self, workers: int | None, useful: int) -> None:
        """Take the workers that can be had now. While there is none, the caller asks again."""
        if not self._wanted:
            self._wanted, self._takes_every_core = workers or useful, workers is not None
            free = self.free_cores(workers)
            self._ask_for_free(min(workers or _MOST_IN_USEFUL * useful, free))
            self._first_due = time.monotonic() + _FIRST_START_SECONDS if free else 0.0
        if not self.is_starting:  # their nodes are busy or gone, and any other will do
            while self._pinned:
                if actor := self._starting.pop(self._pinned.pop(), None):
                    ray.kill(actor)
        if not (self.workers or self._starting):
            self._ask_for([{}] * min(self._wanted, _FEWEST_INVITED))
        with contextlib.suppress(WorkerLostError):  # it is asked for again
            if self.admit_started(1):
                self._admit_stragglers()

    def keep(self, count: int) -> None:
        """Have just so many workers, and no actor starting."""
        self._ask_for([{}] * (count - len(self.workers) - len(self._starting)))
        deadline = time.monotonic() + _START_SECONDS
        while len(self.workers) < count:
            self._monitor.check()
            if time.monotonic() > deadline:
                raise WorkerLostError(
                    f"Not every Ray worker started within {_START_SECONDS} seconds."
                )
            self.admit_started(POLL_SECONDS)
        actors = [*self._starting.values(), *(each.actor for each in self.workers[count:])]
        self._starting, self.workers = {}, self.workers[:count]
        for actor in actors:
            ray.kill(actor)

    def invite(self) -> None:
        """Ask for workers on new nodes only, so that no core is taken that another run frees."""
        most = min(max(_FEWEST_INVITED, len(self.workers)), _MOST_INVITED)
        count = min(self._wanted - len(self.workers), most) - len(self._starting)
        self._ask_for([{NODE_ID: f"!in({','.join(self._grants)})"}] * count)

    def admit_started(self, seconds: float) -> bool:
        """Wait up to `seconds` for starting actors, add the ready ones, and say if any were."""
        calls = list(self._starting)
        done = ray.wait(calls, num_returns=len(calls), timeout=seconds)[0] if calls else []
        for call in done:
            worker = Worker(self._starting.pop(call), answer_to(call))
            if self._is_private or self._has_room_on(worker.node["id"]):
                self.workers.append(worker)
            else:
                ray.kill(worker.actor)
        return bool(done)

    def free_cores(self, workers: int | None) -> int:
        total = int(ray.cluster_resources().get("CPU", 0))
        deadline = time.monotonic() + _RELEASE_SECONDS
        while (free := int(ray.available_resources().get("CPU", 0))) < min(workers or total, total):
            if time.monotonic() > deadline:
                break
            self._monitor.check()
            time.sleep(POLL_SECONDS)
        return free

    def least_share(self, budget: int | None) -> int:
        """Bytes for a worker's tiles, on the node that has the least for each."""
        counts = Counter(each.node["id"] for each in self.workers)
        return min(self._grants[node].share(count, budget) for node, count in counts.items())

    def ran_out_of_memory(self) -> bool:
        """Whether the system has killed a process for want of memory, on a node of the run."""
        nodes = {node: own for node, own in live_nodes().items() if node in self._grants}
        return any(now.kills > self._grants[n].kills for n, now in ask_for_grants(nodes).items())

    @functools.cached_property
    def _class_and_sources(self) -> tuple[Any, Any]:
        """The actors' class, and the one copy of our sources that they all read."""
        cores = int(not self._is_private)
        return ray.remote(num_cpus=cores)(actor_classes()[0]), ray.put(sources())

    def _ask_for(self, places: Sequence[dict[str, str]]) -> None:
        """Start an actor for each of Ray's label selectors, which is empty for any node."""
        for place in places:
            actor_class, packed_sources = self._class_and_sources
            actor = actor_class.options(label_selector=place or None).remote()
            self._starting[actor.prepare.remote(packed_sources)] = actor

    def _ask_for_free(self, count: int) -> None:
        """Start actors on free cores, and on no node more than it really has room for."""
        self._learn_grants()
        most = {node: self._most_workers(node) for node in self._grants}
        if all(most[node] == grant.cores for node, grant in self._grants.items()):
            self._ask_for([{}] * count)
            return
        turns = range(max(most.values()))
        self._ask_for([{NODE_ID: node} for n in turns for node in most if n < most[node]][:count])
        self._pinned = list(self._starting)

    def _most_workers(self, node: str) -> int:
        grant = self._grants[node]
        if self._takes_every_core:
            grant = grant._replace(usable_cores=grant.cores)
        return grant.workers

    def _has_room_on(self, node: str) -> bool:
        if node not in self._grants:
            self._learn_grants()
        there = sum(each.node["id"] == node for each in self.workers)
        return node in self._grants and there < self._most_workers(node)

    def _learn_grants(self) -> None:
        with_cores = {node: own for node, own in live_nodes().items() if own.get("CPU")}
        new = with_cores.keys() - self._grants.keys()
        self._grants |= ask_for_grants({node: with_cores[node] for node in new})

    def _admit_stragglers(self) -> None:
        """Wait for starting actors for as long as some come. The others have found no core."""
        deadline = time.monotonic() + _STRAGGLER_SECONDS
        while self._starting and time.monotonic() < deadline:
            self._monitor.check()
            if self.admit_started(POLL_SECONDS):
                deadline = time.monotonic() + _STRAGGLER_SECONDS
