"""Lazy arrays that gather planes, or pick from, stack or recode others; and their value range."""

import contextlib
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray, MappedFile
from napari_ddm.io.metadata import Index
from napari_ddm.tiling.boxes import Box

Picks: TypeAlias = list[int | range]
# From a plane's place, its pixels within some window; None if the plane is missing.
PlaneReader: TypeAlias = Callable[[tuple[int, ...]], NDArray[Any] | None]
# More of either would open a file more slowly.
_MOST_PLANES, _WIDEST = 12, 1024


def picks_of(index: Any, shape: tuple[int, ...]) -> Picks:
    """Expand an index of integers, slices and an ellipsis to one selection for each axis."""
    entries = list(index) if isinstance(index, tuple) else [index]
    at = next((n for n, each in enumerate(entries) if each is ...), len(entries))
    entries[at : at + 1] = [slice(None)] * (len(shape) - len(entries) + (at < len(entries)))
    if len(entries) != len(shape):
        raise IndexError(f"The index has too many entries for the shape {shape}.")
    return [range(length)[each] for length, each in zip(shape, entries, strict=True)]


def as_index(picks: Picks) -> Index:
    return tuple(
        each
        if isinstance(each, int)
        else slice(each.start, None if each.stop < 0 else each.stop, each.step)
        for each in picks
    )


def shape_of(picks: Picks) -> tuple[int, ...]:
    return tuple(len(each) for each in picks if isinstance(each, range))


def as_ranges(picks: Picks) -> list[range]:
    """Selections with each single index as a range of one."""
    return [range(each, each + 1) if isinstance(each, int) else each for each in picks]


@dataclass(frozen=True, eq=False)
class PlaneArray(FileArray):
    """An array that is read plane by plane. Missing planes are 0."""

    outer: int  # how many axes say which plane

    def _read(self, index: Any) -> NDArray[Any]:
        picks = picks_of(index, self.shape)
        pixels, window = np.zeros(shape_of(picks), self.dtype), picks[self.outer :]
        if not pixels.size:
            return pixels
        planes = pixels.reshape(-1, *shape_of(window))
        with self._reader(as_index(window)) as read:
            for number, place in enumerate(itertools.product(*as_ranges(picks[: self.outer]))):
                if (plane := read(place)) is not None:
                    planes[number] = plane
        return pixels

    @abstractmethod
    def _reader(self, window: Index) -> AbstractContextManager[PlaneReader]:
        """Yield a reader of this window in each plane. What it gives lasts only that long.

        Files that a run could replace are open only meanwhile, for the sake of Windows.
        """


@dataclass(frozen=True, eq=False)
class RawPlanes(PlaneArray):
    """Uncompressed planes that lie anywhere in one or several files."""

    paths: tuple[Path, ...]
    places: NDArray[np.int64]  # for each plane, its file's number and its offset; -1 if missing

    @property
    def files(self) -> list[Path]:
        return list(self.paths)

    @contextlib.contextmanager
    def _reader(self, window: Index) -> Iterator[PlaneReader]:
        def read(place: tuple[int, ...]) -> NDArray[Any] | None:
            number, offset = self.places[place].tolist()
            if number < 0:
                return None
            file = mapped(number)
            start = self._first_pixel(file, offset)
            return file.read(file.array(start, self.dtype, self.shape[self.outer :])[window])

        mapped = functools.lru_cache(1)(lambda number: MappedFile(self.paths[number]))
        yield read

    def _first_pixel(self, file: MappedFile, offset: int) -> int:
        """Where the pixels begin of the plane that is at this offset."""
        return offset


@dataclass(frozen=True, eq=False)
class Stacked(PlaneArray):
    """A lazy stack of arrays of one shape."""

    parts: dict[tuple[int, ...], FileArray]

    @classmethod
    def of(cls, parts: dict[tuple[int, ...], FileArray], lengths: tuple[int, ...]) -> Self:
        first, outer = next(iter(parts.values())), len(lengths)
        shape, chunks = (*lengths, *first.shape), (1,) * outer + first.chunks
        return cls(first.path, shape, first.dtype, chunks, outer, parts)

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(file for part in self.parts.values() for file in part.files))

    @property
    def modules(self) -> tuple[str, ...]:
        return tuple({module for part in self.parts.values() for module in part.modules})

    @contextlib.contextmanager
    def _reader(self, window: Index) -> Iterator[PlaneReader]:
        yield lambda place: self.parts[place][window] if place in self.parts else None


@dataclass(frozen=True, eq=False)
class ArrayView(FileArray):
    """A base for lazy arrays whose pixels come from another array."""

    inner: FileArray

    @property
    def files(self) -> list[Path]:
        return self.inner.files

    @property
    def modules(self) -> tuple[str, ...]:
        return self.inner.modules

    @property
    def chunk_bytes(self) -> int:
        return self.inner.chunk_bytes


