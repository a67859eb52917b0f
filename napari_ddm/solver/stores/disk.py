"""Tiles whose state rests on disk, where any worker can take it up."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, SlotKey, Task, WorkerSlot
from napari_ddm.io.work_folder.tile_files import StoredPixels, TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.base import DiskProblem, DiskStepper, Position, StagedImage, Stepper
from napari_ddm.models.energy import Sums
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.stores.storage import Storage, TileReader
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Place, Tile


class FarState(Protocol):
    """The state files of passes that are directed from a cluster's head."""

    def states(self, *, whole: bool) -> list[TileFiles]: ...


class DiskStore(TileStore):
    """The out-of-core tile store, for a run too large for memory, driven by the method's steppers.

    The inputs are first copied to the scratch folder, as they may be slow to read, or remote.
    """

    in_memory = False

    def __init__(self, storage: Storage, tiles: list[Tile], exact_steps: int) -> None:
        super().__init__(storage, tiles)
        self._exact_steps, self._passes_made = exact_steps, 0
        self._passes: list[DiskStepper] = []
        self.far: FarState | None = None  # whose copies of the steppers then take the passes
        if not storage.shared:
            raise ValueError(
                "The workers have too little memory for this image, and so need a folder that they "
                f"all share with this computer, which {str(storage.folder.path.parent)!r} is not. "
                "Give out= a path on shared storage, and install zarr on the nodes."
            )

    def _loader(self, reader: TileReader, key: SlotKey) -> Task:
        tile = self.seen[key]
        read = reader.pixels(self.slices[key.problem].at(tile.core))
        staged = self._staged[key.problem]
        near = staged._replace(files=staged.files.near(tile.domain))
        return partial(_stage, read, near, _staged_file(key.problem, tile), tile)

    @cached_property
    def _staged(self) -> list[StagedImage]:
        """Each problem's copy in the scratch folder, which is whole once all tiles are loaded."""
        files: list[list[TileFile]] = [[] for _ in self.slices]
        for key, tile in self.seen.items():
            files[key.problem].append(_staged_file(key.problem, tile))
        folder, dtype = self._storage.folder.scratch, self.request.pixel_type
        return [StagedImage(TileFiles(folder, tuple(own)), dtype) for own in files]

    def begin(self, guesses: dict[SlotKey, Guess], saved: list[TileFiles]) -> list[Stepper]:
        offer = self.request.method._out_of_core(self.request.structure)
        assert offer
        for number, energy in enumerate(self.energies):
            own = {key.tile: guess for key, guess in guesses.items() if key.problem == number}
            state = saved[number] if saved else TileFiles(self._storage.folder.state)
            staged = self._staged[number]
            problem = DiskProblem(
                number, self.tiles, staged, own, state, self._exact_steps, self.request.tol
            )
            self._passes.append(offer.stepper(energy, problem))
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
                self._note_gap(key, Sums.of(numbers))
            done, total = len(answers), len(tasks)
            self.backend.monitor.set_activity(f"{activity}: {done} of {total}", done / total)

        self.backend.share(self._visible_first(tasks), take_in)
        self._passes_made += any(isinstance(answer, TileFile) for answer in answers.values())
        return answers

    def assemble(self, image: NDArray[Any]) -> None:
        states = self.stored([], whole=False)
        for key, tile in self.seen.items():
            values = image[self.slices[key.problem].at(tile.core)]
            states[key.problem].read(tile.core, values[None])
            self.energies[key.problem].result_units.restore(values, out=values)

    def pieces(self, number: int, guess: Guess) -> dict[SlotKey, Guess]:
        folder, file = self._storage.folder.scratch, TileFile(f"guess-{number}", guess.box)
        write_tile_file(folder, file, guess.values[None])
        stored = StoredPixels(TileFiles(folder, (file,)), guess.box, guess.values.dtype)
        return {SlotKey(number, t.position): replace(guess, values=stored) for t in self.tiles}

    def fields(self, count: int) -> NDArray[Any]:
        extent = self.request.structure.extent
        stack = np.empty((count, *extent.shape), self.request.dtype)
        self.stored([], whole=True)[0].read(extent, stack)
        return stack

    def stored(self, steps: list[int], *, whole: bool) -> list[TileFiles]:
        return (
            self.far.states(whole=whole)
            if self.far
            else states_of(self._passes, self.backend, whole)
        )

    def _visible_first(self, tasks: Mapping[SlotKey, Task]) -> Iterator[tuple[SlotKey, Task]]:
        waiting, focus = list(tasks)[::-1], None
        while waiting:
            if (latest := self.backend.monitor.focus) and latest != focus:
                focus = latest
                waiting.sort(key=partial(self._remoteness, focus), reverse=True)
            key = waiting.pop()
            yield key, tasks[key]

    def _remoteness(self, focus: Box, key: SlotKey) -> tuple[bool, float]:
        """A sort key for tiles: whether one is out of view, and its distance from the centre."""
        box = self._boxes[key]
        offsets = np.add(box.start, box.stop) - focus.start - focus.stop
        return not box & focus, float(np.linalg.norm(offsets))


def states_of(steppers: Sequence[Any], backend: Backend, whole: bool) -> list[TileFiles]:
    """Each problem's files: its `whole` state, or else its result, which may have to be made."""
    states = [passes.state for passes in steppers]
    for number, passes in enumerate(() if whole else steppers):
        if jobs := passes.result_tasks():
            files: dict[Position, TileFile] = {}
            backend.share(iter(jobs.items()), files.__setitem__)
            states[number] = TileFiles(passes.state.folder, tuple(files.values()))
    return states


def _staged_file(problem: int, tile: Place) -> TileFile:
    return TileFile("-".join(map(str, ("pixels", problem, *tile.position))), tile.core)


def _stage(
    read: Callable[[], Any], staged: StagedImage, file: TileFile, tile: Place, slot: WorkerSlot
) -> None:
    """Copy a tile's core to the scratch folder, from which its slot then reads lazily."""
    slot.state = staged.on(tile.domain)
    pixels = read().astype(staged.dtype, copy=False)
    write_tile_file(staged.files.folder, file, pixels[None], tile.side_overlap)
