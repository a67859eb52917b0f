"""Tiles whose state rests on disk, where any worker can take it up."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, SlotKey, Task, WorkerSlot
from napari_ddm.io.tile_files import StoredPixels, TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import Coordinator
from napari_ddm.models.energy import Energy
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.passes import Passes
from napari_ddm.solver.state.reading import Pixels, TileReader
from napari_ddm.solver.state.storage import Storage
from napari_ddm.solver.state.tile_store import TileStore
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class DiskStore(TileStore):
    """The image is first copied to the scratch folder, for it may be slow to read, or far away."""

    def __init__(
        self,
        request: Request,
        backend: Backend,
        tiles: list[Tile],
        storage: Storage,
        exact_steps: int,
    ) -> None:
        super().__init__(request, backend, tiles)
        self._storage, self._exact_steps = storage, exact_steps
        self._passes: list[Passes] = []
        self._made = 0
        if not storage.shared:
            raise ValueError(
                "The workers have too little memory for this image, and so need a folder that they "
                f"all share with this computer, which {str(storage.folder.path.parent)!r} is not. "
                "Give out= a path on shared storage, and install zarr on the nodes."
            )

    def _loader(self, reader: TileReader, key: SlotKey) -> Task:
        tile = self.slots[key]
        pixels = reader.pixels(self.slices[key.problem].at(tile.core))
        folder, dtype = self._storage.folder.scratch, self.request.pixel_type
        return functools.partial(_stage, pixels, folder, self._staged(key), tile, dtype)

    def _staged(self, key: SlotKey) -> TileFile:
        return TileFile(
            "-".join(map(str, ("pixels", key.problem, *key.tile))), self.slots[key].core
        )

    def begin(
        self, energies: list[Energy], guesses: dict[SlotKey, Guess], saved: list[TileFiles] | None
    ) -> list[Coordinator]:
        folder = self._storage.folder
        for number, energy in enumerate(energies):
            keys = [SlotKey(number, tile.position) for tile in self.tiles]
            pixels = TileFiles(folder.scratch, tuple(map(self._staged, keys)))
            passes = Passes(
                energy,
                self.tiles,
                self._exact_steps,
                (pixels, self.request.pixel_type),
                {key.tile: guesses[key] for key in keys if key in guesses},
                saved[number] if saved else TileFiles(folder.state),
                str(number),
                self.request.tol,
            )
            self._passes.append(passes)
        return list(self._passes)

    def run(self, tasks: Mapping[SlotKey, Task], problems: list[Problem]) -> dict[SlotKey, Any]:
        answers: dict[SlotKey, Any] = {}
        monitor = self.backend.monitor

        def take_in(key: SlotKey, answer: Any) -> None:
            answers[key], activity = answer, "Checking the assembled image"
            if isinstance(answer, TileFile):
                self._storage.show_file(problems[key.problem], answer)
                self.note(key, answer, problems[key.problem])
                activity = f"Pass {self._made + 1} over the tiles"
            monitor.report(f"{activity}: {len(answers)} of {len(tasks)}", len(answers) / len(tasks))

        self.backend.share(self._visible_first(tasks), take_in)
        self._made += any(isinstance(answer, TileFile) for answer in answers.values())
        return answers

    def assemble(self, problems: list[Problem], image: NDArray[Any]) -> None:
        for problem, passes in zip(problems, self._passes, strict=True):
            for tile in self.tiles:
                values = image[problem.slice.at(tile.core)]
                passes.state.read(tile.core, values[None])
                problem.energy.result_units.restore(values, out=values)

    def duals(self) -> NDArray[Any]:
        structure, shape = self.request.structure, self.request.axes.spatial_shape
        stack = np.empty((1 + structure.duals, *shape), self.request.dtype)
        self._passes[0].state.read(Box.of_shape(shape), stack)
        return stack[1:]

    def stored(self, problems: list[Problem], *, whole: bool) -> list[TileFiles]:
        return [passes.state for passes in self._passes]

    def _visible_first(self, tasks: Mapping[SlotKey, Task]) -> Iterator[tuple[SlotKey, Task]]:
        waiting, focus = list(tasks)[::-1], None
        while waiting:
            if (latest := self.backend.monitor.focus) and latest != focus:
                focus = latest
                waiting.sort(key=functools.partial(self._remoteness, focus), reverse=True)
            key = waiting.pop()
            yield key, tasks[key]

    def _remoteness(self, focus: Box, key: SlotKey) -> tuple[bool, float]:
        """Whether a tile is out of view, and how far it is from the view's centre."""
        box = self._boxes[key]
        offsets = np.add(box.start, box.stop) - focus.start - focus.stop
        return not box & focus, float(np.linalg.norm(offsets))


def _stage(
    pixels: Pixels,
    folder: Path,
    file: TileFile,
    tile: Tile,
    dtype: np.dtype[Any],
    slot: WorkerSlot,
) -> None:
    write_tile_file(folder, file, pixels().astype(dtype, copy=False)[None], tile.side_overlap)
    slot.state = StoredPixels(TileFiles(folder, (file,)), tile.domain, dtype)
