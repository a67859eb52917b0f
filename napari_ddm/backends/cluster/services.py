"""The objects that need Ray's connection, a pool or the job board, wherever that connection is."""

import contextlib
import sys
from typing import Any, Literal, Protocol, TypeAlias

from napari_ddm.backends.cluster.address import Address, ClusterError
from napari_ddm.backends.cluster.link import LinkedService
from napari_ddm.backends.monitor import RunMonitor

Kind: TypeAlias = Literal["pool", "board"]


class Service(Protocol):
    """Such an object, whose methods are called by name."""

    def ask(self, method: str, *arguments: Any, cancellable: bool = True, limit: float = 0) -> Any:
        """A `limit` is in seconds."""

    def close(self) -> None: ...


class LocalService:
    """One in this process."""

    def __init__(self, served: Any) -> None:
        self._served = served

    def ask(self, method: str, *arguments: Any, cancellable: bool = True, limit: float = 0) -> Any:
        return getattr(self._served, method)(*arguments)

    def close(self) -> None:
        self._served.close()


def is_connected() -> bool:
    """Whether this process has Ray's connection: the user's own, or that of an actor."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def reach(kind: Kind, monitor: RunMonitor, address: Address | None) -> Service:
    if address:
        address.probe()
    elif is_connected():
        return LocalService(make(kind, monitor))
    return LinkedService(kind, monitor, address)


def make(kind: Kind, monitor: RunMonitor, spares: list[Any] | None = None) -> Any:
    from ray.util.client import ray as client

    from napari_ddm.backends.cluster.director import FarPool
    from napari_ddm.backends.cluster.job_board import JobBoard
    from napari_ddm.backends.cluster.pool import Pool

    if kind == "board":
        return JobBoard()
    if client.is_connected():
        with contextlib.ExitStack() as unless_fit:
            far = unless_fit.enter_context(contextlib.closing(FarPool(monitor)))
            if far.is_fit():
                unless_fit.pop_all()
                return far
    return Pool(monitor, spares)


def portable(error: Exception) -> Exception:
    """Another library's exception would make the receiver import that to read it."""
    is_known = type(error).__module__.partition(".")[0] in ("builtins", "napari_ddm")
    return error if is_known else ClusterError(f"Ray failed: {error!r}")
