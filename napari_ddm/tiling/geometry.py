"""The shape and the voxel of the space in which one problem is solved."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Geometry:
    """The two, three or four axes along which a problem is solved."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # relative to the smallest step in space
    # Which of the user's spatial axes have one pixel, and are left out.
    dropped: tuple[int, ...] = ()
    across: int = 0  # of three axes, the one that is neither Y nor X; of four, Z
    time: int | None = None  # the axis T, if a movie's frames are solved together

    @functools.cached_property
    def slopes(self) -> tuple[float, ...]:
        """The factor on a difference along each axis: the reciprocal of its spacing."""
        return tuple(1 / step for step in self.spacing)

    @functools.cached_property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def stretched(self, step: float) -> Self:
        """A copy of the geometry with `step` as the spacing from one frame to the next."""
        spacing = (step if axis == self.time else own for axis, own in enumerate(self.spacing))
        return replace(self, spacing=tuple(spacing))

    def as_planes(self, array: NDArray[Any]) -> NDArray[Any]:
        """A view with Y and X last, of an array whose last axes are this geometry's.

        Of four axes, T and Z precede them, in this order.
        """
        if (ndim := len(self.shape)) == 4:
            assert self.time is not None
            return np.moveaxis(array, (self.time - 4, self.across - 4), (-4, -3))
        return array if ndim == 2 else np.moveaxis(array, self.across - 3, -3)
