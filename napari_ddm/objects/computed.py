"""Lazy arrays that are worked out from an image, piece by piece, wherever they are read."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import check_abandoned
from napari_ddm.io.arrays.views import ArrayView, picks_of
from napari_ddm.io.source import Source
from napari_ddm.solver.request.axes import Axes, ProblemSlice
from napari_ddm.tiling.boxes import Box


@dataclass(frozen=True, eq=False)
class ComputedImage(ABC):
    """A lazy array whose every slice is worked out from an image. Reads take in what they need."""

    image: Any  # the array of a `Source`
    axes: Axes

    dtype: ClassVar[np.dtype[Any]] = np.dtype(np.float32)

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, so that no cache travels to a worker."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes.shape

    @property
    def source(self) -> Source:
        """The array as a `Source`, which workers work out themselves if they see its file."""
        if not (file := Source(self.image).file):
            return Source(self)
        return Source(_ComputedFile(file.path, self.shape, self.dtype, self._chunks, file, self))

    def __getitem__(self, index: Any) -> NDArray[Any]:
        picks = picks_of(index, self.shape)
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in picks]
        region = Box(tuple(each[0] for each in spans), tuple(each[-1] + 1 for each in spans))
        values, space = np.zeros(region.shape, self.dtype), self.axes.space
        box = Box(*(tuple(end[axis] for axis in space) for end in (region.start, region.stop)))
        for where in self.axes.slices_in(region):
            place = where.box(box)
            values[place.within(region)] = self._compute(where, box).reshape(place.shape)
        return values[*(0 if isinstance(p, int) else slice(None, None, p.step) for p in picks)]

    @property
    def _chunks(self) -> tuple[int, ...]:
        return Source(self.image).chunks

    def _read(self, where: ProblemSlice, box: Box) -> NDArray[Any]:
        check_abandoned()
        return np.asarray(self.image[where.at(box)])

    @abstractmethod
    def _compute(self, where: ProblemSlice, box: Box) -> NDArray[Any]:
        """The values of one slice on a box in space."""


@dataclass(frozen=True, eq=False)
class _ComputedFile(ArrayView):
    """A `ComputedImage` of an image in a file."""

    computed: ComputedImage

    @property
    def modules(self) -> tuple[str, ...]:
        return (*self.inner.modules, "skimage")

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return self._read(index)  # its errors are not the file's

    def _read(self, index: Any) -> NDArray[Any]:
        return self.computed[index]
