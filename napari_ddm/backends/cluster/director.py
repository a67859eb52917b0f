"""The director: a pool on the cluster's head, and the far client's handle on it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import ray

from napari_ddm.backends.cluster.actor import ON_THE_HEAD, actor_classes, sources
from napari_ddm.backends.cluster.backend import RayBackend
from napari_ddm.backends.cluster.libraries import FOR_TILES, shortfall
from napari_ddm.backends.cluster.parcels import Command, Parcel, pack, unpack
from napari_ddm.backends.cluster.pool import Pool
from napari_ddm.backends.cluster.services import LocalService, portable
from napari_ddm.backends.cluster.tree import answer_to
from napari_ddm.backends.monitor import RunMonitor

_POLL_SECONDS = 1  # each look crosses the network


class Director(Pool):
    """A pool that also keeps a helper, which directs its workers without the client."""

    def __init__(self) -> None:
        super().__init__(RunMonitor())

    def handle(self, method: str, arguments: Sequence[Any]) -> Parcel:
        try:
            return pack((False, getattr(self, method)(*arguments)))
        except Exception as error:
            return pack((True, portable(error)))

    def keep(self, parcel: Parcel) -> None:
        helper, owners = unpack([part.copy() for part in parcel])  # Ray's arrays are read-only
        backend = RayBackend(self._monitor, None)
        backend.take_over(LocalService(self), owners)
        self._helper = functools.partial(helper, backend)

    def help(self, parcel: Parcel) -> Parcel:
        return pack(self._helper(*unpack(parcel)))


class FarPool:
    """A `Director`, from the other end of ray://. Each call takes one trip there and back."""

    def __init__(self, monitor: RunMonitor) -> None:
        self._monitor = monitor
        self._actor = ray.remote(**ON_THE_HEAD)(actor_classes()[1]).remote()

    def is_fit(self) -> bool:
        """Whether the head has our libraries. Ask this first."""
        return not shortfall([self._wait(self._actor.prepare.remote(sources()))], FOR_TILES)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return functools.partial(self._ask, method)

    def is_far(self) -> bool:
        return True

    def call(self, commands: Sequence[Command], cancellable: bool) -> Any:
        return self._ask("call", commands, cancellable, cancellable=cancellable)

    def close(self) -> None:
        if ray.is_initialized():
            ray.kill(self._actor)  # its workers go with it

    def _ask(self, method: str, *arguments: Any, cancellable: bool = True) -> Any:
        failed, value = unpack(
            self._wait(self._actor.handle.remote(method, arguments), cancellable)
        )
        if failed:
            raise value
        return value

    def _wait(self, call: Any, cancellable: bool = True) -> Any:
        while True:
            if cancellable:
                self._monitor.check()
            with contextlib.suppress(TimeoutError):
                return answer_to(call, _POLL_SECONDS)
