"""Access to a Ray worker pool or job registry: in this process, or by pipe to a driver process."""

import atexit
import contextlib
import io
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any, NamedTuple, cast

from napari_ddm.backends.base import POLL_SECONDS, WorkerLostError
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray import parcels
from napari_ddm.backends.ray.address import (
    Address,
    ClusterError,
    joining_environment,
    private_environment,
)
from napari_ddm.backends.ray.director import DirectorService
from napari_ddm.backends.ray.job_board import JobBoard
from napari_ddm.backends.ray.pool import Pool
from napari_ddm.backends.ray.ray_api import is_connected
from napari_ddm.backends.ray.service import LocalService, Served, Service, ServiceCall

CONNECT_SECONDS = 200  # a failed attempt over ray:// alone takes some 40
_EXIT_SECONDS = 10
_numbers = itertools.count()


def reach(kind: type[Served], monitor: RunMonitor, address: Address | None) -> Service[Served]:
    """Open a pool or job board on the cluster at `address`, else the user's or a private one."""
    if address:
        address.probe()
    elif is_connected():
        return connected_service(kind, monitor)
    return LinkedService(kind, monitor, address)


def connected_service(
    kind: type, monitor: RunMonitor, spares: list[Any] | None = None
) -> Service[Any]:
    """A new pool or job board, in a process that is connected to Ray. See `Pool` for `spares`."""
    from ray.util.client import ray as client

    if kind is JobBoard:
        return LocalService(JobBoard())
    if client.is_connected():
        with contextlib.ExitStack() as unless_fit:
            director = unless_fit.enter_context(contextlib.closing(DirectorService(monitor)))
            if director.is_fit():
                unless_fit.pop_all()
                return director
    return LocalService(Pool(monitor, spares))


class ServiceName(NamedTuple):
    """The key of a pool or a job board in a driver process, which makes it at its first call."""

    kind: type
    number: int


class Link:
    """A handle on a Ray driver subprocess, which joins `address` or starts a private cluster."""

    def __init__(self, address: Address | None) -> None:
        self._folder = None
        if address:
            arguments, environment = [str(address)], joining_environment(address)
        else:
            # Ray puts sockets here, and their paths may have only some 100 characters.
            short = "/tmp" if len(tempfile.gettempdir()) > 16 and os.name == "posix" else None
            self._folder = Path(tempfile.mkdtemp(prefix="ddm-", dir=short))
            arguments, environment = ["local", str(self._folder)], private_environment(self._folder)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the process)
        self._process = subprocess.Popen(
            [sys.executable, "-m", "napari_ddm.backends.ray.ray_process", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment,
            pipesize=2**20,
            # Ctrl-C ends a run, not the cluster. Each of these is ignored on the other system.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._owner = os.getpid()
        self._waiting: dict[int, Future[Any]] = {}
        self._writing = threading.Lock()
        self._log_tail = ""
        self._reader = threading.Thread(target=self._read, name="ray-driver-link", daemon=True)
        self._reader.start()
        atexit.register(self._end)

    @property
    def alive(self) -> bool:
        return self._reader.is_alive()

    def send(self, service: ServiceName, call: ServiceCall | None) -> Future[Any]:
        """Send a call to one of the driver's services, or None to close that service."""
        number = next(_numbers)
        self._waiting[number] = reply = Future[Any]()
        self._write((number, service, call))
        return reply

    def lost(self) -> WorkerLostError:
        return WorkerLostError(
            f"The connection to Ray ended unexpectedly. {self._log_tail}".strip()
        )

    def close(self) -> None:
        """Ask the driver process to exit, which also shuts down a private cluster."""
        self._write(None)

    def _write(self, message: object) -> None:
        assert self._process.stdin
        with self._writing, contextlib.suppress(OSError, ValueError):  # callers check `alive`
            try:
                parcels.write(self._process.stdin, message)
            except KeyboardInterrupt:
                self._process.stdin.close()  # after half a message, nothing more can be sent
                self._reader.join(_EXIT_SECONDS)
                raise

    def _read(self) -> None:
        with self._process, self._log:
            with contextlib.suppress(EOFError):
                while True:
                    self._resolve(*parcels.read(cast(io.BufferedReader, self._process.stdout)))
            self._log.seek(0)
            self._log_tail = self._log.read()[-500:].decode(errors="replace")
            with contextlib.suppress(OSError):
                assert self._process.stdin
                self._process.stdin.close()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        atexit.unregister(self._end)

    def _resolve(self, number: int, failed: bool, value: Any) -> None:
        reply = self._waiting.pop(number)
        if failed:
            reply.set_exception(value)
        else:
            reply.set_result(value)

    def _end(self) -> None:
        if os.getpid() == self._owner:
            self.close()
            self._reader.join(_EXIT_SECONDS)
            self._process.kill()


_private: Link | None = None
_private_lock = threading.Lock()


def private_link() -> Link:
    """The link to the private cluster, started on first use and kept until this process ends."""
    global _private
    with _private_lock:
        if _private is None or not _private.alive:
            _private = Link(None)
        return _private


def _discard(link: Link) -> None:
    global _private
    with _private_lock:
        if _private is link:
            _private = None
    link.close()


class LinkedService(Service[Served]):
    """A proxy for a `Service` in a driver subprocess. On a joined cluster it has its own driver."""

    def __init__(self, kind: type[Served], monitor: RunMonitor, address: Address | None) -> None:
        self._monitor, self._address = monitor, address
        self._link = Link(address) if address else private_link()
        self._name, self._has_answered = ServiceName(kind, next(_numbers)), False

    def carry_out(self, call: ServiceCall) -> Any:
        reply = self._link.send(self._name, call)
        start = time.monotonic()
        try:
            while True:
                if call.cancellable:
                    self._monitor.check()
                if wait([reply], POLL_SECONDS).done:
                    answer, self._has_answered = reply.result(), True
                    return answer
                if not self._link.alive:
                    raise self._link.lost()
                if call.limit and time.monotonic() - start > call.limit:
                    raise ClusterError(f"Ray did not answer within {call.limit:g} seconds.")
        except ClusterError:
            if not self._has_answered:
                _discard(self._link)  # so that the next run tries afresh
            raise

    def close(self) -> None:
        self._link.send(self._name, None)
        if self._address:
            self._link.close()
