"""Measuring any labels, block by block, and again only where they have changed."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Task, WorkerSlot
from napari_ddm.io.source import Source
from napari_ddm.objects import surroundings
from napari_ddm.objects.channels import Channel, Pixels
from napari_ddm.objects.sums import Integers, ObjectSums
from napari_ddm.objects.table import (
    Space,
    Table,
    joined,
    saturation_warnings,
    scatter_warnings,
    table_of,
)
from napari_ddm.tiling.boxes import Box, Reach

_Slice: TypeAlias = tuple[int, int]  # a frame, and a channel of the labels
_Key: TypeAlias = tuple[_Slice, Box]

_BLOCK_PIXELS, _LEAST_BLOCK_PIXELS = 2**20, 2**14
_BYTES_FOR_A_PIXEL = 80  # of a block, with a ring
_BACKGROUND_DIAMETERS = 1, 4  # the second is for objects that have no free pixels so near


class BlockSums(NamedTuple):
    """All that is measured in one block."""

    checksum: int  # of the labels that it depends on
    objects: ObjectSums
    rings: ObjectSums | None
    overlaps: list[Integers]  # for the parents, if any, and then for each kind of children


@dataclass(frozen=True)
class _BlockTask:
    """A worker's task that measures one block; or gives None, if its checksum is `known`."""

    core: Box
    domain: Box  # with the rings' width around it
    space: Space
    labels: Pixels  # on the domain; the others are on the core
    channels: list[Pixels]
    parents: list[Pixels]
    children: list[Pixels]
    ring: float | None
    known: int | None

    def __call__(self, slot: WorkerSlot) -> BlockSums | None:
        around, image = self.labels(), Box.of_shape(self.space.shape)
        parents, children = ([read() for read in each] for each in (self.parents, self.children))
        checksum = 0
        for each in (around, *parents, *children):
            checksum = zlib.crc32(np.ascontiguousarray(each).data, checksum)
        if checksum == self.known:
            return None
        inner, rings = self.core.within(self.domain), None
        labels = np.ascontiguousarray(around[inner])
        objects = ObjectSums.of(labels, self.core, image, (read() for read in self.channels))
        if self.ring:
            own = surroundings.rings(around, self.ring, self.space.steps)[inner]
            rings = ObjectSums.of(own, self.core, image, (read() for read in self.channels))
        overlaps = [_overlaps(labels, each) for each in parents]
        overlaps += [_overlaps(each, labels) for each in children]
        return BlockSums(checksum, objects, rings, overlaps)


