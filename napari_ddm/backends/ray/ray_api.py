"""Ray itself, imported on first use, and its errors turned into ours.

A client names the methods of `Pool` and `JobBoard` in its calls, so it imports their modules. It
must not import Ray with them: see this package's docstring.
"""

import importlib
import sys
from typing import Any

from napari_ddm.backends.base import WorkerLostError, WorkerOutOfMemoryError
from napari_ddm.backends.ray.address import ClusterError


class _LazyRay:
    """A stand-in for the module `ray`, which imports that when it is first used."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("ray"), name)


ray: Any = _LazyRay()


def is_connected() -> bool:
    """Whether this process has Ray's connection: the user's own, or that of an actor."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def portable(error: Exception) -> Exception:
    """Return `error`, or a `ClusterError` if a receiver would need a library to unpickle it."""
    is_known = type(error).__module__.partition(".")[0] in ("builtins", "napari_ddm")
    return error if is_known else ClusterError(f"Ray failed: {error!r}")


def answer_to(call: Any, timeout: float | None = None) -> Any:
    """Wait for the answer to a call on an actor. A dead actor raises `WorkerLostError`."""
    try:
        return ray.get(call, timeout=timeout)
    except ray.exceptions.GetTimeoutError:
        raise TimeoutError from None
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, WorkerLostError):  # further down the tree
            raise _loss(error.cause, str(error.cause)) from None
        if isinstance(error.cause, ray.exceptions.RayError):  # its mail died with the sender
            raise _loss(error.cause) from None
        raise RuntimeError(f"A Ray worker failed: {error.cause!r}\n\n{error}") from None
    except ray.exceptions.RayError as error:
        raise _loss(error) from None


def _loss(error: Exception, text: str = "") -> WorkerLostError:
    """Our error for one of Ray's, or for our own from further down the tree."""
    for_memory = isinstance(error, ray.exceptions.OutOfMemoryError | WorkerOutOfMemoryError)
    for_memory |= "running low on memory" in str(error)
    kind = WorkerOutOfMemoryError if for_memory else WorkerLostError
    return kind(text or f"A Ray worker was lost: {error}")
