"""A model's per-pixel inputs, lined up with the image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.source import Source
from napari_ddm.solver.request.axes import Axes
from napari_ddm.tiling.boxes import Box


@dataclass(frozen=True)
class InputArray:
    """A mask or a local weight. It is the same along any of the image's axes that it lacks."""

    source: Source
    axes: list[int]  # the image's axes that it has

    @classmethod
    def of(cls, given: Any, name: str, axes: Axes) -> "InputArray | None":
        if given is None:
            return None
        source = Source(given, name)
        return cls(source, axes.of_input(name, source.shape))

    def index(self, in_image: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(in_image[axis] for axis in self.axes)

    def on(self, box: Box) -> NDArray[Any]:
        """Its values on a box of the image, with all the image's axes."""
        lengths = [length if axis in self.axes else 1 for axis, length in enumerate(box.shape)]
        return np.broadcast_to(self.source.read(self.index(box.slices)).reshape(lengths), box.shape)
