"""The child process that is connected to Ray. It offers services over its standard streams.

Arguments: an address, or `local` and the private cluster's folder. A request is
(number, service, call), and its reply is (number, failed, value).
"""

import contextlib
import logging
import os
import random
import shutil
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import psutil

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray import parcels
from napari_ddm.backends.ray.address import ClusterError
from napari_ddm.backends.ray.connection import ServiceName, connected_service
from napari_ddm.backends.ray.ray_api import portable
from napari_ddm.backends.ray.service import Service, ServiceCall

_GOODBYE_SECONDS = 3
# More attempts outlast more mishaps, and report a broken server later.
_CONNECT_ATTEMPTS, _LONGEST_PAUSE = 4, 5.0
_TRANSIENT_ERRORS = ("Starting Ray client server failed", "ZombieProcess")


class RayProcess:
    """The Ray driver subprocess: its connection, and a queue of requests for each service."""

    def __init__(self, address: str, folder: str | None = None) -> None:
        self._address, self._folder = address, folder
        # Ray and its children print; give them other streams than those that carry messages.
        self._requests, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._writing = threading.Lock()
        self._connect_finished = threading.Event()
        self._failure: Exception | None = None
        self._spares: list[Any] | None = [] if folder else None
        self._queues: dict[Any, tuple[RunMonitor, ThreadPoolExecutor]] = {}
        self._services: dict[ServiceName, Service[Any]] = {}

    def serve(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        threading.Thread(target=self._leave_with_parent, daemon=True).start()
        try:
            self._connect()
        except Exception as error:
            self._failure = ClusterError(self._explain(error))
        self._connect_finished.set()
        threading.Event().wait()  # Ray's processes die with the thread that started them

    def _connect(self) -> None:
        import ray

        options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
        if self._folder:
            options |= {"include_dashboard": False, "_temp_dir": self._folder}
        for attempts_left in reversed(range(_CONNECT_ATTEMPTS)):
            try:
                ray.init(self._address, **options)
                return
            except Exception as error:
                if not attempts_left or not _is_transient(error):
                    raise
                ray.shutdown()
                time.sleep(random.uniform(0, _LONGEST_PAUSE))  # out of step with any other client

    def _explain(self, error: Exception) -> str:
        if self._folder:
            return f"The private Ray cluster did not start: {error}"
        hint = ""
        if _is_transient(error):
            return (
                f"The Ray cluster at {self._address} let us in, but {_CONNECT_ATTEMPTS} times over "
                "could not start its process for this client. Try again; the file "
                "ray_client_server.err among the head's logs says why."
            )
        if "token" in str(error).lower():
            hint = (
                " The token is missing or wrong. Type it in the widget, or set RAY_AUTH_MODE=token"
                " and RAY_AUTH_TOKEN."
            )
        elif "://" not in self._address and "version" not in str(error).lower():
            hint = " host:port works only on one of the cluster's nodes; use ray:// from elsewhere."
        return f"Could not join the Ray cluster at {self._address}.{hint}\n{error}"

    def _listen(self) -> None:
        with contextlib.suppress(EOFError):
            while request := parcels.read(self._requests):
                _, name, call = request
                if name not in self._queues:
                    self._queues[name] = RunMonitor(), ThreadPoolExecutor(1)
                monitor, queue = self._queues[name]
                if call is None:
                    monitor.cancel()
                    del self._queues[name]
                queue.submit(self._answer, monitor, *request)
        self._leave()

    def _answer(
        self, monitor: RunMonitor, number: int, name: ServiceName, call: ServiceCall | None
    ) -> None:
        self._connect_finished.wait()
        try:
            reply = (number, False, self._carry_out(monitor, name, call))
        except Exception as error:
            reply = (number, True, portable(error))
        with self._writing, contextlib.suppress(OSError):
            parcels.write(self._replies, reply)

    def _carry_out(self, monitor: RunMonitor, name: ServiceName, call: ServiceCall | None) -> Any:
        if self._failure:
            raise self._failure
        if call is None:
            return self._services.pop(name).close() if name in self._services else None
        if name not in self._services:
            self._services[name] = connected_service(name.kind, monitor, self._spares)
        return self._services[name].carry_out(call)

    def _leave_with_parent(self) -> None:
        # The pipe's end is not enough: a fork of the parent may be holding it open.
        parent = psutil.Process().parent()
        with contextlib.suppress(psutil.Error):
            while parent and parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        self._leave()

    def _leave(self) -> NoReturn:
        if not self._folder and self._connect_finished.is_set() and not self._failure:
            goodbye = threading.Thread(target=self._disconnect, daemon=True)
            goodbye.start()
            goodbye.join(_GOODBYE_SECONDS)
        children = psutil.Process().children(recursive=True)
        for child in children:
            with contextlib.suppress(psutil.Error):
                child.kill()
        psutil.wait_procs(children, timeout=0.2)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        os._exit(0)

    def _disconnect(self) -> None:
        import ray

        for service in list(self._services.values()):
            service.close()
        ray.shutdown()


def _is_transient(error: Exception) -> bool:
    """Whether an error means that a ray:// server failed to start its per-client process.

    That process may die, or get the port of another server's on the same host, which refuses its
    token. Our own token is right, as it was checked on connecting, before the session started.
    """
    steps = {frame.name for frame in traceback.extract_tb(error.__traceback__)}
    mixed_up = "token" in str(error).lower() and bool(steps & {"_server_init", "connection_info"})
    return mixed_up or any(words in str(error) for words in _TRANSIENT_ERRORS)


if __name__ == "__main__":
    RayProcess(*sys.argv[1:]).serve()