@dataclass(frozen=True, eq=False)
class Reshaped(ArrayView):
    """A lazy reshape of an array's leading axes. Planes beyond the array's end are 0."""

    outer: int  # how many axes say which plane

    @classmethod
    def of(cls, inner: FileArray, lengths: tuple[int, ...], plane_ndim: int) -> Self:
        shape = (*lengths, *inner.shape[-plane_ndim:])
        chunks = (1,) * len(lengths) + inner.chunks[-plane_ndim:]
        return cls(inner.path, shape, inner.dtype, chunks, inner, len(lengths))

    def _read(self, index: Any) -> NDArray[Any]:
        picks = picks_of(index, self.shape)
        shape, window = shape_of(picks), as_index(picks[self.outer :])
        numbers = [0]
        for span, length in zip(as_ranges(picks[: self.outer]), self.shape, strict=False):
            numbers = [number * length + at for number in numbers for at in span]
        runs = list(self._runs(numbers))
        if len(runs) == 1 and len(runs[0][1]) == len(numbers):
            return self.inner[*runs[0][2], *window].reshape(shape)
        planes = np.zeros((len(numbers), *shape_of(picks[self.outer :])), self.dtype)
        for first, run, place in runs:
            planes[first : first + len(run)] = self.inner[*place, *window]
        return planes.reshape(shape)

    def _runs(self, numbers: list[int]) -> Iterator[tuple[int, range, Index]]:
        """Part the numbers of stored planes into even runs, each of which takes only one read.

        A run comes with its start in `numbers`, and its index in the inner array.
        """
        stored = self.inner.shape[: self.inner.ndim - self.ndim + self.outer]
        row, first = math.prod(stored[-1:]), 0
        while first < len(numbers):
            start = numbers[first]
            step = max(numbers[min(first + 1, len(numbers) - 1)] - start, 1)
            run = range(start, start - start % row + row, step)[: len(numbers) - first]
            run = run[: next((n for n, at in enumerate(run) if at != numbers[first + n]), None)]
            if start < math.prod(stored):
                place = np.unravel_index(start, stored) if stored else ()
                along = [slice(int(at), int(at) + run[-1] - start + 1, step) for at in place[-1:]]
                yield first, run, (*map(int, place[:-1]), *along)
            first += len(run)


@dataclass(frozen=True, eq=False)
class Indexed(ArrayView):
    """A part of an array, whose axes may be in another order."""

    picks: Picks
    order: tuple[int, ...]  # as in `numpy.transpose`, of the axes that the picks keep

    def _read(self, index: Any) -> NDArray[Any]:
        own = picks_of(index, self.shape)
        wanted = iter(as_index([own[axis] for axis in np.argsort(self.order)]))
        picks = [each if isinstance(each, int) else each[next(wanted)] for each in self.picks]
        kept = [axis for axis, each in zip(self.order, own, strict=True) if isinstance(each, range)]
        # zarr and HDF5 read only forwards.
        spans = (each for each in picks if isinstance(each, range))
        backward = tuple(axis for axis, span in enumerate(spans) if span.step < 0)
        forward = [e[::-1] if isinstance(e, range) and e.step < 0 else e for e in picks]
        pixels = np.asarray(self.inner[as_index(forward)])
        pixels = np.flip(pixels, backward) if backward else pixels
        return pixels.transpose(np.argsort(np.argsort(kept)).tolist())


def indexed(array: Any, index: Any, order: tuple[int, ...] | None = None) -> Any:
    """``array[index].transpose(order)``, without reading a file."""
    picks = picks_of(index, tuple(array.shape))
    shape = shape_of(picks)
    unturned = tuple(range(len(shape)))
    order = order or unturned
    if picks == list(map(range, array.shape)) and order == unturned:
        return array
    if not isinstance(array, FileArray):
        return array[index].transpose(order)
    chunks = [n for n, each in zip(array.chunks, picks, strict=True) if isinstance(each, range)]
    shape, pieces = (tuple(values[axis] for axis in order) for values in (shape, chunks))
    return Indexed(array.path, shape, array.dtype, pieces, array, picks, order)


@dataclass(frozen=True, eq=False)
class Recoded(ArrayView):
    """A lazy lookup of an integer array in a table. A table of rows adds a last axis."""

    table: NDArray[Any]

    @classmethod
    def of(cls, inner: FileArray, table: NDArray[Any]) -> Self:
        added = table.shape[1:]
        return cls(inner.path, inner.shape + added, table.dtype, inner.chunks + added, inner, table)

    def _read(self, index: Any) -> NDArray[Any]:
        entries = as_index(picks_of(index, self.shape))
        column = self.table[:, *entries[self.inner.ndim :]]
        return np.asarray(column.take(self.inner[entries[: self.inner.ndim]], 0, mode="clip"))


def plane_middles(
    box: Box, most: int, widest: int, fixed: Mapping[int, int] | None = None
) -> list[tuple[int | slice, ...]]:
    """Indices of the middles of up to `most` planes, spread evenly through a box.

    `fixed` gives the index to use along some axes.
    """
    fixed = fixed or {}
    counts = [1 if n in fixed else min(k, most) for n, k in enumerate(box.shape[:-2])]
    while math.prod(counts) > most:
        counts[counts.index(max(counts))] -= 1
    places = [
        [
            fixed.get(axis, box.start[axis] + (2 * nth + 1) * box.shape[axis] // (2 * count))
            for nth in range(count)
        ]
        for axis, count in enumerate(counts)
    ]
    middle = Box(box.start[-2:], box.stop[-2:]).middle(widest).slices
    return [(*at, *middle) for at in itertools.product(*places)]


def value_range(level: Any, fixed: Mapping[int, int] | None = None) -> tuple[float, float] | None:
    """The lowest and highest value in the middles of a few planes, or None if they are flat.

    `fixed` gives the index to use along some axes.
    """
    places = plane_middles(Box.of_shape(level.shape), _MOST_PLANES, _WIDEST, fixed)
    some = np.array([level[index] for index in places], np.float32)
    some = some[np.isfinite(some)]
    return (float(some.min()), float(some.max())) if some.size and np.ptp(some) else None
