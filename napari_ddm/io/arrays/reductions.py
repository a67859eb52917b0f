"""Lazy arrays that keep some places along one axis of another, or project along it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray
from napari_ddm.io.arrays.views import ArrayView, as_index, picks_of, shape_of

_MOST_PIXELS = 2**23  # that a projection reads at once, unless one plane has more


@dataclass(frozen=True, eq=False)
class Picked(ArrayView):
    """A lazy ``numpy.take``: some places along one axis of an array, in any order."""

    axis: int
    places: tuple[int, ...]

    @classmethod
    def of(cls, inner: Any, axis: int, places: tuple[int, ...]) -> Any:
        if not isinstance(inner, FileArray):
            return np.take(inner, places, axis)
        shape = (*inner.shape[:axis], len(places), *inner.shape[axis + 1 :])
        return cls(inner.path, shape, inner.dtype, inner.chunks, inner, axis, places)

    def _read(self, index: Any) -> NDArray[Any]:
        picks, axis = picks_of(index, self.shape), self.axis
        before, after = as_index(picks[:axis]), as_index(picks[axis + 1 :])
        if isinstance(wanted := picks[axis], int):
            return self.inner[*before, self.places[wanted], *after]
        pixels = np.empty(shape_of(picks), self.dtype)
        parts = np.moveaxis(pixels, len(shape_of(picks[:axis])), 0)
        for number, place in enumerate(wanted):
            parts[number] = self.inner[*before, self.places[place], *after]
        return pixels


@dataclass(frozen=True, eq=False)
class Projected(ArrayView):
    """A lazy projection: the "max", "mean" or "sum" along one axis of an array."""

    axis: int
    how: str

    @classmethod
    def of(cls, inner: Any, axis: int, how: str) -> Any:
        dtype = inner.dtype if how == "max" else np.result_type(inner.dtype, np.float32)
        if not isinstance(inner, FileArray):
            return getattr(inner, how)(axis).astype(dtype)
        shape, chunks = (each[:axis] + each[axis + 1 :] for each in (inner.shape, inner.chunks))
        return cls(inner.path, shape, dtype.newbyteorder("="), chunks, inner, axis, how)

    def _read(self, index: Any) -> NDArray[Any]:
        picks, depth = picks_of(index, self.shape), self.inner.shape[self.axis]
        before, after = as_index(picks[: self.axis]), as_index(picks[self.axis :])
        along = len(shape_of(picks[: self.axis]))
        planes = max(_MOST_PIXELS // max(int(np.prod(shape_of(picks))), 1), 1)
        combine, dtype = (np.maximum, self.dtype) if self.how == "max" else (np.add, np.dtype("f8"))
        total: Any = None
        for start in range(0, depth, planes):
            slab = self.inner[*before, slice(start, min(start + planes, depth)), *after]
            part = combine.reduce(slab, along, dtype)
            total = part if total is None else combine(total, part)
        return np.asarray(np.divide(total, depth) if self.how == "mean" else total, self.dtype)
