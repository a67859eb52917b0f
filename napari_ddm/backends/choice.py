"""The choice of a backend from the `backend` option."""

import functools
import importlib.util
from collections.abc import Callable

from napari_ddm.backends.base import Backend
from napari_ddm.backends.cluster.address import Address
from napari_ddm.backends.cluster.backend import RayBackend
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.threads import ThreadBackend


def choose_backend(backend: object) -> Callable[[RunMonitor], Backend]:
    """Check the option without contacting anything."""
    if backend == "threads":
        return ThreadBackend
    return functools.partial(RayBackend, address=cluster_address(backend))


def cluster_address(backend: object) -> Address | None:
    """None for "ray"."""
    if not isinstance(backend, str | Address):
        raise TypeError(
            f"backend must be 'threads', 'ray' or a cluster's address, not {backend!r}."
        )
    address = backend if isinstance(backend, Address) else None
    if isinstance(backend, str) and backend != "ray":
        address = Address.parse(backend)
    if importlib.util.find_spec("ray") is None:
        raise ValueError(
            f"backend={str(backend)!r} needs Ray, which is not installed. "
            "Run: pip install 'ray[default,client]'"
        )
    return address
