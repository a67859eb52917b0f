"""Telling whether files are as they were: cheaply by their stamps, and surely by their contents."""

import hashlib
import itertools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from napari_ddm.io.remote import ZARR_FILES
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.source import Source
from napari_ddm.tiling.boxes import Box

_MOST_HASHED_BYTES = 2**32  # of more, only a sample is read
_SAMPLED_BLOCKS = 16
_BLOCK_BYTES = 2**22
_MOST_WATCHED_FILES = 5000  # of one zarr, so that a run on a part of a huge one starts at once
_CLOCK_TICK = 2.0  # seconds: the coarsest that file systems have


class InputChangedError(OSError):
    """The error for an input that has vanished or changed while a run was using it."""


class _Entry(NamedTuple):
    """One file as its folder or its bucket lists it."""

    name: str
    size: int
    version: object  # its time of writing, or an object's tag
    modified: float = 0
    touched: float = 0  # when anything about it last changed, which no copy preserves


def _entries(location: Location) -> Iterator[_Entry]:
    """A file, or all files below a folder. An address that cannot be listed gives none."""
    if isinstance(location, Url):
        if (store := location.store()).can_be_listed():
            yield from itertools.starmap(_Entry, store.listing())
        return
    inside = (
        _files_below(str(location)) if location.is_dir() else [(str(location), location.stat())]
    )
    for path, found in inside:
        name = path.removeprefix(str(location))
        yield _Entry(name, found.st_size, found.st_mtime_ns, found.st_mtime, found.st_ctime)


def _files_below(folder: str) -> Iterator[tuple[str, os.stat_result]]:
    with os.scandir(folder) as listing:
        for each in listing:
            if each.is_dir():
                yield from _files_below(each.path)
            elif not each.name.startswith(".") or each.name in ZARR_FILES:
                yield each.path, each.stat()


def digest_of(*values: object) -> str:
    """A short hash of values whose `repr` is the same in every process."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:32]


class Stamps(NamedTuple):
    """Hashes of what a listing tells of some files, without a byte of them being read."""

    written: str  # of their names, sizes and times of writing, which a move keeps
    touched: str  # of those and of their times of any change
    newest: float  # of the times of writing
    latest: float  # of all the times
    size: int

    @classmethod
    def of(cls, files: Iterable[Location], most: int | None = None) -> Self:
        """Stamp files, and up to `most` in each folder among them."""
        written = touched = size = 0
        newest = latest = 0.0
        for number, location in enumerate(files):
            for entry in itertools.islice(_entries(location), most):
                # A sum does not depend on the order of the listing.
                written += int(digest_of(number, *entry[:3]), 16)
                touched += int(digest_of(number, *entry), 16)
                newest, size = max(newest, entry.modified), size + entry.size
                latest = max(latest, newest, entry.touched)
        return cls(f"{written:x}", f"{touched:x}", newest, latest, size)


class ChangeWatch:
    """The files that a run reads, as they were at its start."""

    def __init__(self, files: Sequence[Location], most: int | None = _MOST_WATCHED_FILES) -> None:
        self._most = most
        self._stamps = {file: self._stamp(file) for file in dict.fromkeys(files)}

    def check(self) -> None:
        """Raise `InputChangedError` if one of the files has gone or has been written to since."""
        for file, before in self._stamps.items():
            if (now := self._stamp(file)) != before:
                fate = "was changed" if now else "vanished"
                raise InputChangedError(
                    f"{str(file)!r} {fate} during the run, so there is no result. Repeat the run "
                    "once that file is at rest."
                )

    def _stamp(self, file: Location) -> str | None:
        try:
            return Stamps.of([file], self._most).written
        except (FileNotFoundError, NotADirectoryError):
            return None


class Edition(NamedTuple):
    """A digest of some contents, and the stamp of their files that spares computing it again."""

    stamp: str
    digest: str


def edition_of_pixels(source: Source, known: Edition | None, check: Callable[[], None]) -> Edition:
    """The edition of an input's pixels. They are read only if their files' stamp is not `known`.

    Of a huge image only a sample is read, so it counts as another once its files are rewritten.
    """
    stamps = Stamps.of(source.paths())
    stamp = digest_of(stamps.touched, source.shape)  # a TIFF's levels share their file
    if known and stamps.size and known.stamp == stamp:
        return known
    # A file could change again within its clock's tick, and keep its stamp.
    is_settled = abs(time.time() - stamps.latest) > _CLOCK_TICK
    is_huge = math.prod(source.shape) * source.dtype.itemsize > _MOST_HASHED_BYTES
    hashed = hashlib.sha256(stamps.written.encode() if is_huge else b"")
    for block in _blocks(source, _SAMPLED_BLOCKS if is_huge else None):
        check()
        hashed.update(np.ascontiguousarray(source.read(block), source.dtype.newbyteorder("<")).data)
    return Edition(stamp if is_settled else "", hashed.hexdigest()[:32])


def _blocks(source: Source, most: int | None) -> Iterator[tuple[slice, ...]]:
    """Cut an array into blocks of whole chunks, and yield all or `most` that are evenly spread."""
    edges = list(map(min, source.chunks, source.shape))
    for axis in reversed(range(len(edges))):
        room = _BLOCK_BYTES // (math.prod(edges) * source.dtype.itemsize)
        edges[axis] = min(edges[axis] * max(room, 1), source.shape[axis])
    counts = [-(-length // edge) for length, edge in zip(source.shape, edges, strict=True)]
    total = math.prod(counts)
    wanted = min(most or total, total)
    for nth in range(wanted):
        place: Any = np.unravel_index(nth * (total - 1) // max(wanted - 1, 1), counts)
        start = np.multiply(place, edges)
        stop = np.minimum(start + edges, source.shape)
        yield Box(tuple(start.tolist()), tuple(stop.tolist())).slices


def edition_of_file(location: Location, known: Edition | None = None) -> Edition:
    """The edition of the bytes of a file or a zarr. They are read only if its stamp is not `known`.

    Of huge files, only the sizes and each one's middle count.
    """
    if isinstance(location, Url) and not location.is_zarr():
        return Edition("", digest_of_bytes(location.read_bytes()))
    stamps = Stamps.of([location])
    if known and known.stamp == stamps.written:
        return known
    if isinstance(location, Url):
        return Edition(stamps.written, stamps.written)
    is_huge = stamps.size > _MOST_HASHED_BYTES
    if location.is_file():
        return Edition(stamps.written, _digest_of_file(location, is_huge))
    entries = sorted((each.name.replace(os.sep, "/"), each.size) for each in _entries(location))
    read = entries[:: len(entries) // _SAMPLED_BLOCKS + 1 if is_huge else 1]
    digests = [_digest_of_file(location / name[1:], is_huge) for name, _ in read]
    return Edition(stamps.written, digest_of(entries, digests))


def digest_of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _digest_of_file(path: Path, only_middle: bool) -> str:
    with path.open("rb") as file:
        if not only_middle:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
        file.seek((size := path.stat().st_size) // 2)
        return digest_of(size, digest_of_bytes(file.read(_BLOCK_BYTES)))
