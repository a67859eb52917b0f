"""What a method consists of: a subdomain on each worker, and a coordinator beside the solver."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar, Protocol, TypeAlias

from numpy.typing import NDArray

from napari_ddm.backends.base import Task
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile

Position: TypeAlias = tuple[int, ...]


# A round is a series of phases. Each yields tasks by tile and is sent their reports; strips sent
# in one phase have arrived by the next.
Round: TypeAlias = Generator[dict[Position, Task], dict[Position, Any], Sums]


def summed(tasks: dict[Position, Task]) -> Round:
    """A phase whose reports are sums over cores."""
    reports = yield tasks
    return [sum(parts) for parts in zip(*reports.values(), strict=True)]


class Subdomain(Protocol):
    def solution(self) -> NDArray[Any]:
        """The current iterate on the tile's core, in working units."""


class Coordinator(Protocol):
    def round(self, energy: Energy, steps: int) -> Round:
        """Take this many steps on every tile of one problem, and measure the assembled image."""


class Method(ABC):
    """Subclasses are frozen dataclasses. The methods here serve the solver, not users."""

    name: ClassVar[str]
    # Whether the last round may be cut to the steps that are still expected.
    _rounds_may_shorten: ClassVar[bool] = False

    @abstractmethod
    def _round_steps(self, structure: Structure) -> int: ...

    @abstractmethod
    def _overlap(self, structure: Structure) -> Reach:
        """How far a tile's domain extends beyond its core."""

    @abstractmethod
    def _fields(self, structure: Structure) -> int:
        """How many numbers a subdomain keeps for each pixel."""

    @abstractmethod
    def _subdomain(
        self, energy: Energy, tile: Tile, pixels: NDArray[Any], guess: NDArray[Any] | None
    ) -> Subdomain:
        """Runs on the worker, with the image and any start from a coarser grid, on the domain."""

    @abstractmethod
    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator: ...
