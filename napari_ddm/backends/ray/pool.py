"""The actors of one run, in the process that directs them."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.actor import actor_classes, sources
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.grants import NODE_ID, WORKER_BYTES, Grant, ask_for_grants, live_nodes
from napari_ddm.backends.ray.libraries import FOR_TILES, NodeReport, shortfall
from napari_ddm.backends.ray.parcels import Command, Parcel, pack, unpack
from napari_ddm.backends.ray.ray_api import answer_to, ray
from napari_ddm.backends.ray.task_queue import TaskQueue
from napari_ddm.backends.ray.worker import TreeNode, every_node, spans_under
from napari_ddm.machine import free_local_memory, usable_cores

_RELEASE_SECONDS = 3  # Ray counts the cores of a run that has just ended as taken for a moment
_START_SECONDS = 120
_FIRST_START_SECONDS = 30  # after which a run says that it is waiting for a core
_FAR_POLL_SECONDS = 1  # a director is cancelled by being killed, and need look only for losses
_STRAGGLER_SECONDS = 8  # after a worker's start, the next is taken to have found no core
_WORTH_A_NEW_START = 0.25  # more workers, as a share of those that there are
_FEWEST_INVITED, _MOST_INVITED = 16, 256  # at once. Each pending actor costs the head memory
_MOST_IN_USEFUL = 256  # without `workers`, free cores are taken up to so many times the useful


class Worker(NamedTuple):
    """An actor that has loaded our code."""

    actor: Any
    node: NodeReport


class Pool:
    """The Ray worker actors of one run. Pending ones make an autoscaling cluster grow.

    A run plans only for workers that it holds already, so two runs never wait for each other.
    `spares` is given on the private cluster, whose actors are reused and reserve no core.
    """

    def __init__(
        self, monitor: RunMonitor, spares: list[Worker] | None = None, *, is_far: bool = False
    ) -> None:
        self._monitor, self._spares, self._is_far = monitor, spares, is_far
        self._workers: list[Worker] = []  # those in use come first
        self._starting: dict[Any, Any] = {}  # actors, by the call that prepares them
        self._wanted = self._in_use = 0
        self._first_due = 0.0
        self._root = TreeNode(())
        self._queue = TaskQueue((), monitor)
        self._grants: dict[str, Grant] = {}  # by node
        self._takes_every_core = False  # as the caller has said how many workers there are to be
        self._busy = self._is_inviting = False

    def is_far(self) -> bool:
        """Whether this pool runs on the cluster's head, for a client across a network."""
        return self._is_far

    def capacity(self, workers: int | None, useful: int) -> int:
        """Return how many workers there can be. While that is 0, the caller asks again."""
        if self._spares is not None:
            return workers or usable_cores()
        if not self._wanted:
            free, self._takes_every_core = self._free_cores(workers), workers is not None
            self._wanted = workers or max(useful, min(free, _MOST_IN_USEFUL * useful))
            self._ask_for_free(min(self._wanted, free))
            self._first_due = time.monotonic() + _FIRST_START_SECONDS if free else 0.0
        if not (self._workers or self._starting):
            self._ask_for([{}] * min(self._wanted, _FEWEST_INVITED))
        with contextlib.suppress(WorkerLostError):  # it is asked for again
            if self._admit_started(1):
                self._admit_stragglers()
        return len(self._workers)

    def is_starting(self) -> bool:
        """Whether the first workers were asked for on free cores, and may well be on their way."""
        return time.monotonic() < self._first_due

    def resources(self) -> tuple[int, int, int]:
        """Count the cluster's live nodes, its cores and its bytes of memory."""
        nodes = live_nodes().values()
        cores, memory = (int(sum(node.get(key, 0) for node in nodes)) for key in ("CPU", "memory"))
        return len(nodes), cores, memory

    def free_cores(self) -> int:
        return usable_cores() if self._spares is not None else self._free_cores(1)

    def memory(self, workers: int, budget: int | None) -> int:
        """Bytes for all workers. Shares are equal, so the node with the least for each decides."""
        if self._spares is not None:
            free = free_local_memory() - max(workers - len(self._spares), 0) * WORKER_BYTES
            return max(min(free, budget or free), 0)
        if not (counts := Counter(each.node["id"] for each in self._workers)):
            raise WorkerLostError("Every node with a core has left the Ray cluster.")
        return workers * min(self._grants[node].share(n, budget) for node, n in counts.items())

    def ran_out_of_memory(self) -> bool:
        """Whether the system has killed a process for want of memory, on a node of the run."""
        nodes = {node: own for node, own in live_nodes().items() if node in self._grants}
        return any(now.kills > self._grants[n].kills for n, now in ask_for_grants(nodes).items())

    def start(self, count: int) -> list[NodeReport]:
        """Start `count` actors and return each one's node. Actors of a node follow each other."""
        while self._spares and len(self._workers) < count:
            # Another run may take the last spare first, and a spare may have died.
            with contextlib.suppress(IndexError, ray.exceptions.RayError):
                spare = self._spares.pop()
                ray.get(spare.actor.leave.remote())
                self._workers.append(spare)
        if len(self._workers) < count:
            self._ask_for([{}] * (count - len(self._workers) - len(self._starting)))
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
        self._queue = TaskQueue([each.actor for each in self._workers], self._monitor)
        nodes = every_node(range(count))
        self._wait([self._workers[n].actor.join.remote(n, self._branches(b)) for n, b in nodes])
        return [each.node for each in self._workers]

    def invite(self) -> None:
        """Ask for workers on new nodes only, so that no core is taken that another run frees."""
        self._is_inviting = self._spares is None
        if self._is_inviting:
            most = min(max(_FEWEST_INVITED, len(self._workers)), _MOST_INVITED)
            count = min(self._wanted - len(self._workers), most) - len(self._starting)
            self._ask_for([{NODE_ID: f"!in({','.join(self._grants)})"}] * count)

    def has_grown(self) -> bool:
        with contextlib.suppress(WorkerLostError):
            self._admit_started(0)
        if self._is_inviting:
            self.invite()
        new = [each.node for each in self._workers[self._in_use :]]
        return len(new) >= _WORTH_A_NEW_START * self._in_use and not shortfall(new, FOR_TILES)

    def call(
        self, commands: Sequence[Command], cancellable: bool
    ) -> tuple[dict[int, Parcel], dict[int, Any]]:
        """Send commands through the actor tree. Return answers by actor, and sums by problem."""
        replies = self._wait(self._root.pass_on(commands), cancellable)
        return self._root.merged(replies, range(self._in_use))[:2]

    def share(self, tasks: dict[int, Parcel], seconds: float) -> dict[int, Parcel]:
        """Queue numbered tasks for the next idle workers, as `TaskQueue.work` does."""
        return self._queue.work(tasks, seconds)

    def set_driver(self, make_driver: Parcel) -> None:
        """Store `make_driver(pool)`, a function that runs solver rounds without the client."""
        self._driver = unpack([part.copy() for part in make_driver])(self)  # Ray's are read-only

    def run_rounds(self, arguments: Parcel) -> Parcel:
        """Call the function that `set_driver` has kept."""
        return pack(self._driver(*unpack(arguments)))

    def close(self) -> None:
        if self._spares is not None and self._queue.is_idle and not self._busy:
            for worker in self._workers:
                worker.actor.leave.remote()
            self._spares += self._workers
            self._workers = []
        self._root, self._queue = TreeNode(()), TaskQueue((), self._monitor)
        if ray.is_initialized():
            self._kill_all_but(0)

    @functools.cached_property
    def _class_and_sources(self) -> tuple[Any, Any]:
        """The actors' class, and the one copy of our sources that they all read."""
        cores = int(self._spares is None)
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
        places = [
            {NODE_ID: node} for n in range(max(most.values())) for node in most if n < most[node]
        ]
        self._ask_for(places[:count])

    def _most_workers(self, node: str) -> int:
        grant = self._grants[node]
        return (
            grant._replace(usable_cores=grant.cores).workers
            if self._takes_every_core
            else grant.workers
        )

    def _learn_grants(self) -> None:
        new = {
            node: own
            for node, own in live_nodes().items()
            if own.get("CPU") and node not in self._grants
        }
        self._grants |= ask_for_grants(new)

    def _admit_stragglers(self) -> None:
        """Wait for starting actors for as long as some come. The others have found no core."""
        deadline = time.monotonic() + _STRAGGLER_SECONDS
        while self._starting and time.monotonic() < deadline:
            self._monitor.check()
            if self._admit_started(POLL_SECONDS):
                deadline = time.monotonic() + _STRAGGLER_SECONDS

    def _admit_started(self, seconds: float) -> bool:
        """Wait up to `seconds` for starting actors, add the ready ones, and say if any were."""
        calls = list(self._starting)
        done = ray.wait(calls, num_returns=len(calls), timeout=seconds)[0] if calls else []
        for call in done:
            worker = Worker(self._starting.pop(call), answer_to(call))
            if self._spares is not None or self._has_room_on(worker.node["id"]):
                self._workers.append(worker)
            else:
                ray.kill(worker.actor)
        return bool(done)

    def _has_room_on(self, node: str) -> bool:
        if node not in self._grants:
            self._learn_grants()
        there = sum(each.node["id"] == node for each in self._workers)
        return node in self._grants and there < self._most_workers(node)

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
        seconds = _FAR_POLL_SECONDS if self._is_far else POLL_SECONDS
        while pending:
            if cancellable:
                self._monitor.check()
            done, pending = ray.wait(pending, num_returns=len(pending), timeout=seconds)
            answers |= {call: answer_to(call) for call in done}
        self._busy = was_busy
        return [answers[call] for call in calls]

    def _check_start(self, waited: float, count: int) -> None:
        if waited > _START_SECONDS:  # as when another run has taken the cores first
            raise WorkerLostError(f"Not every Ray worker started within {_START_SECONDS} seconds.")
        slow = self._spares is None and waited > _RELEASE_SECONDS
        if slow and ray.cluster_resources().get("CPU", 0) < count:
            raise WorkerLostError("A node left the Ray cluster while workers were starting.")
