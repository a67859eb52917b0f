"""The job board, in Ray's key-value store: clients leave work there, and a job's actor does it."""

import contextlib
import importlib
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from napari_ddm.backends.monitor import CancelledError
from napari_ddm.backends.ray.actor import NAMESPACE, ON_THE_HEAD, actor_classes, sources
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.job_record import JobMonitor, JobRecord
from napari_ddm.backends.ray.libraries import FOR_WHOLE_RUNS, NodeReport, shortfall
from napari_ddm.backends.ray.ray_api import answer_to, portable, ray

_WHILE_RUNNING = "sources", "work", "cancel", "watch", "preview"
_RESTARTS, _ENDED_JOBS_KEPT = 3, 100
_SUBMITTING_SECONDS = 600  # between a job's record and its actor
_LOST = "Its director was lost for good. Submit it again, and it resumes from its checkpoint."
_BEAT_SECONDS = 0.5
_RESTARTED = "The job's director was lost, and has been started anew. The run resumes."


class JobBoard:
    """The registry of a cluster's jobs, in Ray's key-value store under keys such as "record/ID"."""

    def start(self, record: JobRecord, work: bytes) -> None:
        ended = [each for each in self.records() if each.has_ended]
        for old in ended[:-_ENDED_JOBS_KEPT]:
            self._remove(old.id, "record", "outcome")
        for name, value in {"record": bytes(record), "sources": sources(), "work": work}.items():
            self.put(name, record.id, value)
        options = {"name": record.id, "namespace": NAMESPACE, "lifetime": "detached"}
        kind = ray.remote(max_restarts=_RESTARTS, **ON_THE_HEAD)(actor_classes()[2])
        actor = kind.options(**options).remote(record.id)
        try:
            why = shortfall([answer_to(actor.node.remote())], FOR_WHOLE_RUNS)
        except ConnectionError:  # it has ended already, and its record says how
            return
        if why:
            ray.kill(actor)
            self._remove(record.id, "record", "outcome", *_WHILE_RUNNING)
            raise ClusterError(why)

    def records(self) -> list[JobRecord]:
        """The records of all jobs, the oldest first."""
        keys = _store()._internal_kv_list("record/", namespace=NAMESPACE)
        found = (self.record(key.decode().partition("/")[2]) for key in keys)
        return sorted(filter(None, found), key=lambda each: each.submitted)

    def record(self, job: str) -> JobRecord | None:
        if (record := self._stored_record(job)) is None or record.has_ended:
            return record
        is_young = not record.starts and time.time() < record.submitted + _SUBMITTING_SECONDS
        if is_young or _is_alive(job):
            return record
        if (record := self._stored_record(job)) and not record.has_ended:  # nor just now
            record.status, record.error = "failed", _LOST
            self._remove(job, "outcome")
            self.end(record)
        return record

    def end(self, record: JobRecord) -> None:
        self._remove(record.id, *_WHILE_RUNNING)
        self.put("record", record.id, bytes(record))

    def get(self, name: str, job: str) -> bytes | None:
        found: bytes | None = _store()._internal_kv_get(f"{name}/{job}", namespace=NAMESPACE)
        return found

    def put(self, name: str, job: str, value: bytes) -> None:
        _store()._internal_kv_put(f"{name}/{job}", value, namespace=NAMESPACE)

    def signal(self, name: str, job: str) -> None:
        """Set a flag, such as "cancel", for a job that is running."""
        self.put(name, job, b"1")
        if (record := self._stored_record(job)) is None or record.has_ended:
            self._remove(job, name)

    def take(self, name: str, job: str) -> bool:
        return bool(_store()._internal_kv_del(f"{name}/{job}", namespace=NAMESPACE))

    def close(self) -> None:
        """Do nothing: unlike a pool, the board holds no actors."""

    def _stored_record(self, job: str) -> JobRecord | None:
        return JobRecord.parse(text) if (text := self.get("record", job)) else None

    def _remove(self, job: str, *names: str) -> None:
        for name in names:
            self.take(name, job)


def _is_alive(job: str) -> bool:
    try:
        ray.get_actor(job, namespace=NAMESPACE)
    except ValueError:
        return False
    return True


def _store() -> Any:
    """Ray's key-value store. It is a private part of Ray, hence the upper bound on its version."""
    return importlib.import_module("ray.experimental.internal_kv")


def carry_out(job: str, node: NodeReport) -> None:
    """Run a job's work, leave its outcome on the job board, and end this actor."""
    board = JobBoard()
    try:
        if (record := board.record(job)) and not record.has_ended:
            _run_job(board, JobMonitor(record), node)
    finally:
        ray.kill(ray.get_actor(job, namespace=NAMESPACE))


def _run_job(board: JobBoard, monitor: JobMonitor, node: NodeReport) -> None:
    record, ended = monitor.record, threading.Event()
    if record.starts:
        monitor.warn(_RESTARTED)
    record.starts += 1
    board.put("record", record.id, bytes(record))
    monitor.keep = lambda outcome: board.put("outcome", record.id, pickle.dumps(outcome))
    monitor.kept = lambda: (found := board.get("outcome", record.id)) and pickle.loads(found)
    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = lambda message, *_, **__: monitor.warn(str(message))
    messenger = threading.Thread(target=_sync_with_board, args=(board, monitor, ended))
    messenger.start()
    try:
        if why := shortfall([node], FOR_WHOLE_RUNS):
            raise ClusterError(why)
        work: Callable[[JobMonitor], Any] = pickle.loads(board.get("work", record.id) or b"")
        outcome = work(monitor)
    except Exception as error:
        outcome = portable(error)
    ended.set()
    messenger.join()
    monitor.keep(outcome)
    if isinstance(outcome, CancelledError):
        record.status = "cancelled"
    elif isinstance(outcome, Exception):
        record.status, record.error = "failed", str(outcome) or repr(outcome)
    else:
        record.status = "done"
    board.end(record)


def _sync_with_board(board: JobBoard, monitor: JobMonitor, ended: threading.Event) -> None:
    record = monitor.record
    while True:
        with contextlib.suppress(Exception):  # or one mishap would leave the job deaf for good
            if board.get("cancel", record.id):
                monitor.cancel()
            if board.take("watch", record.id):
                monitor.last_watched = time.monotonic()
            board.put("record", record.id, bytes(record))
            if monitor.is_watched and (preview := monitor.preview()) is not None:
                board.put("preview", record.id, pickle.dumps(preview))
                record.previews += 1
        if ended.wait(_BEAT_SECONDS):
            return
