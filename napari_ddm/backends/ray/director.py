"""A worker pool hosted on the cluster's head, and a remote client's proxy for it."""

import contextlib
from typing import Any

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.actor import ON_THE_HEAD, actor_classes, sources
from napari_ddm.backends.ray.libraries import FOR_TILES, shortfall
from napari_ddm.backends.ray.parcels import Parcel, pack, unpack
from napari_ddm.backends.ray.pool import Pool
from napari_ddm.backends.ray.ray_api import answer_to, portable, ray
from napari_ddm.backends.ray.service import LocalService, Service, ServiceCall

_POLL_SECONDS = 1  # each look crosses the network


class Director:
    """A worker pool that is hosted on the cluster's head, and takes serialised calls."""

    def __init__(self) -> None:
        self._pool = LocalService(Pool(RunMonitor(), is_far=True))

    def handle(self, call: Parcel) -> Parcel:
        """Carry out a packed `ServiceCall`. Pack whether it failed, and its answer or error."""
        try:
            return pack((False, self._pool.carry_out(unpack(call))))
        except Exception as error:
            return pack((True, portable(error)))


class DirectorService(Service[Pool]):
    """A proxy, over ray://, for the worker pool on the cluster's head: one round trip per call."""

    def __init__(self, monitor: RunMonitor) -> None:
        self._monitor = monitor
        self._actor = ray.remote(**ON_THE_HEAD)(actor_classes()[1]).remote()

    def is_fit(self) -> bool:
        """Whether the cluster's head has our libraries. Call this before any other method."""
        return not shortfall([self._wait(self._actor.prepare.remote(sources()))], FOR_TILES)

    def carry_out(self, call: ServiceCall) -> Any:
        failed, value = unpack(self._wait(self._actor.handle.remote(pack(call)), call.cancellable))
        if failed:
            raise value
        return value

    def close(self) -> None:
        if ray.is_initialized():
            ray.kill(self._actor)  # its workers go with it

    def _wait(self, call: Any, cancellable: bool = True) -> Any:
        while True:
            if cancellable:
                self._monitor.check()
            with contextlib.suppress(TimeoutError):
                return answer_to(call, _POLL_SECONDS)
