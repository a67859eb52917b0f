"""The roles of an image's axes, the problems that they hold, and a mask lined up with them."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import CHANNELS, SPACE, default_axes
from napari_ddm.io.source import Source
from napari_ddm.tiling.boxes import Box


@dataclass(frozen=True)
class ProblemSlice:
    """The index and channel of one independently solved slice of the image."""

    index: tuple[int | None, ...]  # None along space
    channel: int | None  # None for alpha, which is copied

    def at(self, box: Box) -> tuple[int | slice, ...]:
        return self.indexed(box.slices)

    def indexed(self, along_space: tuple[slice, ...]) -> tuple[int | slice, ...]:
        slices = iter(along_space)
        return tuple(next(slices) if i is None else i for i in self.index)

    def box(self, along_space: Box) -> Box:
        """Turn a box along space into this problem's box with all the image's axes."""
        ends = [
            (i, i + 1) if isinstance(i, int) else (i.start, i.stop) for i in self.at(along_space)
        ]
        return Box(*zip(*ends, strict=True))

    def meets(self, region: Box) -> bool:
        places = zip(self.index, region.start, region.stop, strict=True)
        return all(i is None or start <= i < stop for i, start, stop in places)


@dataclass(frozen=True)
class Axes:
    """An image's shape, and a letter for the role of each axis."""

    names: str
    shape: tuple[int, ...]
    joins_frames: bool = False  # T is solved as one more spatial axis

    @classmethod
    def parse(cls, axes: object, shape: tuple[int, ...]) -> Self:
        if len(shape) < 2:
            raise ValueError(f"image must have at least two axes, but its shape is {shape}.")
        if axes is None:
            if len(shape) > 2 and shape[-1] in (3, 4):
                raise ValueError(
                    f"The last axis of this image of shape {shape} could be colour. Say which with "
                    f"axes: {default_axes(len(shape) - 1) + 'C'!r} for channels ('S' in place of "
                    f"'C' for RGB or RGBA), or {default_axes(len(shape))!r} if it is space."
                )
            return cls(default_axes(len(shape)), shape)
        if not isinstance(axes, str):
            raise TypeError(f"axes must be a string such as 'TZYX', not {axes!r}.")
        names = axes.upper()
        if len(names) != len(shape) or not (names.isascii() and names.isalpha()):
            raise ValueError(
                f"axes={axes!r} must have one letter for each of the {len(shape)} axes of the "
                f"image, whose shape is {shape}."
            )
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"axes={axes!r} names {' and '.join(repeated)} more than once.")
        if sum(name in SPACE for name in names) < 2:
            raise ValueError(
                f"axes={axes!r} must name at least two of the spatial axes Z, Y and X."
            )
        return cls(names, shape)

    @property
    def named_space(self) -> list[int]:
        return [axis for axis, name in enumerate(self.names) if name in SPACE]

    @property
    def space(self) -> list[int]:
        """The indices of the axes that are solved jointly. A one-plane stack is treated as 2D."""
        space = self.named_space
        flat = [axis for axis in space if self.shape[axis] == 1][: len(space) - 2]
        time = [self.names.index("T")] if self.joins_frames else []
        return sorted(axis for axis in (*time, *space) if axis not in flat)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.space)

    @property
    def channels(self) -> int:
        return math.prod(self._colours().values())

    @property
    def problems(self) -> int:
        apart = (*self.space, *self._colours())
        others = (n for axis, n in enumerate(self.shape) if axis not in apart)
        return self.channels * math.prod(others)

    def slices(self) -> list[ProblemSlice]:
        return self.slices_in(Box.of_shape(self.shape))

    def slices_in(self, region: Box) -> list[ProblemSlice]:
        space, colours = self.space, self._colours()
        numbers: dict[object, int] = {
            at: number for number, at in enumerate(itertools.product(*map(range, colours.values())))
        }
        spans = map(range, region.start, region.stop)
        places = [[None] if axis in space else span for axis, span in enumerate(spans)]
        return [
            ProblemSlice(index, numbers.get(tuple(index[axis] for axis in colours)))
            for index in itertools.product(*places)
        ]

    def solved_slices(self) -> list[ProblemSlice]:
        """The slices that are solved: all but alpha. Problems are numbered in this order."""
        return [each for each in self.slices() if each.channel is not None]

    def of_input(self, name: str, shape: tuple[int, ...]) -> list[int]:
        """The image's axes that a per-pixel input of this shape, such as a mask, has."""
        every = list(range(len(self.shape)))
        without_channels = [axis for axis in every if self.names[axis] not in CHANNELS]
        without_samples = [axis for axis in every if self.names[axis] != "S"]
        plane = [axis for axis in self.space if self.names[axis] != "T"]
        subsets = every, without_samples, without_channels, self.named_space, self.space, plane
        choices = {tuple(self.shape[axis] for axis in subset): subset for subset in subsets}
        if shape not in choices:
            needed = " or ".join(map(str, choices))
            raise ValueError(f"{name} has shape {shape}, but this image needs {needed}.")
        return choices[shape]

    def _colours(self) -> dict[int, int]:
        """How many channels each channel axis has, not counting the alpha of four samples."""
        return {
            axis: 3 if (name, length) == ("S", 4) else length
            for axis, (name, length) in enumerate(zip(self.names, self.shape, strict=True))
            if name in CHANNELS
        }


@dataclass(frozen=True)
class InputArray:
    """A mask aligned with the image's axes, and broadcast along those that it lacks."""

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
        """Read the mask on a box of the image, broadcast to all the image's axes."""
        lengths = [length if axis in self.axes else 1 for axis, length in enumerate(box.shape)]
        return np.broadcast_to(self.source.read(self.index(box.slices)).reshape(lengths), box.shape)
