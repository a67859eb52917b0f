"""Tiles whose state rests on disk, where any worker can take it up."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import SlotKey, Task, WorkerSlot
from napari_ddm.io.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import Position
from napari_ddm.models.energy import Sums
from napari_ddm.solver.state.far_light_passes import FarLightPasses
from napari_ddm.solver.state.passes import Passes, PassTiles
from napari_ddm.solver.state.reading import TileReader
from napari_ddm.solver.state.storage import Storage
from napari_ddm.solver.state.tile_store import Stepper, TileStore
from napari_ddm.solver.state.tile_task import StagedInputs
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Place, Tile


class DiskStore(TileStore):
    """The tile store of a run that does not fit in memory. `Passes` direct it.

    The inputs are first copied to the scratch folder, for they may be slow to read, or far away.
    """

    in_memory = False

    def __init__(self, storage: Storage, tiles: list[Tile], exact_steps: int) -> None:
        super().__init__(storage, tiles)
        self._exact_steps, self._passes_made = exact_steps, 0
        self._passes: list[Passes] = []
        if not storage.shared:
            raise ValueError(
                "The workers have too little memory for this image, and so need a folder that they "
                f"all share with this computer, which {str(storage.folder.path.parent)!r} is not. "
                "Give out= a path on shared storage, and install zarr on the nodes."
            )

    def _loader(self, reader: TileReader, key: SlotKey) -> Task:
        tile = self.seen[key]
        inputs = reader.inputs(self.slices[key.problem].at(tile.core))
        return partial(_stage, inputs, self._staged(key.problem, [tile]), tile)

    def _staged(self, problem: int, tiles: list[Place]) -> StagedInputs:
        def files(kind: str) -> TileFiles:
            names = ("-".join(map(str, (kind, problem, *tile.position))) for tile in tiles)
            members = map(TileFile, names, (tile.core for tile in tiles))
            return TileFiles(self._storage.folder.scratch, tuple(members))

        weights = files("weights") if self.request.local_weight else None
        return StagedInputs(files("pixels"), self.request.pixel_type, weights)

    def begin(self, guesses: dict[SlotKey, Guess], saved: list[TileFiles]) -> list[Stepper]:
        for number, energy in enumerate(self.energies):
            own = {key.tile: guess for key, guess in guesses.items() if key.problem == number}
            state = saved[number] if saved else TileFiles(self._storage.folder.state)
            staged = self._staged(number, [self.seen[SlotKey(0, t.position)] for t in self.tiles])
            tiles = PassTiles(number, self.tiles, staged, own)
            kind = FarLightPasses if self.tiles[0].surroundings else Passes
            self._passes.append(kind(self.request, energy, tiles, self._exact_steps, state))
        return list(self._passes)

    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        answers: dict[SlotKey, Any] = {}

        def take_in(key: SlotKey, answer: TileFile | Sums) -> None:
            answers[key], activity = answer, "Checking the assembled image"
            if isinstance(answer, TileFile):
                units = self.energies[key.problem].result_units
                self._storage.show_file(self.slices[key.problem], units, answer)
                activity = f"Pass {self._passes_made + 1} over the tiles"
            if numbers := answer.sums if isinstance(answer, TileFile) else answer.numbers:
                self._note(key, Sums.of(numbers))
            done = len(answers)
            self.backend.monitor.report(f"{activity}: {done} of {len(tasks)}", done / len(tasks))

        self.backend.share(self._visible_first(tasks), take_in)
        self._passes_made += any(isinstance(answer, TileFile) for answer in answers.values())
        return answers

    def assemble(self, image: NDArray[Any]) -> None:
        states = self.stored([], whole=False)
        for key, tile in self.seen.items():
            values = image[self.slices[key.problem].at(tile.core)]
            states[key.problem].read(tile.core, values[None])
            self.energies[key.problem].result_units.restore(values, out=values)

    def duals(self) -> NDArray[Any]:
        structure, shape = self.request.structure, self.request.axes.spatial_shape
        stack = np.empty((1 + structure.duals, *shape), self.request.dtype)
        self._passes[0].state.read(Box.of_shape(shape), stack)
        return stack[1:]

    def stored(self, steps: list[int], *, whole: bool) -> list[TileFiles]:
        states = [passes.state for passes in self._passes]
        for number, passes in enumerate(() if whole else self._passes):
            if jobs := passes.blanking():
                files: dict[Position, TileFile] = {}
                self.backend.share(iter(jobs.items()), files.__setitem__)
                states[number] = TileFiles(passes.state.folder, tuple(files.values()))
        return states

    def _visible_first(self, tasks: Mapping[SlotKey, Task]) -> Iterator[tuple[SlotKey, Task]]:
        waiting, focus = list(tasks)[::-1], None
        while waiting:
            if (latest := self.backend.monitor.focus) and latest != focus:
                focus = latest
                waiting.sort(key=partial(self._remoteness, focus), reverse=True)
            key = waiting.pop()
            yield key, tasks[key]

    def _remoteness(self, focus: Box, key: SlotKey) -> tuple[bool, float]:
        """Whether a tile is out of view, and how far it is from the view's centre."""
        box = self._boxes[key]
        offsets = np.add(box.start, box.stop) - focus.start - focus.stop
        return not box & focus, float(np.linalg.norm(offsets))


def _stage(read: Callable[[], Any], staged: StagedInputs, tile: Place, slot: WorkerSlot) -> None:
    slot.state = staged.on(tile.domain)
    for values, stored in zip(read(), slot.state, strict=True):
        if stored:
            [file], fields = stored.files.members, values.astype(stored.dtype, copy=False)[None]
            write_tile_file(stored.files.folder, file, fields, tile.side_overlap)
