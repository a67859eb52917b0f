"""The shape and the voxel of the space in which one problem is solved."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Geometry:
    """The two or three axes along which a problem is solved."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # relative to the smallest step
    # Which of the user's spatial axes have one pixel, and are left out.
    dropped: tuple[int, ...] = ()

    @property
    def slopes(self) -> tuple[float, ...]:
        """What a difference along each axis is multiplied by."""
        return tuple(1 / step for step in self.spacing)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)
