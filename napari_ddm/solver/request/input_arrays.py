"""A model's mask, lined up with the image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.source import Source
from napari_ddm.models.base import Model
from napari_ddm.solver.request.axes import Axes


@dataclass(frozen=True)
class Mask:
    source: Source
    axes: list[int]  # the image's axes that the mask has

    @classmethod
    def of(cls, model: Model, axes: Axes) -> "Mask | None":
        if (given := getattr(model, "mask", None)) is None:
            return None
        source = Source(given, "mask")
        return cls(source, axes.of_mask(source.shape))

    def everywhere(self, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        """All of it, ready to broadcast against an image of this shape."""
        lengths = [length if axis in self.axes else 1 for axis, length in enumerate(shape)]
        return self.source.read((slice(None),) * len(self.axes)).astype(bool).reshape(lengths)

    def index(self, in_image: tuple[int | slice, ...]) -> tuple[int | slice, ...]:
        return tuple(in_image[axis] for axis in self.axes)
