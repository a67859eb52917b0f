"""From a run's foreground to numbered objects, block by block, and to their table."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_ddm.backends.base import Backend, Task
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.io.work_folder.stored_image import StoredImage, StoredProblem
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles
from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.models.channels import value_of
from napari_ddm.models.counted_objects import Objects
from napari_ddm.objects import assumptions, splitting
from napari_ddm.objects.block_labels import BlockObjects, BlockTask, blocks_of, renumbered
from napari_ddm.objects.channels import Channel, Pixels, split_channels
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.sums import ObjectSums
from napari_ddm.objects.table import Space, Table, joined, saturation_warnings, table_of
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.stores.storage import Storage, is_seen
from napari_ddm.tiling.boxes import Box

_Key: TypeAlias = tuple[int, Box]  # a problem's number, and a block's core


class Numbering:
    """Labelling and measuring of a finished run's foreground, in an array or in its storage.

    Labels run through all channels and frames, in each in the order of the objects' first pixels.
    """

    def __init__(
        self,
        storage: Storage,
        field: NDArray[Any] | None,
        measured: list[Channel],
        scales: tuple[ObjectScale, ...],
        objects: Objects,
    ) -> None:
        request = storage.request  # whose source is the relative contrast
        self._request, self._storage, self._field = request, storage, field
        self._measured, self._scales, self._objects = measured, scales, objects
        self._slices, self._space = (
            request.axes.solved_slices(),
            Space.of(request.axes, request.spacing),
        )
        self._relative = split_channels(request.source, request.axes)
        self._frames = {each: n for own in self._relative for n, each in enumerate(own.frames)}
        self._image = Box.of_shape(request.axes.spatial_shape)
        memory = usable_memory(request.memory) // (request.workers or usable_cores())
        self._blocks = [blocks_of(self._image, scale, memory) for scale in self._scales]
        self._parts: dict[_Key, ObjectSums] = {}
        self._open_sides: dict[tuple[int, int, Box], tuple[_Key, NDArray[Any]]] = {}
        self._links: dict[int, list[tuple[_Key, _Key, NDArray[Any]]]] = {}
        shape, self._dropped = request.axes.shape, 0
        self.labels: Any = StoredImage(shape, np.dtype(np.uint32), request.axes.space)
        if field is not None:
            self.labels = np.zeros(shape, np.uint32)

    def run(self) -> Table:
        with self._workers() as backend:
            backend.share(self._tasks(), self._take_block)
            objects, numbers = self._join_blocks()
            backend.share(self._renumbering(numbers), self._store_file)
        return self._table(objects)

    @contextlib.contextmanager
    def _workers(self) -> Iterator[Backend]:
        """The workers for the blocks: the run's if they see all the files, else local threads."""
        backend, request = self._storage.backend, self._request
        sources = dict.fromkeys([request.source, *(each.source for each in self._measured)])
        is_in_shared_files = self._field is None and self._storage.shared
        if is_in_shared_files and all(is_seen(backend, source) for source in sources):
            yield backend
            return
        with contextlib.closing(ThreadBackend(backend.monitor)) as here:
            here.connect(min(request.workers or usable_cores(), usable_cores()))
            yield here

    def _own_blocks(self, number: int) -> list[tuple[Box, Box]]:
        return self._blocks[self._slices[number].channel or 0]

    def _tasks(self) -> Iterator[tuple[_Key, Task]]:
        for number, where in enumerate(self._slices):
            channel, frame = where.channel or 0, self._frames[where]
            for core, domain in self._own_blocks(number):
                relative = (
                    self._relative[channel].reader(frame, domain) if self._objects.split else None
                )
                channels = [each.reader(frame, core) for each in self._measured]
                file = None
                if self._field is None:
                    file = self._storage.folder.scratch / _labels_file(number, core).name
                pixels = self._field_on(where, domain), relative, channels
                yield (
                    (number, core),
                    BlockTask(core, domain, self._image, self._scales[channel], *pixels, file),
                )

    def _field_on(self, where: ProblemSlice, box: Box) -> Pixels:
        if self._field is not None:
            return partial(np.asarray, self._field[where.at(box)])
        files = self._storage.image.parts[where.index].files.near(box)
        return partial(_read_field, files, box, self._request.dtype)

    def _take_block(self, key: _Key, found: BlockObjects) -> None:
        (number, core), self._parts[key] = key, found.sums
        if found.labels is not None:
            self.labels[self._slices[number].at(core)] = found.labels
        for (axis, end), labels in found.sides.items():
            side = number, axis, core.layer(axis, (core.start, core.stop)[end][axis])
            if side not in self._open_sides:
                self._open_sides[side] = key, labels
                continue
            other, theirs = self._open_sides.pop(side)
            pairs = np.array([labels, theirs], np.int64).T[(labels > 0) & (theirs > 0)]
            self._links.setdefault(number, []).append((key, other, np.unique(pairs, axis=0)))
        done = len(self._parts)
        total = sum(map(len, self._blocks)) * len(self._slices) // len(self._blocks)
        self._storage.backend.monitor.set_activity("Numbering the objects", done / total)

    def _join_blocks(self) -> tuple[list[ObjectSums], dict[_Key, NDArray[Any]]]:
        """Join objects across blocks: each problem's objects, and each block's new numbers."""
        objects, numbers, before = [], {}, 0
        for number, where in enumerate(self._slices):
            keys = [(number, core) for core, _ in self._own_blocks(number)]
            parts = [self._parts[key] for key in keys]
            ends = np.cumsum([0, *(len(part.first) for part in parts)])
            rows = dict(zip(keys, ends - 1, strict=False))
            links = [
                pairs + np.array([rows[a], rows[b]]) for a, b, pairs in self._links.get(number, ())
            ]
            every = ObjectSums.stacked(parts)
            owners = _connected(len(every.labels), np.concatenate([np.empty((0, 2), int), *links]))
            whole = every.merged(owners + 1)
            kept = np.flatnonzero(self._is_kept(whole, where.channel or 0))
            labels = np.zeros(len(whole.labels), np.int64)
            labels[kept[np.argsort(whole.first[kept])]] = before + 1 + np.arange(len(kept))
            for key, start, stop in zip(keys, ends, ends[1:], strict=False):
                numbers[key] = np.append(0, labels[owners[start:stop]]).astype(np.uint32)
            objects.append(whole.merged(labels))
            before += len(kept)
        return objects, numbers

    def _is_kept(self, objects: ObjectSums, channel: int) -> NDArray[np.bool_]:
        """Which objects pass the filters. Without a smallest size, specks do not."""
        scale, wanted = self._scales[channel], self._objects
        diameters = self._space.diameters(objects.pixels)
        speck = splitting.SPECK * splitting.typical_pixels(scale, self._image.shape)
        is_object = objects.pixels > (0 if scale.are_spots else speck)
        is_kept = is_object.copy()
        if wanted.smallest is not None:
            is_kept = diameters >= value_of(wanted.smallest, channel)
        if wanted.largest is not None:
            is_kept &= diameters <= value_of(wanted.largest, channel)
        if not wanted.keep_border:
            is_kept &= ~objects.touches_border(self._image.shape)
        self._dropped += int(np.count_nonzero(is_object & ~is_kept))
        return is_kept

    def _renumbering(self, numbers: dict[_Key, NDArray[Any]]) -> Iterator[tuple[int, Task]]:
        for (number, core), own in numbers.items():
            if self._field is None:
                folder = self._storage.folder.scratch
                yield number, partial(renumbered, folder, _labels_file(number, core), own)
            else:
                yield number, partial(_renumber, self.labels[self._slices[number].at(core)], own)

    def _store_file(self, number: int, file: TileFile | None) -> None:
        if file:
            place, empty = self._slices[number].index, TileFiles(self._storage.folder.scratch)
            files = self.labels.parts.get(place, StoredProblem(empty)).files
            self.labels.put(place, StoredProblem(TileFiles(files.folder, (*files.members, file))))

    def _table(self, objects: list[ObjectSums]) -> Table:
        before, channels = self._request.companions.before, self._measured
        tables = [
            table_of(own, self._frames[where], before + (where.channel or 0), self._space, channels)
            for where, own in zip(self._slices, objects, strict=True)
        ]
        table = joined(tables, channels)
        warnings = saturation_warnings(table, channels)
        for channel, scale in enumerate(self._scales if self._objects.split else ()):
            own = [
                o.pixels for w, o in zip(self._slices, objects, strict=True) if w.channel == channel
            ]
            diameters = self._space.diameters(np.concatenate(own)) / min(self._space.steps)
            if not scale.are_spots:
                warnings += assumptions.on_diameters(diameters, scale.size, len(scale.spacing))
        if self._dropped:
            self._storage.backend.monitor.report(
                f"The filters dropped {self._dropped:,} object(s)."
            )
        for warning in warnings:
            self._storage.backend.monitor.warn(warning)
        return table


def _connected(count: int, links: NDArray[Any]) -> NDArray[np.int64]:
    """The number of each part's object, from 0, where `links` pairs parts that belong together."""
    graph = sparse.coo_array((np.ones(len(links)), links.T), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1], np.int64)


def _labels_file(number: int, core: Box) -> TileFile:
    return TileFile("-".join(map(str, ("labels", number, *core.start))), core)


def _read_field(files: TileFiles, box: Box, dtype: np.dtype[Any]) -> NDArray[Any]:
    field = np.empty((1, *box.shape), dtype)
    files.read(box, field)
    return np.asarray(field[0])


def _renumber(labels: NDArray[Any], numbers: NDArray[Any], _: object) -> None:
    labels[...] = numbers[labels]
