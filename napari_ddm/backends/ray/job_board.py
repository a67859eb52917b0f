"""The job board: Ray's key-value store, where jobs and their clients leave word for each other."""

import importlib
import time
from typing import Any

from napari_ddm.backends.ray.actor import NAMESPACE, ON_THE_HEAD, actor_classes, sources
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.backends.ray.libraries import FOR_WHOLE_RUNS, shortfall
from napari_ddm.backends.ray.ray_api import answer_to, ray

_WHILE_RUNNING = "sources", "work", "cancel", "watch", "preview"
_RESTARTS, _ENDED_JOBS_KEPT = 3, 100
_SUBMITTING_SECONDS = 600  # between a job's record and its actor
_LOST = "Its director was lost for good. Submit it again, and it resumes from its checkpoint."


class JobBoard:
    """The entries of a cluster's jobs in Ray's key-value store, such as "record/ID"."""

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
