"""The client that submits, follows and cancels the jobs of a cluster."""

import pickle
import secrets
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from napari_ddm import __version__
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import cluster_address
from napari_ddm.backends.ray.connection import CONNECT_SECONDS, reach
from napari_ddm.backends.ray.job_board import JobBoard
from napari_ddm.backends.ray.job_record import JobMonitor, JobRecord
from napari_ddm.backends.ray.ray_api import is_connected
from napari_ddm.backends.ray.service import Answer, Arguments, Service

_ANSWER_SECONDS, _POLL_SECONDS = 20, 0.3
_LONGEST_OUTAGE, _RETRY_SECONDS = 900, 3


def new_job_id() -> str:
    return secrets.token_hex(4)


class JobClient:
    """A client of a cluster's job board. It connects on first use, and anew after a failure."""

    def __init__(self, backend: object, monitor: RunMonitor) -> None:
        self._address = None if backend == "threads" else cluster_address(backend)
        if not (self._address or (backend == "ray" and is_connected())):
            raise ValueError(
                "A job needs a cluster that outlives this program. Give its address as the "
                f"backend, such as 'ray://head:10001', in place of {backend!r}."
            )
        self._monitor, self._boards = monitor, list[Service[JobBoard]]()
        self._has_answered = False
        weakref.finalize(self, _close_all, self._boards)

    def close(self) -> None:
        _close_all(self._boards)

    def submit(self, title: str, output: str, work: Callable[[JobMonitor], Any]) -> str:
        """Submit a job. Return its id once it has checked its files and options, or has ended."""
        self.start(job := new_job_id(), title, output, work)
        any(now.is_checked for now in self.follow(job))
        return job

    def start(self, job: str, title: str, output: str, work: Callable[[JobMonitor], Any]) -> None:
        """Hand a job to the cluster under a new id, and do not wait for its checks."""
        record = JobRecord(job, title, time.time(), output=output, version=__version__)
        self._ask(JobBoard.start, record, pickle.dumps(work), limit=CONNECT_SECONDS)

    def records(self) -> list[JobRecord]:
        return self._ask(JobBoard.records, limit=CONNECT_SECONDS)

    def record(self, job: str) -> JobRecord:
        if (record := self._ask(JobBoard.record, job)) is None:
            raise ValueError(f"The cluster has no job {job!r}. `napari-ddm jobs` lists its jobs.")
        return record

    def follow(self, job: str, *, watching: bool = False) -> Iterator[JobRecord]:
        """Yield a job's record until it ends, through short outages. `watching` wants previews."""
        heard = time.monotonic()
        while True:
            try:
                if watching:
                    self._ask(JobBoard.signal, "watch", job)
                record = self.record(job)
            except ConnectionError as error:
                if not self._has_answered:
                    raise
                if time.monotonic() > heard + _LONGEST_OUTAGE:
                    raise ConnectionError(f"{error} The job {job} may be going on.") from None
                self._monitor.warn("The cluster does not answer. The job does not need us.")
                self._pause(_RETRY_SECONDS)
                continue
            yield record
            if record.has_ended:
                return
            heard = time.monotonic()
            self._pause(_POLL_SECONDS)

    def preview(self, job: str) -> Any:
        """The job's latest preview, or None if it has none that this version can read."""
        try:
            if not self.record(job).version:
                return None
            found = self._ask(JobBoard.get, "preview", job)
        except ConnectionError:  # `follow` deals with that
            return None
        return pickle.loads(found) if found else None

    def outcome(self, job: str) -> Any:
        """Return what an ended job's work returned, or raise what it raised."""
        if (record := self.record(job)).status == "cancelled":
            raise RuntimeError(f"The job {job} was cancelled. Submit it again to resume it.")
        if not record.version:
            raise ValueError(
                f"The job {job} was submitted by napari-ddm 0.1.0, whose outcome only that version "
                f"reads. It is {record.status}, and its output is {record.output!r}. {record.error}"
            )
        found = self._ask(JobBoard.get, "outcome", job, limit=CONNECT_SECONDS)
        outcome = pickle.loads(found) if found else ConnectionError(record.error)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def cancel(self, job: str) -> None:
        self.record(job)
        self._ask(JobBoard.signal, "cancel", job)

    def _ask(
        self,
        method: Callable[[JobBoard, *Arguments], Answer],
        *arguments: *Arguments,
        limit: float = _ANSWER_SECONDS,
    ) -> Answer:
        if not self._boards:
            self._boards.append(reach(JobBoard, self._monitor, self._address))
            limit = CONNECT_SECONDS
        try:
            answer = self._boards[0].ask(method, *arguments, limit=limit)
        except ConnectionError:
            _close_all(self._boards)
            raise
        self._has_answered = True
        return answer

    def _pause(self, seconds: float) -> None:
        self._monitor.wait(seconds)
        self._monitor.check()


def _close_all(boards: list[Service[JobBoard]]) -> None:
    while boards:
        boards.pop().close()
