"""A run's tiles with their state, wherever that lives."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, SlotKey, Task
from napari_ddm.io.tile_files import TileFile, TileFiles
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import Coordinator
from napari_ddm.models.energy import Energy
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.reading import TileReader
from napari_ddm.tiling.grid import Tile


class TileStore(ABC):
    """Problems are numbered as `slices` are, and each has a slot for every tile."""

    def __init__(self, request: Request, backend: Backend, tiles: list[Tile]) -> None:
        self.request, self.backend, self.tiles = request, backend, tiles
        self.slices = request.axes.solved_slices()
        self.slots = {SlotKey(n, t.position): t for n in range(len(self.slices)) for t in tiles}
        self.largest = max(tile.domain.size for tile in tiles)
        self._boxes = {key: self.slices[key.problem].box(t.core) for key, t in self.slots.items()}
        backend.monitor.tile_gaps = dict.fromkeys(self._boxes.values(), 1.0)
        backend.place(list(self.slots))

    def note(self, key: SlotKey, report: Any, problem: Problem) -> None:
        """Tell the watcher how far a tile has come, from its sums if they say."""
        if sums := report.sums if isinstance(report, TileFile) else report:
            gap = problem.energy.local_gap(sums)
            self.backend.monitor.tile_gaps[self._boxes[key]] = gap

    def load(self) -> None:
        """Afterwards, each slot's state can be sliced like its tile's pixels."""
        reader = TileReader(self.request, self.backend)
        loaders = {key: functools.partial(self._loader, reader, key) for key in self.slots}
        self.backend.deliver(loaders, self.largest * reader.bytes_sent_for_a_pixel)

    @abstractmethod
    def _loader(self, reader: TileReader, key: SlotKey) -> Task: ...

    @abstractmethod
    def begin(
        self, energies: list[Energy], guesses: dict[SlotKey, Guess], saved: list[TileFiles] | None
    ) -> list[Coordinator]:
        """Start each problem, from its `saved` state if there is one."""

    @abstractmethod
    def run(self, tasks: Mapping[SlotKey, Task], problems: list[Problem]) -> dict[SlotKey, Any]:
        """A phase of a round."""

    @abstractmethod
    def assemble(self, problems: list[Problem], image: NDArray[Any]) -> None:
        """Write the current iterate into an array of the image's shape."""

    @abstractmethod
    def duals(self) -> NDArray[Any]:
        """Those of the first problem, as a stack."""

    @abstractmethod
    def stored(self, problems: list[Problem], *, whole: bool) -> list[TileFiles]:
        """The current iterate on disk; if `whole`, with all else that a run needs to go on."""