@dataclass
class Measurement:
    """Labels, and what is to be measured of them. Each `table` redoes only blocks that changed."""

    labels: Sequence[Channel]
    channels: Sequence[Channel]
    space: Space
    background: bool = False
    ring: float | None = None
    within: Sequence[Channel] = ()  # the parents: one channel, or one for each of the labels'
    children: Mapping[str, Channel] = field(default_factory=dict)  # by the name of their column
    first_channel: int = 0  # the number that the table gives to the labels' first channel
    _sums: dict[_Key, BlockSums] = field(default_factory=dict)
    _backgrounds: dict[tuple[_Slice, Box, bytes], NDArray[np.float64]] = field(default_factory=dict)

    @property
    def sources(self) -> list[Source]:
        every = *self.labels, *self.channels, *self.within, *self.children.values()
        return list(dict.fromkeys(each.source for each in every))

    def table(self, backend: Backend, memory: int) -> Table:
        """Measure on these workers, each of which has `memory` bytes. The monitor gets warnings."""
        frames = range(len(self.labels[0].frames))
        slices = [(frame, channel) for frame in frames for channel in range(len(self.labels))]
        blocks = Box.of_shape(self.space.shape).pieces(self._block_edges(memory))
        done, total = 0, len(slices) * len(blocks)

        def take(key: _Key, sums: BlockSums | None) -> None:
            nonlocal done
            backend.monitor.set_activity("Measuring the objects", (done := done + 1) / total)
            if sums:
                self._sums[key] = sums
                stale = (k for k in list(self._backgrounds) if k[0] == key[0] and k[1] & key[1])
                for each in stale:
                    del self._backgrounds[each]

        keys = ((where, core) for where in slices for core in blocks)
        backend.share(((key, self._task(*key)) for key in keys), take)
        tables, warnings = [], list[str]()
        for where in slices:
            parts = [self._sums[where, core] for core in blocks]
            objects = _whole([part.objects for part in parts])
            warnings = warnings or scatter_warnings(objects)
            channel = self.first_channel + where[1]
            table = table_of(objects, where[0], channel, self.space, self.channels)
            if self.background:
                levels = self._levels(where, objects, blocks[0].shape, backend)
                table |= self._background_columns(objects, levels)
            tables.append(table | self._ring_columns(objects, parts) | self._kin(objects, parts))
        table = joined(tables, self.channels)
        for warning in (*warnings, *self._warnings(table)):
            backend.monitor.warn(warning)
        return table

    def _block_edges(self, memory: int) -> tuple[int, ...]:
        """Edges for blocks that fit the memory, and are as near to cubes as the image allows."""
        room = float(np.clip(memory // _BYTES_FOR_A_PIXEL, _LEAST_BLOCK_PIXELS, _BLOCK_PIXELS))
        shape, edges = self.space.shape, {}
        for done, axis in enumerate(np.argsort(shape).tolist()):
            edges[axis] = min(shape[axis], round(room ** (1 / (len(shape) - done))))
            room /= edges[axis]
        return tuple(edges[axis] for axis in range(len(shape)))

    def _task(self, where: _Slice, core: Box) -> Task:
        frame, channel = where
        halo = tuple(math.ceil((self.ring or 0) / step) for step in self.space.steps)
        domain = core.essential_domain(Reach(halo, halo), Box.of_shape(self.space.shape))
        parents = self.within[channel : channel + 1] or self.within[:1]
        channels = [each.reader(frame, core) for each in self.channels]
        children = [each.reader(frame, core) for each in self.children.values()]
        known = self._sums[where, core].checksum if (where, core) in self._sums else None
        labels = self.labels[channel].reader(frame, domain)
        readers = labels, channels, [each.reader(frame, core) for each in parents], children
        return _BlockTask(core, domain, self.space, *readers, self.ring, known)

    def _levels(
        self, where: _Slice, objects: ObjectSums, block: tuple[int, ...], backend: Backend
    ) -> NDArray[np.float64]:
        """Each object's local background, with a column for each channel."""
        levels = np.full((len(objects.labels), len(self.channels)), np.nan)
        for diameters in _BACKGROUND_DIAMETERS:
            windows = surroundings.background_windows(
                objects, self.space.steps, self.space.shape, diameters
            )
            groups = {}
            for rows in _near_each_other(windows, np.isnan(levels).any(axis=1), block):
                own = windows[rows]
                domain = Box(tuple(own[:, 0].min(0).tolist()), tuple(own[:, 1].max(0).tolist()))
                groups[where, domain, own.tobytes()] = rows
            new = [key for key in groups if key not in self._backgrounds]
            tasks = ((k, self._background_task(where, k[1], windows[groups[k]])) for k in new)
            backend.share(tasks, self._backgrounds.__setitem__)
            for key, rows in groups.items():
                levels[rows] = self._backgrounds[key]
        return levels

    def _background_task(self, where: _Slice, domain: Box, windows: Integers) -> Task:
        steps, index, windows = self.space.steps, domain.slices, windows - domain.start
        gaps = [round(surroundings.GAP * min(steps) / step) for step in steps]
        if _is_wide(windows).all():  # it is alone, and only its lattice is read
            strides = -(-np.array(domain.shape) // surroundings.POINTS_ALONG[len(steps)])
            index = tuple(map(slice, domain.start, domain.stop, strides.tolist()))
            windows, gaps = -(-windows // strides), (gaps // strides).tolist()
        channels = [each.reader(where[0], index) for each in self.channels]
        labels = self.labels[where[1]].reader(where[0], index)
        return surroundings.BackgroundTask(windows, labels, channels, tuple(gaps))

    def _background_columns(self, objects: ObjectSums, levels: NDArray[np.float64]) -> Table:
        table: Table = {}
        for each, level, total in zip(self.channels, levels.T, objects.totals.T, strict=True):
            table[f"background{each.suffix}"] = level
            table[f"mean_less_background{each.suffix}"] = total / objects.pixels - level
            table[f"total_less_background{each.suffix}"] = total - level * objects.pixels
        return table

    def _ring_columns(self, objects: ObjectSums, parts: list[BlockSums]) -> Table:
        if not self.ring:
            return {}
        rings = _whole([part.rings for part in parts if part.rings])
        pixels, means = np.zeros(len(objects.labels)), np.full(objects.totals.shape, np.nan)
        rows = np.searchsorted(objects.labels, rings.labels)
        pixels[rows], means[rows] = rings.pixels, rings.totals / rings.pixels[:, None]
        table = {f"ring_{self.space.size_name}": pixels * math.prod(self.space.steps)}
        pairs = zip(self.channels, means.T, strict=True)
        return table | {f"ring_mean_intensity{each.suffix}": mean for each, mean in pairs}

    def _kin(self, objects: ObjectSums, parts: list[BlockSums]) -> Table:
        """The columns on each object's parent, and on how many children it has."""
        overlaps = zip(*(part.overlaps for part in parts), strict=True)
        parents, table = (_parents(np.concatenate(each)) for each in overlaps), {}
        if self.within:
            table["parent"] = own = next(parents)
            table["count_in_parent"] = _occurrences(own, own) * (own > 0)
        for name, theirs in zip(self.children, parents, strict=True):
            table[f"count_{name}"] = _occurrences(objects.labels, theirs)
        return table

    def _warnings(self, table: Table) -> Iterator[str]:
        yield from saturation_warnings(table, self.channels)
        count = len(table["label"])
        if self.background and (
            lacking := np.isnan(table[f"background{self.channels[0].suffix}"]).sum()
        ):
            yield (
                f"{lacking} of {count} objects have no free pixels near, and so no background. "
                "Subtract the background first, or leave them out."
            )
        if (
            set(np.unique(table["label"])) in ({1}, {255})
            and self.labels[0].source.dtype.itemsize == 1
        ):
            yield (
                "The labels have one value, so all of them are measured as one object. If they are "
                "a mask, number its parts first, as scipy.ndimage.label does."
            )


def _whole(parts: Sequence[ObjectSums]) -> ObjectSums:
    """Merge the blocks' parts of each label."""
    return (every := ObjectSums.stacked(parts)).merged(every.labels)


def _is_wide(windows: Integers) -> NDArray[np.bool_]:
    return np.asarray((windows[:, 1] - windows[:, 0]).prod(axis=1, dtype=float) > _BLOCK_PIXELS)


def _near_each_other(
    windows: Integers, is_wanted: NDArray[np.bool_], block: tuple[int, ...]
) -> list[Integers]:
    """Group the wanted windows by the block that holds their start. Each wide one stays alone."""
    rows = np.flatnonzero(is_wanted)
    keys = np.column_stack([windows[rows, 0] // block, _is_wide(windows[rows]) * (rows + 1)])
    order = np.lexsort(keys.T)
    ends = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
    return np.split(rows[order], ends) if len(rows) else []


def _overlaps(children: NDArray[Any], parents: NDArray[Any]) -> Integers:
    """Rows of (child, parent or 0, pixels) that count the pixels which they share."""
    inside = children != 0
    pairs = np.array([children[inside], parents[inside]], np.int64)
    starts = np.flatnonzero(np.diff(pairs, prepend=-1).any(axis=0))
    return _added_by_pair(np.vstack([pairs[:, starts], np.diff(starts, append=pairs.shape[1])]).T)


def _added_by_pair(overlaps: Integers) -> Integers:
    ordered = overlaps[np.lexsort((overlaps[:, 1], overlaps[:, 0]))]
    starts = np.flatnonzero(np.diff(ordered[:, :2], axis=0, prepend=-1).any(axis=1))
    return np.column_stack([ordered[starts, :2], np.add.reduceat(ordered[:, 2], starts)])


def _parents(overlaps: Integers) -> Integers:
    """For each child, by rising label, the parent that holds most of it; 0 if that is outside."""
    child, parent, pixels = _added_by_pair(overlaps).T
    order = np.lexsort((parent == 0, -pixels, child))
    return np.asarray(parent[order][np.unique(child[order], return_index=True)[1]])


def _occurrences(labels: Integers, among: Integers) -> Integers:
    ordered = np.sort(among)
    return np.searchsorted(ordered, labels, "right") - np.searchsorted(ordered, labels)
