"""The actors of one run, in the process that directs them."""

import contextlib
import functools
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.actor import actor_classes, sources
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.libraries import FOR_TILES, NodeReport, shortfall
from napari_ddm.backends.ray.parcels import Command, Parcel, pack, unpack
from napari_ddm.backends.ray.ray_api import answer_to, ray
from napari_ddm.backends.ray.worker import TreeNode, every_node, spans_under
from napari_ddm.machine import usable_cores, usable_memory

_RELEASE_SECONDS = 3  # Ray counts the cores of a run that has just ended as taken for a moment
_START_SECONDS = 120
_WORTH_A_NEW_START = 0.25  # more workers, as a share of those that there are


class Worker(NamedTuple):
    """An actor that has loaded our code."""

    actor: Any
    node: NodeReport


class Pool:
    """The Ray worker actors of one run. Pending ones make an autoscaling cluster grow.

    `spares` is given on the private cluster, whose actors are reused and reserve no core.
    """

    def __init__(
        self, monitor: RunMonitor, spares: list[Worker] | None = None, *, is_far: bool = False
    ) -> None:
        self._monitor, self._spares, self._is_far = monitor, spares, is_far
        self._workers: list[Worker] = []  # those in use come first
        self._starting: dict[Any, Any] = {}  # actors, by the call that prepares them
        self._wanted = self._in_use = 0
        self._root = TreeNode(())
        self._running: dict[Any, int] = {}
        self._busy = False

    def is_far(self) -> bool:
        """Whether this pool runs on the cluster's head, for a client across a network."""
        return self._is_far

    def capacity(self, workers: int | None, useful: int) -> int:
        """Return how many workers there can be. While that is 0, the caller asks again."""
        if self._spares is not None:
            return workers or usable_cores()
        if not self._wanted:
            free = self._free_cores(workers)
            self._wanted = workers or max(useful, free)
            if free:
                return min(self._wanted, free)
        self._ask_for(self._wanted)
        with contextlib.suppress(WorkerLostError):  # it is asked for again
            while self._admit_started(_RELEASE_SECONDS if self._workers else 1):  # come in bunches
                self._monitor.check()
        return len(self._workers)

    def resources(self) -> tuple[int, int, int]:
        """Count the cluster's live nodes, its cores and its bytes of memory."""
        nodes = _live_nodes()
        cores, memory = (int(sum(node.get(key, 0) for node in nodes)) for key in ("CPU", "memory"))
        return len(nodes), cores, memory

    def free_cores(self) -> int:
        return usable_cores() if self._spares is not None else self._free_cores(1)

    def memory(self, workers: int, budget: int | None) -> int:
        """Bytes for all workers. Shares are equal, so the node with the least for each decides."""
        if self._spares is not None:
            return usable_memory(budget)
        if not (nodes := [node for node in _live_nodes() if node.get("CPU")]):
            raise WorkerLostError("Every node with a core has left the Ray cluster.")
        return workers * min(
            int(min(node.get("memory", 0), budget or math.inf) // min(node["CPU"], workers))
            for node in nodes
        )

    def start(self, count: int) -> list[NodeReport]:
        """Start `count` actors and return each one's node. Actors of a node follow each other."""
        while self._spares and len(self._workers) < count:
            # Another run may take the last spare first, and a spare may have died.
            with contextlib.suppress(IndexError, ray.exceptions.RayError):
                spare = self._spares.pop()
                ray.get(spare.actor.leave.remote())
                self._workers.append(spare)
        self._ask_for(count)
        begun, self._busy = time.monotonic(), True
        while len(self._workers) < count:
            self._monitor.check()
            self._check_start(time.monotonic() - begun, count)
            self._admit_started(POLL_SECONDS)
        self._kill_all_but(count)
        if why := shortfall((each.node for each in self._workers), FOR_TILES):
            raise ClusterError(why)
        self._busy, self._in_use = False, count
        self._workers.sort(key=lambda worker: worker.node["id"])
        self._root = TreeNode(self._branches(spans_under(range(count))))
        nodes = every_node(range(count))
        self._wait([self._workers[n].actor.join.remote(n, self._branches(b)) for n, b in nodes])
        return [each.node for each in self._workers]

    def invite(self) -> None:
        """Keep asking for the workers that the run could still use."""
        self._ask_for(self._wanted)

    def has_grown(self) -> bool:
        with contextlib.suppress(WorkerLostError):
            self._admit_started(0)
        new = [each.node for each in self._workers[self._in_use :]]
        return len(new) >= _WORTH_A_NEW_START * self._in_use and not shortfall(new, FOR_TILES)

    def call(
        self, commands: Sequence[Command], cancellable: bool
    ) -> tuple[dict[int, Parcel], dict[int, Any]]:
        """Send commands through the actor tree. Return answers by actor, and sums by problem."""
        replies = self._wait(self._root.pass_on(commands), cancellable)
        return self._root.merged(replies, range(self._in_use))[:2]

    def call_until_any(self, commands: dict[int, Command]) -> dict[int, Parcel | None]:
        """Start numbered commands, and return the first answers. None means a lost actor."""
        for number, command in commands.items():
            actor = self._workers[command[0].start].actor
            self._running[actor.handle.remote([command], {})] = number
        while not ray.wait(list(self._running), timeout=POLL_SECONDS)[0]:
            self._monitor.check()
        answers: dict[int, Parcel | None] = {}
        for call in ray.wait(list(self._running), num_returns=len(self._running), timeout=0)[0]:
            number = self._running.pop(call)
            try:
                [answers[number]] = answer_to(call).answers.values()
            except WorkerLostError:
                answers[number], self._busy = None, True
        return answers

    def set_driver(self, make_driver: Parcel) -> None:
        """Store `make_driver(pool)`, a function that runs solver rounds without the client."""
        self._driver = unpack([part.copy() for part in make_driver])(self)  # Ray's are read-only

    def run_rounds(self, arguments: Parcel) -> Parcel:
        """Call the function that `set_driver` has kept."""
        return pack(self._driver(*unpack(arguments)))

    def close(self) -> None:
        if self._spares is not None and not (self._busy or self._running):
            for worker in self._workers:
                worker.actor.leave.remote()
            self._spares += self._workers
            self._workers = []
        self._root = TreeNode(())
        if ray.is_initialized():
            self._kill_all_but(0)

    @functools.cached_property
    def _class_and_sources(self) -> tuple[Any, Any]:
        """The actors' class, and the one copy of our sources that they all read."""
        cores = int(self._spares is None)
        return ray.remote(num_cpus=cores)(actor_classes()[0]), ray.put(sources())

    def _ask_for(self, count: int) -> None:
        for _ in range(count - len(self._workers) - len(self._starting)):
            actor_class, packed_sources = self._class_and_sources
            actor = actor_class.remote()
            self._starting[actor.prepare.remote(packed_sources)] = actor

    def _admit_started(self, seconds: float) -> bool:
        """Wait up to `seconds` for starting actors, add the ready ones, and say if any were."""
        calls = list(self._starting)
        done = ray.wait(calls, num_returns=len(calls), timeout=seconds)[0] if calls else []
        for call in done:
            self._workers.append(Worker(self._starting.pop(call), answer_to(call)))
        return bool(done)

    def _kill_all_but(self, kept: int) -> None:
        actors = [*self._starting.values(), *(each.actor for each in self._workers[kept:])]
        self._starting, self._workers = {}, self._workers[:kept]
        for actor in actors:
            ray.kill(actor)

    def _branches(self, spans: list[range]) -> list[tuple[range, Any]]:
        return [(span, self._workers[span.start].actor) for span in spans]

    def _free_cores(self, workers: int | None) -> int:
        total = int(ray.cluster_resources().get("CPU", 0))
        deadline = time.monotonic() + _RELEASE_SECONDS
        while (free := int(ray.available_resources().get("CPU", 0))) < min(workers or total, total):
            if time.monotonic() > deadline:
                break
            self._monitor.check()
            time.sleep(POLL_SECONDS)
        return free

    def _wait(self, calls: list[Any], cancellable: bool = True) -> list[Any]:
        # This stays so if anything goes wrong, and the actors are then not reused.
        was_busy, self._busy = self._busy, True
        answers, pending = dict[Any, Any](), calls
        while pending:
            if cancellable:
                self._monitor.check()
            done, pending = ray.wait(pending, num_returns=len(pending), timeout=POLL_SECONDS)
            answers |= {call: answer_to(call) for call in done}
        self._busy = was_busy
        return [answers[call] for call in calls]

    def _check_start(self, waited: float, count: int) -> None:
        if waited > _START_SECONDS:  # as when another run has taken the cores first
            raise WorkerLostError(f"Not every Ray worker started within {_START_SECONDS} seconds.")
        slow = self._spares is None and waited > _RELEASE_SECONDS
        if slow and ray.cluster_resources().get("CPU", 0) < count:
            raise WorkerLostError("A node left the Ray cluster while workers were starting.")


def _live_nodes() -> list[dict[str, float]]:
    """The resources of each node of the cluster that is alive."""
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]
