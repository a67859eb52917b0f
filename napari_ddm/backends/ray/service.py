"""A handle on a pool or on the job board, both of which need Ray's connection."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar, TypeVarTuple

from napari_ddm.backends.ray.job_board import JobBoard
from napari_ddm.backends.ray.pool import Pool

Served = TypeVar("Served", bound=Pool | JobBoard)
Arguments = TypeVarTuple("Arguments")
Answer = TypeVar("Answer")


class ServiceCall(NamedTuple):
    """A call to a method of a pool or of the job board, which may cross to another process."""

    method: Callable[..., Any]
    arguments: tuple[Any, ...]
    cancellable: bool  # whether the caller's monitor may end the wait for it
    limit: float  # the longest wait in seconds, or 0 for none


class Service(ABC, Generic[Served]):
    """A handle on a pool or a job board, in this process or in another."""

    def ask(
        self,
        method: Callable[[Served, *Arguments], Answer],
        *arguments: *Arguments,
        cancellable: bool = True,
        limit: float = 0,
    ) -> Answer:
        """Call a method of the served object, such as `Pool.start`, and return the answer."""
        answer: Answer = self.carry_out(ServiceCall(method, arguments, cancellable, limit))
        return answer

    @abstractmethod
    def carry_out(self, call: ServiceCall) -> Any: ...

    @abstractmethod
    def close(self) -> None: ...


class LocalService(Service[Served]):
    """The `Service` of a pool or a job board in this process."""

    def __init__(self, served: Served) -> None:
        self._served = served

    def carry_out(self, call: ServiceCall) -> Any:
        return call.method(self._served, *call.arguments)

    def close(self) -> None:
        self._served.close()
