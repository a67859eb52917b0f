"""The actors of one run, in the process that directs them."""

import contextlib
from collections.abc import Sequence
from typing import Any

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.grants import WORKER_BYTES, live_nodes
from napari_ddm.backends.ray.libraries import FOR_TILES, NodeReport, shortfall
from napari_ddm.backends.ray.parcels import Command, Parcel, pack, unpack
from napari_ddm.backends.ray.ray_api import answer_to, ray
from napari_ddm.backends.ray.recruiting import Recruiter, Worker
from napari_ddm.backends.ray.task_queue import TaskQueue
from napari_ddm.backends.ray.worker import TreeNode, every_node, spans_under
from napari_ddm.machine import free_local_memory, usable_cores

_FAR_POLL_SECONDS = 1  # a director is cancelled by being killed, and need look only for losses
_WORTH_A_NEW_START = 0.25  # more workers, as a share of those that there are


class Pool:
    """The Ray worker actors of one run, and the calls that are made on them.

    `spares` is given on the private cluster, whose actors are reused.
    """

    def __init__(
        self, monitor: RunMonitor, spares: list[Worker] | None = None, *, is_far: bool = False
    ) -> None:
        self._monitor, self._spares, self._is_far = monitor, spares, is_far
        self._recruiter = Recruiter(monitor, is_private=spares is not None)
        self._in_use = 0  # of the workers, from the first on
        self._root, self._queue = TreeNode(()), TaskQueue((), monitor)
        self._busy = self._is_inviting = False

    @property
    def _workers(self) -> list[Worker]:
        return self._recruiter.workers

    def is_far(self) -> bool:
        """Whether this pool runs on the cluster's head, for a client across a network."""
        return self._is_far

    def capacity(self, workers: int | None, useful: int) -> int:
        """Return how many workers there can be. While that is 0, the caller asks again."""
        if self._spares is not None:
            return workers or usable_cores()
        self._recruiter.gather(workers, useful)
        return len(self._workers)

    def is_starting(self) -> bool:
        return self._recruiter.is_starting

    def resources(self) -> tuple[int, int, int]:
        """Count the cluster's live nodes, its cores and its bytes of memory."""
        nodes = live_nodes().values()
        cores, memory = (int(sum(node.get(key, 0) for node in nodes)) for key in ("CPU", "memory"))
        return len(nodes), cores, memory

    def free_cores(self) -> int:
        return usable_cores() if self._spares is not None else self._recruiter.free_cores(1)

    def memory(self, workers: int, budget: int | None) -> int:
        """Bytes for all workers. Shares are equal, so the node with the least for each decides."""
        if self._spares is None:
            return workers * self._recruiter.least_share(budget)
        free = free_local_memory() - max(workers - len(self._spares), 0) * WORKER_BYTES
        return max(min(free, budget or free), 0)

    def ran_out_of_memory(self) -> bool:
        return self._recruiter.ran_out_of_memory()

    def start(self, count: int) -> list[NodeReport]:
        """Start `count` actors and return each one's node. Actors of a node follow each other."""
        while self._spares and len(self._workers) < count:
            # Another run may take the last spare first, and a spare may have died.
            with contextlib.suppress(IndexError, ray.exceptions.RayError):
                spare = self._spares.pop()
                ray.get(spare.actor.leave.remote())
                self._workers.append(spare)
        self._busy = True
        self._recruiter.keep(count)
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
        """Keep asking for the workers that the run could still use."""
        self._is_inviting = self._spares is None
        if self._is_inviting:
            self._recruiter.invite()

    def has_grown(self) -> bool:
        with contextlib.suppress(WorkerLostError):
            self._recruiter.admit_started(0)
        if self._is_inviting:
            self._recruiter.invite()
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
            self._workers.clear()
        self._root, self._queue = TreeNode(()), TaskQueue((), self._monitor)
        if ray.is_initialized():
            self._recruiter.keep(0)

    def _branches(self, spans: list[range]) -> list[tuple[range, Any]]:
        return [(span, self._workers[span.start].actor) for span in spans]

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
