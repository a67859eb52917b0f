"""What a method is: a subdomain on each worker, and a coordinator beside the solver."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Task
from napari_ddm.checks import Checked, real_number
from napari_ddm.io.work_folder.tile_files import StoredPixels, TileFiles
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.operation import Operation
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

Position: TypeAlias = tuple[int, ...]


class Phase(NamedTuple):
    """A task to run on some tiles. The coordinator gets back the total of their results, if any."""

    task: Task
    tiles: Sequence[Tile]


# A round is a series of phases. One may also be tasks by tile, which is answered by their reports,
# at a cost that grows with the tiles. Strips sent in one phase have arrived by the next.
Phases: TypeAlias = Generator[Phase | dict[Position, Task], Any, Any]
Round: TypeAlias = Generator[Phase | dict[Position, Task], Any, Sums]


def phase(tiles: Sequence[Tile], task: Callable[..., Sums | None], *arguments: object) -> Round:
    """Call `task(*arguments, slot)` on these tiles, and add up any sums that they report."""
    return summed(Phase(functools.partial(_numbers, task, *arguments), tiles))


def summed(one: Phase) -> Round:
    """Run a phase, and return its total as `Sums`: zeros if its tasks return None."""
    total = yield one
    return Sums() if total is None else Sums.of(total)


def _numbers(task: Callable[..., Sums | None], *arguments: object) -> tuple[float, ...] | None:
    sums = task(*arguments)
    return None if sums is None else sums.numbers


class Subdomain(Protocol):
    """The worker side of a domain decomposition method: the state of one tile."""

    def solution(self) -> NDArray[Any]:
        """The current iterate on the tile's core, in working units."""


class ResumableSubdomain(Subdomain, Protocol):
    """A subdomain whose whole state is one stack on its domain: the iterate, then duals."""

    mutable_state: NDArray[Any]
    core: tuple[slice, ...]


class Coordinator(Protocol):
    """The driver side of a domain decomposition method: it directs one problem's subdomains."""

    def round(self, energy: Energy, steps: int) -> Round:
        """Take this many steps on every tile, and measure the assembled image."""


class Resumable(Protocol):
    """A coordinator or a stepper that can go on from a checkpoint."""

    @property
    def notes(self) -> dict[str, float]:
        """The scalar state that a checkpoint stores beside the tiles' arrays."""

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        """Restore a checkpoint taken after `steps` steps, from its sums and notes."""


class ResumableCoordinator(Coordinator, Resumable, Protocol):
    """The coordinator of a method that takes checkpoints."""


class RoundLength(NamedTuple):
    """The number of steps in a round."""

    usual: int
    may_shorten: bool = False  # whether the last may be cut to the steps that are still expected


class Stepper(Resumable, Protocol):
    """The interface for advancing one problem by rounds of solver steps, on a store's tiles."""

    def round_length(self, energy: Energy) -> RoundLength: ...

    def round(self, energy: Energy, steps: int) -> Phases:
        """Take up to this many steps. Return how many were taken, and the image's sums."""


class DiskStepper(Stepper, Protocol):
    """The `Stepper` of a problem whose tiles rest on disk. `state` is its current iterate."""

    state: TileFiles

    def result_tasks(self) -> dict[Position, Task]:
        """Tasks that write the result to files of its own, if it is not simply the iterate."""


class StagedImage(NamedTuple):
    """The copy of one problem's pixels in the scratch folder."""

    files: TileFiles
    dtype: np.dtype[Any]

    def on(self, domain: Box, guess: Guess | None = None) -> TileInputs:
        """The inputs of a tile with this domain. No pixel is read yet."""
        return TileInputs(StoredPixels(self.files.near(domain), domain, self.dtype), guess)


class DiskProblem(NamedTuple):
    """One problem on disk: its tiles, what they start from, and how exact it has to get."""

    number: int
    tiles: list[Tile]
    image: StagedImage
    guesses: dict[Position, Guess]
    state: TileFiles  # empty, unless it resumes
    exact_steps: int  # that the tiles' overlap covers
    tol: float


class OutOfCore(NamedTuple):
    """How a method runs out of core, on tiles that pass through memory one after another."""

    overlap: Callable[[int], Reach]  # that a tile needs, to take so many exact steps alone
    exact_steps: int | None  # if the user has chosen them
    stepper: Callable[[Energy, DiskProblem], DiskStepper]
    round_steps: int  # of a round in memory
    far: Reach | None = None  # if tiles need surroundings, how far these reach beyond the overlap
    least_overlap: Reach | None = None  # that will do, if tiles with the usual one are too wasteful


class Method(Checked, ABC):
    """A domain decomposition method: how tiles are solved, and made to agree where they meet.

    Subclasses are frozen dataclasses. Names with an underscore serve the solver.
    """

    name: ClassVar[str]
    steps: Any  # of a round, unless `_round_length` says otherwise
    _serves: ClassVar[type] = Operation
    # Whether it has a `ResumableCoordinator` and `ResumableSubdomain`s, and so takes checkpoints
    # and a start from a coarser grid.
    _resumable: ClassVar[bool] = False
    _keeps_momentum: ClassVar[bool] = False  # from round to round; without, each changes less
    _follows_iterate: ClassVar[bool] = False  # it updates class means as it goes, as its paper does
    _solves_4d: ClassVar[bool] = False  # as a movie of stacks with a time step needs

    @classmethod
    def _why_unsupported(cls, model: Operation) -> str | None:
        """Why this method cannot solve the model, as words that follow its name; or None."""
        if model._is_filter and cls.name != "overlap":
            return "gives a subdomain no view of its neighbours' pixels"
        if cls._serves is not Operation and model._mask is not None:
            return "takes no mask"
        return None if isinstance(model, cls._serves) else f"is for {cls._serves.__name__} only"

    def _check_positive_or_none(self, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None:
                self._set(name, real_number(name, value, positive=True))

    def _cut_axes(self, ndim: int) -> int:
        """How many of the leading axes may be cut."""
        return ndim

    def _turns(self, ndim: int) -> int:
        """About how many groups of tiles must run one after another, not in parallel."""
        return 1

    def _round_length(self, structure: Structure) -> RoundLength:
        return RoundLength(self.steps)

    def _overlap(self, structure: Structure) -> Reach:
        """How far a tile's domain extends beyond its core: at least what its gap reads."""
        return structure.measuring_reach

    def _far(self, structure: Structure) -> Reach | None:
        """How far beyond its domain a tile reads to compute a wide blur exactly, if at all."""
        return None

    def _out_of_core(self, structure: Structure) -> OutOfCore | None:
        return None

    @abstractmethod
    def _field_count(self, structure: Structure) -> int:
        """How many numbers a subdomain keeps for each pixel."""

    @abstractmethod
    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> Subdomain:
        """Build one tile's subdomain. This is called on the worker that keeps the tile."""

    @abstractmethod
    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator: ...
