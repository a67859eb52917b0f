"""Getting a tile's pixels to its worker: by path if the worker sees the file, or else by value."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend
from napari_ddm.io.sharing import Stamp
from napari_ddm.io.source import Source
from napari_ddm.solver.request.options import Request

Pixels: TypeAlias = Callable[[], NDArray[Any]]  # to be called on the worker


class TileReader:
    def __init__(self, request: Request, backend: Backend) -> None:
        self._request = request
        sources = [request.source, *([request.mask.source] if request.mask else [])]
        self._sent = [source for source in sources if not _is_shared(source, backend)]

    @property
    def bytes_sent_for_a_pixel(self) -> int:
        return sum(source.dtype.itemsize for source in self._sent)

    def pixels(self, index: tuple[int | slice, ...]) -> Pixels:
        """They are NaN where they are masked."""
        image, mask = self._part(self._request.source, index), self._request.mask
        if mask is None:
            return image
        return functools.partial(_blanked, image, self._part(mask.source, mask.index(index)))

    def _part(self, source: Source, index: tuple[int | slice, ...]) -> Pixels:
        if source in self._sent or source.file is None:
            return functools.partial(np.asarray, source.read(index))
        return functools.partial(source.file.__getitem__, index)


def _is_shared(source: Source, backend: Backend) -> bool:
    file = source.file
    return bool(file and backend.holds_everywhere(Stamp.of(file.location, file.modules).holds))


def _blanked(image: Pixels, mask: Pixels) -> NDArray[Any]:
    pixels = image()
    blank = np.array(np.nan, np.result_type(pixels.dtype, np.float32))
    return np.where(mask().astype(bool, copy=False), blank, pixels)
