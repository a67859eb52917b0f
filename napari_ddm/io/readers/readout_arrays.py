"""The pixels of the files that openreadout decodes, as arrays."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openreadout
from numpy.typing import NDArray

from napari_ddm.io.arrays.parsed import ParsedFiles
from napari_ddm.io.arrays.views import PlaneArray, PlaneReader, as_ranges, picks_of
from napari_ddm.io.metadata import Index

_MOST_CACHED = 2**24  # bytes. An open file keeps what it has decoded, so it is opened anew
_BYTES_FOR_A_BLOCK = 2**15  # that take longer to decode than a block's entry does to parse
_FEWEST_KEPT_OPEN = 200  # blocks. Fewer are soon parsed, and a folder may have many such files


class Decoder:
    """An openreadout file of so many `blocks`, which is opened no more often than pays."""

    def __init__(self, path: Path, blocks: int, file: Any = None) -> None:
        self._path, self._blocks, self._file, self._decoded = path, blocks, file, 0

    def read_plane(self, decoded_bytes: int, *place: int, **window: Any) -> NDArray[Any] | None:
        """Read part of a plane, or return None if the file lacks that plane."""
        if self._decoded > max(_MOST_CACHED, self._blocks * _BYTES_FOR_A_BLOCK):
            self._close()
        self._file = self._file or openreadout.File(self._path)
        self._decoded += decoded_bytes
        try:
            return np.asarray(self._file.read_plane(*place, **window))
        except openreadout.CorruptFileError as error:
            if not re.search("no subblock for image|no plane file holds", str(error)):
                raise
        return None

    def rest(self) -> None:
        """End a spell of reading."""
        if self._blocks < _FEWEST_KEPT_OPEN:
            self._close()

    def _close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._decoded = None, 0


@dataclass(frozen=True, eq=False)
class ReadoutArray(PlaneArray):
    """A level of an image that openreadout decodes, as TCZYX and any samples."""

    image: int
    level: int
    decoders: ParsedFiles

    @property
    def modules(self) -> tuple[str, ...]:
        return ("openreadout",)

    @contextlib.contextmanager
    def _reader(self, window: Index) -> Iterator[PlaneReader]:
        picks = picks_of(window[:2], self.shape[3:5])
        (top, bottom), (left, right) = (sorted([span[0], span[-1]]) for span in as_ranges(picks))
        region = [left, top, right - left + 1, bottom - top + 1]
        within = [0 if isinstance(each, int) else slice(None, None, each.step) for each in picks]
        size = max(self.chunk_bytes, region[2] * region[3] * self.dtype.itemsize)

        def read(place: tuple[int, ...]) -> NDArray[Any] | None:
            t, c, z = place
            box = decoder.read_plane(size, self.image, c, z, t, level=self.level, region=region)
            return None if box is None else box[*within, *window[2:]]

        with self.decoders.borrowed() as decoder:
            yield read
            decoder.rest()
