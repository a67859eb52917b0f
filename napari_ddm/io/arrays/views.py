"""Lazy arrays that gather planes, or pick from, stack or recode others; and their value range."""

import contextlib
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
# From a plane's place and a window in it, the pixels; None if the plane is missing.
PlaneReader: TypeAlias = Callable[[tuple[int, ...], Index], NDArray[Any] | None]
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


@dataclass(frozen=True, eq=False)
class PlaneArray(FileArray):
    """An array that is read plane by plane. Missing planes are 0."""

    outer: int  # how many axes say which plane

    def _read(self, index: Any) -> NDArray[Any]:
        picks = picks_of(index, self.shape)
        pixels, window = np.zeros(shape_of(picks), self.dtype), picks[self.outer :]
        if not pixels.size:
            return pixels
        places = ([each] if isinstance(each, int) else each for each in picks[: self.outer])
        planes = pixels.reshape(-1, *shape_of(window))
        with self._reader() as read:
            for number, place in enumerate(itertools.product(*places)):
                if (plane := read(place, as_index(window))) is not None:
                    planes[number] = plane
        return pixels

    @abstractmethod
    def _reader(self) -> AbstractContextManager[PlaneReader]:
        """Yield a plane reader. Files are open only meanwhile, so Windows can replace them."""


@dataclass(frozen=True, eq=False)
class RawPlanes(PlaneArray):
    """Uncompressed planes that lie anywhere in one or several files."""

    paths: tuple[Path, ...]
    places: NDArray[np.int64]  # for each plane, its file's number and its offset; -1 if missing

    @property
    def files(self) -> list[Path]:
        return list(self.paths)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[PlaneReader]:
        def read(place: tuple[int, ...], window: Index) -> NDArray[Any] | None:
            number, offset = self.places[place].tolist()
            if number < 0:
                return None
            file = MappedFile(self.paths[number])
            return file.read(file.array(offset, self.dtype, self.shape[self.outer :])[window])

        yield read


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
    def _reader(self) -> Iterator[PlaneReader]:
        yield lambda place, window: self.parts[place][window] if place in self.parts else None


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
class Reshaped(ArrayView, PlaneArray):
    """A lazy reshape of an array's leading axes. Planes beyond the array's end are 0."""

    @classmethod
    def of(cls, inner: FileArray, lengths: tuple[int, ...], plane_ndim: int) -> Self:
        shape = (*lengths, *inner.shape[-plane_ndim:])
        chunks = (1,) * len(lengths) + inner.chunks[-plane_ndim:]
        return cls(inner.path, shape, inner.dtype, chunks, len(lengths), inner)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[PlaneReader]:
        stored = self.inner.shape[: self.inner.ndim - self.ndim + self.outer]

        def read(place: tuple[int, ...], window: Index) -> NDArray[Any] | None:
            number = np.ravel_multi_index(place, self.shape[: self.outer]) if place else 0
            if number >= math.prod(stored):
                return None
            return self.inner[*map(int, np.unravel_index(number, stored)), *window]

        yield read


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
        pixels = np.asarray(self.inner[as_index(picks)])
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
