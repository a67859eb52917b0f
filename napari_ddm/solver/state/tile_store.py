"""A run's tiles with their state, wherever that lives."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Key, Task
from napari_ddm.io.tile_files import Mosaic, Piece
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import Coordinator
from napari_ddm.models.energy import Energy
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.reading import Reader
from napari_ddm.tiling.grid import Tile


class Tiled(ABC):
    """Problems are numbered as `slices` are, and each has a cell for every tile."""

    def __init__(self, request: Request, backend: Backend, tiles: list[Tile]) -> None:
        self.request, self.backend, self.tiles = request, backend, tiles
        self.slices = request.axes.solved_slices()
        self.cells = {Key(n, t.position): t for n in range(len(self.slices)) for t in tiles}
        self.largest = max(tile.domain.size for tile in tiles)
        self._boxes = {key: self.slices[key.group].box(t.core) for key, t in self.cells.items()}
        backend.watch.tile_gaps = dict.fromkeys(self._boxes.values(), 1.0)
        backend.place(list(self.cells))

    def note(self, key: Key, report: Any, problem: Problem) -> None:
        """Tell the watcher how far a tile has come, from its sums if they say."""
        if sums := report.sums if isinstance(report, Piece) else report:
            gap = problem.energy.local_gap(sums)
            self.backend.watch.tile_gaps[self._boxes[key]] = gap

    def load(self) -> None:
        """Afterwards, each cell's state can be sliced like its tile's pixels."""
        reader = Reader(self.request, self.backend)
        loaders = {key: functools.partial(self._loader, reader, key) for key in self.cells}
        self.backend.deliver(loaders, self.largest * reader.bytes_sent_for_a_pixel)

    @abstractmethod
    def _loader(self, reader: Reader, key: Key) -> Task: ...

    @abstractmethod
    def begin(
        self, energies: list[Energy], guesses: dict[Key, Guess], saved: list[Mosaic] | None
    ) -> list[Coordinator]:
        """Start each problem, from its `saved` state if there is one."""

    @abstractmethod
    def run(self, tasks: Mapping[Key, Task], problems: list[Problem]) -> dict[Key, Any]:
        """A phase of a round."""

    @abstractmethod
    def assemble(self, problems: list[Problem], image: NDArray[Any]) -> None:
        """Write the current iterate into an array of the image's shape."""

    @abstractmethod
    def duals(self) -> NDArray[Any]:
        """Those of the first problem, as a stack."""

    @abstractmethod
    def stored(self, problems: list[Problem], *, whole: bool) -> list[Mosaic]:
        """The current iterate on disk; if `whole`, with all else that a run needs to go on."""
