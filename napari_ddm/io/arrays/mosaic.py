"""A lazy array of tiles that are laid side by side, with no stitching."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray
from napari_ddm.io.arrays.views import as_index, as_ranges, picks_of, shape_of


@dataclass(frozen=True, eq=False)
class Mosaic(FileArray):
    """Tiles of one shape. A later one covers an earlier one, and gaps are 0."""

    tiles: tuple[FileArray, ...]
    corners: NDArray[np.int64]  # each tile's first pixel, along every axis

    @classmethod
    def of(cls, tiles: Sequence[FileArray], corners: NDArray[np.int64]) -> Self:
        first = tiles[0]
        shape = tuple((corners.max(0) + first.shape).tolist())
        return cls(first.path, shape, first.dtype, first.chunks, tuple(tiles), corners)

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(file for tile in self.tiles for file in tile.files))

    @property
    def modules(self) -> tuple[str, ...]:
        return self.tiles[0].modules

    def _read(self, index: Any) -> NDArray[Any]:
        picks = picks_of(index, self.shape)
        spans = [span if span.step > 0 else span[::-1] for span in as_ranges(picks)]
        lengths, starts, steps = np.array([(len(s), s.start, s.step) for s in spans]).T
        pixels = np.zeros(lengths, self.dtype)
        # For each tile, the first of the wanted pixels in it, and the first beyond it.
        firsts, ends = (
            np.clip(-((starts - edges) // steps), 0, lengths)
            for edges in (self.corners, self.corners + self.tiles[0].shape)
        )
        for number in np.flatnonzero((firsts < ends).all(1)):
            place = tuple(map(slice, firsts[number], ends[number]))
            wanted = (span[part] for span, part in zip(spans, place, strict=True))
            shifted = zip(wanted, self.corners[number].tolist(), strict=True)
            own = as_index([range(s.start - at, s.stop - at, s.step) for s, at in shifted])
            pixels[place] = self.tiles[number][own]
        backward = tuple(axis for axis, span in enumerate(as_ranges(picks)) if span.step < 0)
        return np.flip(pixels, backward).reshape(shape_of(picks))
