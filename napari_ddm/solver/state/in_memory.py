"""Tiles whose state stays with their workers."""

import functools
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, SlotKey, Task, WorkerSlot
from napari_ddm.io.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.methods.base import Coordinator, Method, Subdomain
from napari_ddm.models.energy import Energy
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.reading import Pixels, TileReader
from napari_ddm.solver.state.storage import Storage
from napari_ddm.solver.state.tile_store import TileStore
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class MemoryStore(TileStore):
    def __init__(
        self, request: Request, backend: Backend, tiles: list[Tile], storage: Storage
    ) -> None:
        super().__init__(request, backend, tiles)
        self._storage, structure = storage, request.structure
        self._changing = solver_kind(structure).mutable_fields(structure)
        self._field_bytes = self.largest * request.dtype.itemsize

    def _loader(self, reader: TileReader, key: SlotKey) -> Task:
        index = self.slices[key.problem].at(self.slots[key].domain)
        return functools.partial(_load, reader.pixels(index))

    def begin(
        self, energies: list[Energy], guesses: dict[SlotKey, Guess], saved: list[TileFiles] | None
    ) -> list[Coordinator]:
        method = self.request.method
        self.backend.run(
            {
                key: functools.partial(
                    _begin, method, energies[key.problem], tile, guesses.get(key)
                )
                for key, tile in self.slots.items()
            }
        )
        if saved:
            loaders = {
                key: functools.partial(self._restorer, saved[key.problem], tile.domain)
                for key, tile in self.slots.items()
            }
            self.backend.deliver(loaders, self._bytes_sent(self._changing))
        return [method._coordinator(energy, self.tiles) for energy in energies]

    def run(self, tasks: Mapping[SlotKey, Task], problems: list[Problem]) -> dict[SlotKey, Any]:
        return self.backend.run(tasks)

    def assemble(self, problems: list[Problem], image: NDArray[Any]) -> None:
        def paste(key: SlotKey, values: NDArray[Any]) -> None:
            problem, core = problems[key.problem], self.slots[key].core
            problem.energy.result_units.restore(values, out=image[problem.slice.at(core)])

        self.backend.collect(dict.fromkeys(self.slots, _solution), paste, self._field_bytes)

    def duals(self) -> NDArray[Any]:
        structure = self.request.structure
        stack = np.empty((structure.duals, *structure.geometry.shape), self.request.dtype)

        def paste(key: SlotKey, fields: NDArray[Any]) -> None:
            stack[:, *self.slots[key].core.slices] = fields[1 : 1 + len(stack)]

        keys = [key for key in self.slots if not key.problem]
        self.backend.collect(dict.fromkeys(keys, _changing), paste, self._field_bytes * len(stack))
        return stack

    def stored(self, problems: list[Problem], *, whole: bool) -> list[TileFiles]:
        folder, shared, batch = (
            self._storage.folder.state,
            self._storage.shared,
            secrets.token_hex(4),
        )
        files = {
            key: TileFile(
                "-".join(map(str, (key.problem, batch, *key.tile))),
                tile.core,
                problems[key.problem].stopping.steps,
            )
            for key, tile in self.slots.items()
        }
        fields = _changing if whole else _iterate

        def write_here(key: SlotKey, values: NDArray[Any] | None) -> None:
            if values is not None:
                write_tile_file(folder, files[key], values, thumbnails=True)

        tasks = {
            key: functools.partial(_write, folder, file, fields) if shared else fields
            for key, file in files.items()
        }
        self.backend.collect(tasks, write_here, self._bytes_sent(self._changing if whole else 1))
        return [
            TileFiles(folder, tuple(files[SlotKey(number, tile.position)] for tile in self.tiles))
            for number in range(len(problems))
        ]

    def _bytes_sent(self, fields: int) -> int:
        return 0 if self._storage.shared else fields * self._field_bytes

    def _restorer(self, saved: TileFiles, domain: Box) -> Task:
        if self._storage.shared:
            return functools.partial(_read_state, saved.near(domain), domain)
        fields = np.empty((self._changing, *domain.shape), self.request.dtype)
        saved.read(domain, fields)
        return functools.partial(_set_state, fields)


def _load(pixels: Pixels, slot: WorkerSlot) -> None:
    slot.state = pixels()


def _begin(
    method: Method, energy: Energy, tile: Tile, guess: Guess | None, slot: WorkerSlot
) -> None:
    slot.state = method._subdomain(
        energy, tile, slot.state, guess.on(tile.domain) if guess else None
    )


def _solution(slot: WorkerSlot) -> NDArray[Any]:
    subdomain: Subdomain = slot.state
    return subdomain.solution()


def _iterate(slot: WorkerSlot) -> NDArray[Any]:
    return _solution(slot)[None]


def _changing(slot: WorkerSlot) -> NDArray[Any]:
    solver = slot.state.solver
    return np.asarray(solver.mutable_state[:, *solver.core])


def _write(folder: Path, file: TileFile, fields: Task, slot: WorkerSlot) -> None:
    write_tile_file(folder, file, fields(slot), thumbnails=True)


def _read_state(saved: TileFiles, domain: Box, slot: WorkerSlot) -> None:
    saved.read(domain, slot.state.solver.mutable_state)


def _set_state(fields: NDArray[Any], slot: WorkerSlot) -> None:
    slot.state.solver.mutable_state[...] = fields
