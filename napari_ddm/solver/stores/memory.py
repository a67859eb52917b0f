"""Tiles whose state stays with their workers."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from ddm_kernels.layout import StateBlock
from numpy.typing import NDArray

from napari_ddm.backends.base import BatchTask, SlotKey, Task, WorkerSlot
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods.base import (
    Method,
    Phases,
    ResumableCoordinator,
    ResumableSubdomain,
    RoundLength,
    Stepper,
    Subdomain,
)
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.stores.storage import TileReader
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class MemoryStore(TileStore):
    """The tile store for a run that fits in memory, driven by the method's coordinators."""

    in_memory = True

    def _loader(self, reader: TileReader, key: SlotKey) -> Task:
        return partial(_load, reader.pixels(self.slices[key.problem].at(self.seen[key].domain)))

    def begin(self, guesses: dict[SlotKey, Guess], saved: list[TileFiles]) -> list[Stepper]:
        method, slots, energies = self.request.method, self.slots.items(), self.energies
        tasks = {}
        for key, tile in slots:
            arguments = method, energies[key.problem], tile, guesses.get(key)
            tasks[key] = BatchTask(_build_subdomains, arguments, None, tile.domain.size)
        self.backend.run(tasks)
        if saved:
            loaders = {k: partial(self._restorer, saved[k.problem], t.domain) for k, t in slots}
            self.backend.deliver(loaders, self._bytes_sent(self.request.mutable_fields))
        return [_MethodStepper(method, energy, self.tiles) for energy in energies]

    def run(self, tasks: Mapping[SlotKey, Task]) -> dict[SlotKey, Any]:
        return self.backend.run(tasks)

    def note_gaps(self) -> None:
        for key, numbers in self.backend.run(dict.fromkeys(self.slots, _get_report)).items():
            if numbers:
                self._note_gap(key, Sums.of(numbers))

    def assemble(self, image: NDArray[Any]) -> None:
        def paste(key: SlotKey, values: NDArray[Any]) -> None:
            index = self.slices[key.problem].at(self.seen[key].core)
            self.energies[key.problem].result_units.restore(values[0], out=image[index])

        self.backend.collect(dict.fromkeys(self.slots, _get_iterate), paste, self._bytes(1))

    def fit(self) -> NDArray[Any]:
        image = np.full(self.request.axes.shape, np.nan, self.request.dtype)

        def paste(key: SlotKey, values: NDArray[Any]) -> None:
            index = self.slices[key.problem].at(self.seen[key].core)
            self.energies[key.problem].units.restore(values, out=image[index])

        self.backend.collect(dict.fromkeys(self.slots, _get_fit), paste, self._bytes(1))
        return image

    def fields(self, count: int) -> NDArray[Any]:
        extent = self.request.structure.extent
        stack = np.empty((count, *extent.shape), self.request.dtype)

        def paste(key: SlotKey, fields: NDArray[Any]) -> None:
            stack[:, *self.slots[key].core.within(extent)] = fields[:count]

        tasks = {key: _get_mutable_state for key in self.slots if not key.problem}
        self.backend.collect(tasks, paste, self._bytes(len(stack)))
        return stack

    def stored(self, steps: list[int], *, whole: bool) -> list[TileFiles]:
        folder, batch = self._storage.folder.state, secrets.token_hex(4)
        files = {
            key: TileFile("-".join(map(str, (n, batch, *key.tile))), tile.core, steps[n])
            for key, tile in (self.slots if whole else self.seen).items()
            for n in [key.problem]
        }
        fields = _get_mutable_state if whole else _get_iterate
        count = self.request.mutable_fields if whole else 1

        def write_here(key: SlotKey, values: NDArray[Any] | None) -> None:
            if values is not None:
                write_tile_file(folder, files[key], values, thumbnails=True)

        shared = self._storage.shared
        tasks = {
            k: partial(_write, folder, f, fields) if shared else fields for k, f in files.items()
        }
        self.backend.collect(tasks, write_here, self._bytes_sent(count))
        return [
            TileFiles(folder, tuple(files[SlotKey(number, tile.position)] for tile in self.tiles))
            for number in range(len(steps))
        ]

    def _bytes(self, fields: int) -> int:
        return fields * self.largest * self.request.dtype.itemsize

    def _bytes_sent(self, fields: int) -> int:
        return 0 if self._storage.shared else self._bytes(fields)

    def _restorer(self, saved: TileFiles, domain: Box) -> Task:
        if self._storage.shared:
            return partial(_restore, partial(saved.near(domain).read, domain))
        fields = np.empty((self.request.mutable_fields, *domain.shape), self.request.dtype)
        saved.read(domain, fields)
        return partial(_restore, partial(np.positive, fields))


class _MethodStepper:
    """An adapter from a method's coordinator to `Stepper`. Only a resumable one saves state."""

    def __init__(self, method: Method, energy: Energy, tiles: list[Tile]) -> None:
        self._length, self._resumable = method._round_length(energy.structure), method._resumable
        self._coordinator = cast(ResumableCoordinator, method._coordinator(energy, tiles))

    @property
    def notes(self) -> dict[str, float]:
        return self._coordinator.notes if self._resumable else {}

    def resume(
        self, energy: Energy, steps: int, sums: Sums | None, notes: dict[str, float]
    ) -> None:
        self._coordinator.resume(energy, steps, sums, notes)

    def round_length(self, energy: Energy) -> RoundLength:
        return self._length

    def round(self, energy: Energy, steps: int) -> Phases:
        return steps, (yield from self._coordinator.round(energy, steps))


def _load(read: Callable[[], NDArray[Any]], slot: WorkerSlot) -> None:
    slot.state = TileInputs(read())


def _build_subdomains(
    arguments: Sequence[tuple[Method, Energy, Tile, Guess | None]], slots: Sequence[WorkerSlot]
) -> list[None]:
    block = StateBlock(len(slots)) if len(slots) > 1 else None
    for (method, energy, tile, guess), slot in zip(arguments, slots, strict=True):
        slot.state = method._subdomain(energy, tile, slot.state._replace(guess=guess, block=block))
    return [None] * len(slots)


def _get_report(slot: WorkerSlot) -> Any:
    return slot.report


def _get_iterate(slot: WorkerSlot) -> NDArray[Any]:
    subdomain: Subdomain = slot.state
    return subdomain.solution()[None]


def _get_fit(slot: WorkerSlot) -> NDArray[Any]:
    return np.asarray(slot.state.solver.fit())


def _get_mutable_state(slot: WorkerSlot) -> NDArray[Any]:
    subdomain: ResumableSubdomain = slot.state
    return subdomain.mutable_state[:, *subdomain.core]


def _write(folder: Path, file: TileFile, fields: Task, slot: WorkerSlot) -> None:
    write_tile_file(folder, file, fields(slot), thumbnails=True)


def _restore(fill: Callable[[NDArray[Any]], object], slot: WorkerSlot) -> None:
    subdomain: ResumableSubdomain = slot.state
    fill(subdomain.mutable_state)
