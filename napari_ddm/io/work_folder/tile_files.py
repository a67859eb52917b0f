"""Fields on an image, kept in one file for each tile. The manual gives the format."""

import functools
import itertools
import json
import math
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import MappedFile
from napari_ddm.io.work_folder import filesystem
from napari_ddm.tiling.boxes import Box

_THUMBNAIL_STRIDES = (8, 64)  # they add 2% of a field, and spare a zoomed-out viewer the rest
_SLAB_BYTES = 2**20  # that are copied at once for writing; less costs more calls
_ALIGNMENT = 64


class TileFile(NamedTuple):
    """A file that holds solver arrays for one tile's core, the tile without its overlap."""

    name: str
    box: Box
    steps: int = 0  # that the tile has taken
    sums: tuple[float, ...] = ()  # as the tile saw them after those steps, if it measured
    inner_sums: tuple[float, ...] = ()  # their part that no neighbour changes; it is not stored


def write_tile_file(
    folder: Path,
    file: TileFile,
    fields: NDArray[Any],
    rim: int = 0,
    *,
    thumbnails: bool = False,
) -> TileFile:
    """Atomically write a stack of solver arrays, covering the file's box, to a tile file.

    Borders `rim` wide are stored as separate blocks, so that neighbouring tiles read little else.
    """
    blocks = [(len(fields), ranges) for ranges in _split_off_rims(file.box, rim)]
    blocks += [(1, _lattice(file.box, n)) for n in _THUMBNAIL_STRIDES if thumbnails]
    header = {
        "dtype": fields.dtype.str,
        "steps": file.steps,
        "sums": file.sums,
        "blocks": [[count, [[r.start, r.stop, r.step] for r in each]] for count, each in blocks],
    }
    line = json.dumps(header).encode()
    draft = folder / f"{secrets.token_hex(8)}.part"
    try:
        with draft.open("wb") as stream:
            stream.write(line + b" " * (-(len(line) + 1) % _ALIGNMENT) + b"\n")
            for count, ranges in blocks:
                starts = zip(ranges, file.box.start, strict=True)
                index = tuple(slice(r.start - at, r.stop - at, r.step) for r, at in starts)
                for field in fields[:count, *index]:
                    parts = min(field.nbytes // _SLAB_BYTES + 1, len(field) or 1)
                    for part in np.array_split(field, parts):
                        stream.write(np.ascontiguousarray(part).ravel().data)
        filesystem.replace(draft, folder / file.name)
    finally:
        draft.unlink(missing_ok=True)
    return file


def find_tile_file(folder: Path, name: str, box: Box) -> TileFile | None:
    """The tile file called `name` in a folder, or None unless it is there and whole."""
    try:
        opened = _TileFileReader(folder / name)
    except OSError:
        return None
    return TileFile(name, box, opened.steps, opened.sums)


@dataclass(frozen=True)
class TileFiles:
    """The tile files of one problem. Any box can be read, however they were cut."""

    folder: Path
    members: tuple[TileFile, ...] = ()

    def plus(self, members: Iterable[TileFile]) -> "TileFiles":
        """A copy with more tile files, which replace any on the same boxes."""
        by_box = {file.box: file for file in (*self.members, *members)}
        return TileFiles(self.folder, tuple(by_box.values()))

    def near(self, box: Box) -> "TileFiles":
        """A copy with only the files that meet a box, which is all that a worker need be sent."""
        if not self.members:
            return self
        starts, stops = self._corners
        met = np.flatnonzero(((starts < box.stop) & (stops > box.start)).all(axis=1))
        return TileFiles(self.folder, tuple(self.members[n] for n in met))

    def read(self, box: Box, out: NDArray[Any], strides: tuple[int, ...] | None = None) -> None:
        """Read the first arrays on a box into a stack, optionally strided from its first corner."""
        wanted = tuple(map(range, box.start, box.stop, strides or (1,) * len(box.start)))
        for file in self.near(box).members:
            _TileFileReader(self.folder / file.name).copy(wanted, out)

    def read_field(self, field: int, box: Box, out: NDArray[Any]) -> None:
        for file in self.near(box).members:
            wanted = tuple(map(range, box.start, box.stop))
            _TileFileReader(self.folder / file.name).copy(wanted, out[None], field)

    def remove_all_but(self, kept: "TileFiles") -> None:
        names = {file.name for file in self.members} - {file.name for file in kept.members}
        filesystem.remove(self.folder / name for name in names)

    @functools.cached_property
    def _corners(self) -> tuple[NDArray[Any], NDArray[Any]]:
        boxes = [file.box for file in self.members]
        return np.array([box.start for box in boxes]), np.array([box.stop for box in boxes])


@dataclass(frozen=True)
class StoredPixels:
    """A tile's pixels, which stay on disk until they are sliced."""

    files: TileFiles
    domain: Box
    dtype: np.dtype[Any]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        box = self.domain.part(index)
        pixels = np.empty((1, *box.shape), self.dtype)
        self.files.read(box, pixels)
        return np.asarray(pixels[0])


class _TileFileReader:
    """A tile file's header and blocks."""

    def __init__(self, path: Path) -> None:
        self._blocks: list[tuple[tuple[range, ...], NDArray[Any]]] = []
        try:
            self._file = MappedFile(path)
            header = json.loads(self._file.bytes.readline())
            offset, self.steps = self._file.bytes.tell(), int(header["steps"])
            self.sums = tuple(map(float, header["sums"]))
            for count, spans in header["blocks"]:
                ranges = tuple(range(*span) for span in spans)
                shape = (count, *map(len, ranges))
                block = self._file.array(offset, _number_type(header["dtype"]), shape)
                self._blocks.append((ranges, block))
                offset += block.nbytes
        except (ValueError, TypeError, KeyError) as error:
            raise OSError(f"{str(path)!r} is damaged: {error!r}") from None

    def copy(self, wanted: tuple[range, ...], out: NDArray[Any], first: int = 0) -> None:
        common = math.gcd(*(n for span in wanted[-2:] for n in (span.start, span.step)))
        stride = max(held[-1].step for held, _ in self._blocks if common % held[-1].step == 0)
        for held, block in self._blocks:
            if held[-1].step == stride and all(shared := list(map(_common_slices, wanted, held))):
                there, here = zip(*filter(None, shared), strict=True)
                self._file.copy(block[first : first + len(out), *here], out[:, *there])


def _number_type(name: str) -> np.dtype[Any]:
    if (dtype := np.dtype(name)).kind not in "biuf":
        raise TypeError(f"{name} is no number type")
    return dtype


def _common_slices(wanted: range, held: range) -> tuple[slice, slice] | None:
    """Index the overlap in `wanted` and in `held`, or None. `wanted` must lie on `held`'s grid."""
    first = max(-(-(held.start - wanted.start) // wanted.step), 0)
    if not (common := range(wanted.start, min(wanted.stop, held.stop), wanted.step)[first:]):
        return None
    start, last = held.index(common[0]), held.index(common[-1])
    return slice(first, first + len(common)), slice(start, last + 1, wanted.step // held.step)


def _split_off_rims(box: Box, rim: int) -> Iterator[tuple[range, ...]]:
    """Split a box into its rims and middle along the last axis; rows are long runs already."""
    *rows, columns = map(range, box.start, box.stop)
    cuts = [columns.start, columns.stop]
    if 0 < 2 * rim < len(columns):
        cuts[1:1] = columns.start + rim, columns.stop - rim
    return ((*rows, range(*ends)) for ends in itertools.pairwise(cuts))


def _lattice(box: Box, stride: int) -> tuple[range, ...]:
    strides = (1,) * (len(box.start) - 2) + (stride,) * 2
    return tuple(
        range(-(-start // step) * step, stop, step)
        for start, stop, step in zip(box.start, box.stop, strides, strict=True)
    )
