"""A run's image as it lies in tile files on disk."""

import contextlib
import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.work_folder.tile_files import TileFiles
from napari_ddm.tiling.boxes import Box

ProblemIndex: TypeAlias = tuple[int | None, ...]  # a problem's index: None along space


class StoredProblem(NamedTuple):
    """One problem's tile files. Its intensities are offset + scale · (the first field)."""

    files: TileFiles
    scale: float = 1.0
    offset: float = 0.0


@dataclass
class StoredImage:
    """An image in tile files, and 0 where there is none yet. `changes` counts those of `parts`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    space: list[int]
    parts: dict[ProblemIndex, StoredProblem] = field(default_factory=dict)
    changes: int = 0

    def put(self, place: ProblemIndex, part: StoredProblem) -> None:
        self.parts[place] = part
        self.changes += 1

    def near(self, spans: tuple[range, ...]) -> "StoredImage":
        """A snapshot of the image with only the files that `read` needs for these spans."""
        places = itertools.product(
            *([None] if axis in self.space else span for axis, span in enumerate(spans))
        )
        parts = {
            place: part._replace(files=part.files.near(self._box(spans)))
            for place in places
            if (part := self.parts.get(place))
        }
        return StoredImage(self.shape, self.dtype, self.space, parts)

    def read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        pixels = np.zeros(tuple(map(len, spans)), self.dtype)
        strides = tuple(spans[axis].step for axis in self.space)
        for place, part in self.near(spans).parts.items():
            index = zip(place, spans, strict=True)
            values = pixels[*(slice(None) if i is None else span.index(i) for i, span in index)]
            values[...] = -part.offset / part.scale
            part.files.read(self._box(spans), values[None], strides)
            if part.scale != 1:
                values *= part.scale
            if part.offset:
                values += part.offset
        return pixels

    def _box(self, spans: tuple[range, ...]) -> Box:
        own = [spans[axis] for axis in self.space]
        return Box(tuple(span.start for span in own), tuple(span.stop for span in own))


class Subsampled:
    """A strided, sliceable view of a `StoredImage`, for display."""

    def __init__(self, image: StoredImage, strides: tuple[int, ...]) -> None:
        self._image = image
        self._spans = [range(0, *each) for each in zip(image.shape, strides, strict=True)]
        self.shape, self.dtype = tuple(map(len, self._spans)), image.dtype
        self.ndim, self.chunks = len(self.shape), (1,) * len(self.shape)

    def __getitem__(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        parts = [span[each] for span, each in zip(self._spans, index, strict=True)]
        spans = tuple(range(each, each + 1) if isinstance(each, int) else each for each in parts)
        pixels = self._read(spans)
        return pixels[*(0 if isinstance(each, int) else slice(None) for each in parts), ...]

    def _read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        for _ in range(2):  # the run may replace a file while it is being read
            with contextlib.suppress(FileNotFoundError, PermissionError):  # the latter on Windows
                return self._image.read(spans)
        return np.zeros(tuple(map(len, spans)), self.dtype)
