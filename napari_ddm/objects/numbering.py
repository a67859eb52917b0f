"""From a run's foreground to numbered objects, block by block, and to their table."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import CHANNELS
from napari_ddm.backends.base import Backend, Task
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder.stored_image import StoredImage, StoredProblem
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles
from napari_ddm.machine import usable_cores
from napari_ddm.objects import splitting
from napari_ddm.objects.block_labels import BlockObjects, BlockTask, Pixels, blocks_of, renumbered
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.measuring import ObjectSums, joined
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.stores.storage import Storage, is_seen
from napari_ddm.tiling.boxes import Box

Table: TypeAlias = dict[str, NDArray[Any]]
_Key: TypeAlias = tuple[int, Box]  # a problem's number, and a block's core


class Numbering:
    """Labelling and measuring of a finished run's foreground, in an array or in its storage.

    Labels run through all channels and frames, in each in the order of the objects' first pixels.
    """

    def __init__(
        self,
        storage: Storage,
        field: NDArray[Any] | None,
        measured: Source,
        scales: tuple[ObjectScale, ...],
        *,
        split: bool,
    ) -> None:
        request = storage.request  # whose source is the relative contrast
        self._request, self._storage, self._field = request, storage, field
        self._source, self._scales, self._split = measured, scales, split
        self._slices = request.axes.solved_slices()
        self._image = Box.of_shape(request.axes.spatial_shape)
        self._blocks = [blocks_of(self._image, scale) for scale in self._scales]
        self._parts: dict[_Key, ObjectSums] = {}
        self._open_sides: dict[tuple[int, int, Box], tuple[_Key, NDArray[Any]]] = {}
        self._links: dict[int, list[tuple[_Key, _Key, NDArray[Any]]]] = {}
        shape = request.axes.shape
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
        sources = request.source, self._source, *(each for _, each in request.companions.channels)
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
            scale, measured = self._scales[where.channel or 0], self._measured_slices(where)
            for core, domain in self._own_blocks(number):
                relative = _reader(self._request.source, where, domain) if self._split else None
                channels = [_reader(source, at, core) for source, at in measured]
                file = None
                if self._field is None:
                    file = self._storage.folder.scratch / _labels_file(number, core).name
                pixels = self._field_on(where, domain), relative, channels
                yield (number, core), BlockTask(core, domain, self._image, scale, *pixels, file)

    def _measured_slices(self, where: ProblemSlice) -> list[tuple[Source, ProblemSlice]]:
        """The (source, slice) pairs to measure a slice's objects in: its frame's channels."""
        axes, region = self._request.axes, where.box(self._image)
        spans = zip(axes.names, axes.shape, region.start, region.stop, strict=True)
        ends = [(0, n) if name in CHANNELS else (start, stop) for name, n, start, stop in spans]
        frame = Box(*zip(*ends, strict=True))
        own = [each for each in axes.slices_in(frame) if each.channel is not None]
        others = [(source, where) for _, source in self._request.companions.channels]
        before = self._request.companions.before
        return [*others[:before], *((self._source, each) for each in own), *others[before:]]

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
            scale = self._scales[where.channel or 0]
            speck = splitting.SPECK * splitting.typical_pixels(scale, self._image.shape)
            whole, own = joined(parts, np.concatenate([np.empty((0, 2), int), *links]), speck)
            for key, start, stop in zip(keys, ends, ends[1:], strict=False):
                numbers[key] = np.array(
                    [0, *np.where(own[start:stop], own[start:stop] + before, 0)], np.uint32
                )
            objects.append(whole)
            before += len(whole.first)
        return objects, numbers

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
        request, axes = self._request, self._request.axes
        counts = [len(each.first) for each in objects]
        every = ObjectSums(*(np.concatenate(column) for column in zip(*objects, strict=True)))
        along = dict(zip(axes.named_space, request.spacing or (), strict=False))
        steps, ndim = [along.get(axis, 1.0) for axis in axes.space], len(axes.space)
        channels = [where.channel for where in self._slices]
        counters = [itertools.count() for _ in range(axes.channels)]
        frames = [next(counters[channel or 0]) for channel in channels]
        table = {
            "label": np.arange(1, sum(counts) + 1),
            "frame": np.repeat(frames, counts),
            "channel": np.repeat(np.array(channels, int), counts) + request.companions.before,
        }
        for axis, centres, step in zip(axes.space, every.centres(ndim).T, steps, strict=True):
            table[f"centre_{axes.names[axis].lower()}"] = centres * step
        table["area" if ndim == 2 else "volume"] = every.pixels * math.prod(steps)
        table["unit"] = np.full(sum(counts), "µm" if request.spacing else "pixel")
        for suffix, totals in zip(self._suffixes(), every.intensities(ndim).T, strict=True):
            table[f"mean_intensity{suffix}"] = totals / every.pixels
            table[f"total_intensity{suffix}"] = totals
        return table | {"touches_border": every.touches_border}

    def _suffixes(self) -> list[str]:
        """Column suffixes from the channels' names, as plain words that no spreadsheet misreads."""
        request = self._request
        names = [each.name for each in request.metadata.channels]
        names = names if len(names) == request.axes.channels else [None] * request.axes.channels
        others = [name for name, _ in request.companions.channels]
        before = request.companions.before
        names = [*others[:before], *names, *others[before:]]
        words = [re.sub(r"\W+", "_", name or "").strip("_") for name in names]
        if len(words) == 1:
            return [""]
        is_clear = all(words) and len(set(words)) == len(words)
        return [
            f"_{word}" if is_clear else f"_{n}_{word}".rstrip("_") for n, word in enumerate(words)
        ]


def _labels_file(number: int, core: Box) -> TileFile:
    return TileFile("-".join(map(str, ("labels", number, *core.start))), core)


def _reader(source: Source, where: ProblemSlice, box: Box) -> Pixels:
    return partial(source.file.__getitem__ if source.file else source.read, where.at(box))


def _read_field(files: TileFiles, box: Box, dtype: np.dtype[Any]) -> NDArray[Any]:
    field = np.empty((1, *box.shape), dtype)
    files.read(box, field)
    return np.asarray(field[0])


def _renumber(labels: NDArray[Any], numbers: NDArray[Any], _: object) -> None:
    labels[...] = numbers[labels]
