"""Rectangles of pixels, and how far an operator reads around one."""

import functools
import itertools
import math
import operator
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Reach:
    """The number of pixels that an operator reads before and after a pixel, along each axis."""

    before: tuple[int, ...]
    after: tuple[int, ...]

    @classmethod
    def forward_difference(cls, ndim: int) -> Self:
        return cls((0,) * ndim, (1,) * ndim)

    @classmethod
    def all_round(cls, ndim: int, pixels: int) -> Self:
        return cls((pixels,) * ndim, (pixels,) * ndim)

    @property
    def adjoint(self) -> "Reach":
        return Reach(self.after, self.before)

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        return tuple(a + b for a, b in zip(self.before, self.after, strict=True))

    def __add__(self, other: "Reach") -> "Reach":
        """The reach of one operator applied after the other."""
        return Reach(
            tuple(a + b for a, b in zip(self.before, other.before, strict=True)),
            tuple(a + b for a, b in zip(self.after, other.after, strict=True)),
        )

    def __or__(self, other: "Reach") -> "Reach":
        """The reach of two operators applied side by side."""
        return Reach(
            tuple(map(max, self.before, other.before)), tuple(map(max, self.after, other.after))
        )

    def __mul__(self, times: int) -> "Reach":
        return Reach(tuple(n * times for n in self.before), tuple(n * times for n in self.after))


@dataclass(frozen=True)
class Box:
    """The pixels from `start` up to, and not including, `stop`. False when there are none."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> Self:
        return cls((0,) * len(shape), tuple(shape))

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(max(b - a, 0) for a, b in zip(self.start, self.stop, strict=True))

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def __bool__(self) -> bool:
        return self.size > 0

    def __and__(self, other: "Box") -> "Box":
        return Box(tuple(map(max, self.start, other.start)), tuple(map(min, self.stop, other.stop)))

    def __or__(self, other: "Box") -> "Box":
        """The smallest box that holds both."""
        return Box(tuple(map(min, self.start, other.start)), tuple(map(max, self.stop, other.stop)))

    def part(self, slices: tuple[slice, ...]) -> "Box":
        """The box at `slices` of an array that holds this box. It undoes `within`."""
        axes = zip(self.start, self.stop, slices, strict=True)
        spans = [range(start, stop)[index] for start, stop, index in axes]
        return Box(tuple(span.start for span in spans), tuple(span.stop for span in spans))

    def moved(self, offset: tuple[int, ...]) -> "Box":
        ends = (tuple(map(operator.add, each, offset)) for each in (self.start, self.stop))
        return Box(*ends)

    def seen_from(self, outer: "Box") -> "Box":
        """This box in coordinates that start at the first pixel of `outer`."""
        return self.moved(tuple(-n for n in outer.start))

    def middle(self, edge: int) -> "Box":
        """The middle of this box, no longer than `edge` along any axis."""
        spare = [max(length - edge, 0) // 2 for length in self.shape]
        return self.part(tuple(slice(before, before + edge) for before in spare))

    def pieces(self, edges: tuple[int, ...]) -> list["Box"]:
        """Cut the box into the fewest near-equal pieces no longer than `edges`, in C order."""
        cuts = []
        for start, length, edge in zip(self.start, self.shape, edges, strict=True):
            count = -(-length // edge)
            cuts.append(itertools.pairwise([start + n * length // count for n in range(count + 1)]))
        return [Box(*zip(*ends, strict=True)) for ends in itertools.product(*cuts)]

    def layer(self, axis: int, index: int, thickness: int = 1) -> "Box":
        """The box of this thickness from `index` along `axis`, and like this along the others."""
        return self._along(axis, index, index + thickness)

    def within(self, outer: "Box") -> tuple[slice, ...]:
        """The index of this box in an array that holds `outer`."""
        return self.seen_from(outer).slices

    def grown(self, reach: Reach) -> "Box":
        start = tuple(a - n for a, n in zip(self.start, reach.before, strict=True))
        return Box(start, tuple(b + n for b, n in zip(self.stop, reach.after, strict=True)))

    def essential_domain(self, reach: Reach, image: "Box") -> "Box":
        """This box grown by an operator's reach and clipped to `image`: all that it must read."""
        return self.grown(reach) & image

    def inside_of(self, rim: Reach, image: "Box") -> "Box":
        """This box without a `rim` along those of its sides that are not sides of `image`."""
        start = np.add(self.start, np.greater(self.start, image.start) * rim.before)
        stop = np.subtract(self.stop, np.less(self.stop, image.stop) * rim.after)
        return Box(tuple(start.tolist()), tuple(stop.tolist()))

    def without(self, inner: "Box") -> list["Box"]:
        """The rest of this box, as slabs that do not overlap. `inner` must lie within it."""
        slabs, rest = [], self
        for axis, (start, stop) in enumerate(zip(inner.start, inner.stop, strict=True)):
            slabs += [rest._along(axis, rest.start[axis], start)]
            slabs += [rest._along(axis, stop, rest.stop[axis])]
            rest = rest._along(axis, start, stop)
        return [slab for slab in slabs if slab]

    def _along(self, axis: int, start: int, stop: int) -> "Box":
        return Box(
            (*self.start[:axis], start, *self.start[axis + 1 :]),
            (*self.stop[:axis], stop, *self.stop[axis + 1 :]),
        )
