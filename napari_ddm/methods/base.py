"""What a method consists of: a subdomain on each worker, and a coordinator beside the solver."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from typing import Any, ClassVar, Protocol, TypeAlias, runtime_checkable

from numpy.typing import NDArray

from napari_ddm.backends.base import Task
from napari_ddm.checks import Checked
from napari_ddm.models.base import Model
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile

Position: TypeAlias = tuple[int, ...]


# A round is a series of phases. Each yields tasks by tile and is sent their reports; strips sent
# in one phase have arrived by the next.
Round: TypeAlias = Generator[dict[Position, Task], dict[Position, Any], Sums]


def phase(tiles: Iterable[Tile], task: Callable[..., Sums], *arguments: object) -> Round:
    """Call `task(*arguments, slot)` on these tiles, and add up the sums that they report."""
    positions = (tile.position for tile in tiles)
    reports = yield dict.fromkeys(positions, functools.partial(task, *arguments))
    return [sum(parts) for parts in zip(*reports.values(), strict=True)]


class Subdomain(Protocol):
    def solution(self) -> NDArray[Any]:
        """The current iterate on the tile's core, in working units."""


class Coordinator(Protocol):
    def round(self, energy: Energy, steps: int) -> Round:
        """Take this many steps on every tile of one problem, and measure the assembled image."""


@runtime_checkable
class Resumable(Protocol):
    """A coordinator whose subdomains have no other state than their solver's `mutable_state`."""

    @property
    def notes(self) -> dict[str, float]: ...

    def resume(self, energy: Energy, steps: int, sums: Sums, notes: dict[str, float]) -> None:
        """Go on as after this many steps, which ended with these sums and notes."""


class Method(Checked, ABC):
    """Subclasses are frozen dataclasses. The methods here serve the solver, not users."""

    name: ClassVar[str]
    steps: Any  # of a round, unless `_round_steps` says otherwise
    _serves: ClassVar[type] = Model
    # Whether the last round may be cut to the steps that are still expected.
    _rounds_may_shorten: ClassVar[bool] = False

    @classmethod
    def _why_unsupported(cls, model: Model) -> str | None:
        """Why this method cannot solve the model, if it cannot: words that follow its name."""
        return None if isinstance(model, cls._serves) else f"is for {cls._serves.__name__} only"

    def _cut_axes(self, ndim: int) -> int:
        """How many of the leading axes may be cut."""
        return ndim

    def _turns(self, ndim: int) -> int:
        """Into about how many groups the tiles fall that work one after another."""
        return 1

    def _round_steps(self, structure: Structure) -> int:
        return int(self.steps)

    def _overlap(self, structure: Structure) -> Reach:
        """How far a tile's domain extends beyond its core: at least what its gap reads."""
        return structure.reach | structure.derivative_reach.adjoint

    @abstractmethod
    def _field_count(self, structure: Structure) -> int:
        """How many numbers a subdomain keeps for each pixel."""

    @abstractmethod
    def _subdomain(
        self, energy: Energy, tile: Tile, pixels: NDArray[Any], guess: NDArray[Any] | None
    ) -> Subdomain:
        """Runs on the worker, with the image and any start from a coarser grid, on the domain."""

    @abstractmethod
    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator: ...
