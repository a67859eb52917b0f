"""What a tile store is: a run's tiles with their state, wherever that lives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, Task
from napari_ddm.io.work_folder.tile_files import TileFiles
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import Stepper
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.stores.storage import Storage, TileReader
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class TileStore(ABC):
    """A base for holding a run's tiles: a worker slot for each tile of each of the `slices`."""

    in_memory: ClassVar[bool]  # whether workers keep their subdomains between rounds

    def __init__(self, storage: Storage, tiles: list[Tile], headroom: float = 1) -> None:
        self.request, self.backend = storage.request, storage.backend
        self.tiles, self.slices, self._storage = tiles, self.request.axes.solved_slices(), storage
        self.slots = {SlotKey(n, t.position): t for n in range(len(self.slices)) for t in tiles}
        # Tiles may reach beyond the image. These are their parts within it.
        seen = {tile.position: tile.inside(self.request.structure.image) for tile in tiles}
        self.seen = {key: seen[key.tile] for key in self.slots}
        self.largest = max((tile.surroundings or tile).domain.size for tile in tiles)
        self.energies: list[Energy] = []  # as they are at the start, which is set before `begin`
        if self.backend.monitor.wants_tile_gaps:
            self.backend.monitor.tile_gaps = dict.fromkeys(self._boxes.values(), 1.0)
        self.backend.place(list(self.slots), headroom)

    @cached_property
    def _boxes(self) -> dict[SlotKey, Box]:
        """Each slot's core, as a box with all the image's axes."""
        return {key: self.slices[key.problem].box(tile.core) for key, tile in self.seen.items()}

    @property
    def cores(self) -> list[Box]:
        """The tiles' cores, cut to the image."""
        return [place.core for key, place in self.seen.items() if not key.problem]

    def load(self) -> None:
        """Read the image into the tiles, so that each slot's state is its `TileInputs`."""
        reader = TileReader(self.request, self.backend)
        loaders = {key: partial(self._loader, reader, key) for key in self.slots}
        self.backend.deliver(loaders, self.largest * reader.bytes_sent_for_a_pixel)

    def show(self, states: list[TileFiles]) -> None:
        """Make these tile files, one set for each problem, the run's current image on disk."""
        for where, energy, files in zip(self.slices, self.energies, states, strict=True):
            self._storage.show(where, energy.result_units, files)

    def pieces(self, number: int, guess: Guess) -> dict[SlotKey, Guess]:
        """What each tile of one problem is to keep of a guess for all of it."""
        return {SlotKey(number, tile.position): guess.near(tile.domain) for tile in self.tiles}

    def fit(self) -> NDArray[Any] | None:
        """The current iterate convolved with the PSF, or None if that is not available."""
        return None

    def note_gaps(self) -> None:
        """Bring the monitor's `tile_gaps` up to date, if the rounds themselves do not."""
        return

    def _note_gap(self, key: SlotKey, sums: Sums) -> None:
        """Report a tile's local duality gap to the monitor, if it wants that."""
        if (monitor := self.backend.monitor).wants_tile_gaps:
            monitor.tile_gaps[self._boxes[key]] = self.energies[key.problem].local_gap(sums)

    @abstractmethod
    def _loader(self, reader: TileReader, key: SlotKey) -> Task: ...

    @abstractmethod
    def begin(self, guesses: dict[SlotKey, Guess], saved: list[TileFiles]) -> list[Stepper]:
        """Start each problem, from its `saved` state if there is one."""

    @abstractmethod
    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        """Run one phase of a round that has a task for each tile, and return their answers."""

    @abstractmethod
    def assemble(self, image: NDArray[Any]) -> None:
        """Write the current iterate into an array of the image's shape."""

    @abstractmethod
    def fields(self, count: int) -> NDArray[Any]:
        """The first problem's iterate and the fields after it, on its extent, as a stack."""

    @abstractmethod
    def stored(self, steps: list[int], *, whole: bool) -> list[TileFiles]:
        """Each problem's iterate as tile files; if `whole`, with all the state needed to resume."""
