"""Memory maps of uncompressed files, whose pages do not stay resident."""

import math
import mmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SLAB_BYTES = 2**24  # that stay resident at once; thinner slabs cost more calls


class MappedFile:
    """A file's bytes, mapped for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self.bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def array(self, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        if (end := offset + math.prod(shape) * dtype.itemsize) > len(self.bytes):
            raise OSError(
                f"{str(self._path)!r} is truncated: it has {len(self.bytes)} of {end} bytes."
            )
        return np.ndarray(shape, dtype, self.bytes, offset)

    def read(self, view: NDArray[Any]) -> NDArray[Any]:
        """A copy of part of an `array`."""
        pixels = np.empty(np.shape(view), view.dtype)
        self.copy(np.asarray(view), pixels)
        return pixels

    def copy(self, view: NDArray[Any], out: NDArray[Any]) -> None:
        """Copy part of an `array` slab by slab: pages that stay mapped count as memory in use."""
        spans = [abs(stride) * (n - 1) for stride, n in zip(view.strides, view.shape, strict=True)]
        if max(spans, default=0) > _SLAB_BYTES:
            axis = spans.index(max(spans))
            halves = zip(np.array_split(view, 2, axis), np.array_split(out, 2, axis), strict=True)
            for half in halves:
                self.copy(*half)
            return
        out[...] = view
        if hasattr(mmap, "MADV_DONTNEED"):
            self.bytes.madvise(mmap.MADV_DONTNEED)
