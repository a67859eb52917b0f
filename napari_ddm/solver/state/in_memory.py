"""Tiles whose state stays with their workers."""

import functools
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Cell, Key, Task
from napari_ddm.io.tile_files import Mosaic, Piece, write_piece
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.methods.base import Coordinator, Method, Subdomain
from napari_ddm.models.energy import Energy
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.reading import Pixels, Reader
from napari_ddm.solver.state.storage import Storage
from napari_ddm.solver.state.tile_store import Tiled
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class InMemory(Tiled):
    def __init__(
        self, request: Request, backend: Backend, tiles: list[Tile], storage: Storage
    ) -> None:
        super().__init__(request, backend, tiles)
        self._storage, structure = storage, request.structure
        self._changing = solver_kind(structure).changing_numbers(structure)
        self._field_bytes = self.largest * request.dtype.itemsize

    def _loader(self, reader: Reader, key: Key) -> Task:
        index = self.slices[key.group].at(self.cells[key].domain)
        return functools.partial(_load, reader.pixels(index))

    def begin(
        self, energies: list[Energy], guesses: dict[Key, Guess], saved: list[Mosaic] | None
    ) -> list[Coordinator]:
        method = self.request.method
        self.backend.run(
            {
                key: functools.partial(_begin, method, energies[key.group], tile, guesses.get(key))
                for key, tile in self.cells.items()
            }
        )
        if saved:
            loaders = {
                key: functools.partial(self._restorer, saved[key.group], tile.domain)
                for key, tile in self.cells.items()
            }
            self.backend.deliver(loaders, self._bytes_sent(self._changing))
        return [method._coordinator(energy, self.tiles) for energy in energies]

    def run(self, tasks: Mapping[Key, Task], problems: list[Problem]) -> dict[Key, Any]:
        return self.backend.run(tasks)

    def assemble(self, problems: list[Problem], image: NDArray[Any]) -> None:
        def paste(key: Key, values: NDArray[Any]) -> None:
            problem, core = problems[key.group], self.cells[key].core
            problem.energy.result_units.restore(values, out=image[problem.slice.at(core)])

        self.backend.collect(dict.fromkeys(self.cells, _solution), paste, self._field_bytes)

    def duals(self) -> NDArray[Any]:
        structure = self.request.structure
        stack = np.empty((structure.duals, *structure.geometry.shape), self.request.dtype)

        def paste(key: Key, fields: NDArray[Any]) -> None:
            stack[:, *self.cells[key].core.slices] = fields[1 : 1 + len(stack)]

        keys = [key for key in self.cells if not key.group]
        self.backend.collect(dict.fromkeys(keys, _changing), paste, self._field_bytes * len(stack))
        return stack

    def stored(self, problems: list[Problem], *, whole: bool) -> list[Mosaic]:
        folder, shared, batch = (
            self._storage.folder.state,
            self._storage.shared,
            secrets.token_hex(4),
        )
        pieces = {
            key: Piece(
                "-".join(map(str, (key.group, batch, *key.name))),
                tile.core,
                problems[key.group].stopping.steps,
            )
            for key, tile in self.cells.items()
        }
        fields = _changing if whole else _iterate

        def write_here(key: Key, values: NDArray[Any] | None) -> None:
            if values is not None:
                write_piece(folder, pieces[key], values, thumbnails=True)

        tasks = {
            key: functools.partial(_write, folder, piece, fields) if shared else fields
            for key, piece in pieces.items()
        }
        self.backend.collect(tasks, write_here, self._bytes_sent(self._changing if whole else 1))
        return [
            Mosaic(folder, tuple(pieces[Key(number, tile.position)] for tile in self.tiles))
            for number in range(len(problems))
        ]

    def _bytes_sent(self, fields: int) -> int:
        return 0 if self._storage.shared else fields * self._field_bytes

    def _restorer(self, saved: Mosaic, domain: Box) -> Task:
        if self._storage.shared:
            return functools.partial(_read_state, saved.near(domain), domain)
        fields = np.empty((self._changing, *domain.shape), self.request.dtype)
        saved.read(domain, fields)
        return functools.partial(_set_state, fields)


def _load(pixels: Pixels, cell: Cell) -> None:
    cell.state = pixels()


def _begin(method: Method, energy: Energy, tile: Tile, guess: Guess | None, cell: Cell) -> None:
    cell.state = method._subdomain(
        energy, tile, cell.state, guess.on(tile.domain) if guess else None
    )


def _solution(cell: Cell) -> NDArray[Any]:
    subdomain: Subdomain = cell.state
    return subdomain.solution()


def _iterate(cell: Cell) -> NDArray[Any]:
    return _solution(cell)[None]


def _changing(cell: Cell) -> NDArray[Any]:
    solver = cell.state.solver
    return np.asarray(solver.changing[:, *solver.core])


def _write(folder: Path, piece: Piece, fields: Task, cell: Cell) -> None:
    write_piece(folder, piece, fields(cell), thumbnails=True)


def _read_state(saved: Mosaic, domain: Box, cell: Cell) -> None:
    saved.read(domain, cell.state.solver.changing)


def _set_state(fields: NDArray[Any], cell: Cell) -> None:
    cell.state.solver.changing[...] = fields
