"""An image cut into a grid of tiles, each with its overlap and its neighbours."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from napari_ddm.tiling.boxes import Box, Reach


@dataclass(frozen=True)
class Place:
    """A tile's position in the grid, the pixels it answers for, and those it holds."""

    position: tuple[int, ...]
    core: Box
    domain: Box

    def around_core(self, reach: Reach) -> Box:
        """The core's essential domain."""
        return self.core.essential_domain(reach, self.domain)

    @property
    def side_overlap(self) -> int:
        """Along the last axis."""
        core, domain = self.core, self.domain
        return max(core.start[-1] - domain.start[-1], domain.stop[-1] - core.stop[-1])


@dataclass(frozen=True)
class Tile(Place):
    """A place, with the others whose domains meet its own."""

    neighbours: tuple[Place, ...]

    def views(self, array: Any, shared: Callable[[Place], Box]) -> dict[tuple[int, ...], Any]:
        """By neighbour, the part of an array on this domain that it shares, if it shares any."""
        boxes = ((other.position, shared(other)) for other in self.neighbours)
        return {position: array[..., *box.within(self.domain)] for position, box in boxes if box}

    def across_faces(self) -> Iterator[tuple[Place, int, int]]:
        """Each neighbour whose core shares a face with this one's, the axis, and 1 or −1."""
        for other in self.neighbours:
            moves = [b - a for a, b in zip(self.position, other.position, strict=True)]
            if sum(map(abs, moves)) == 1:
                yield other, moves.index(sum(moves)), sum(moves)


@dataclass(frozen=True)
class Grid:
    """A grid of tiles. `cuts` lists, for each axis, where cores begin, and then its length."""

    cuts: tuple[tuple[int, ...], ...]
    overlap: Reach

    @property
    def count(self) -> int:
        return math.prod(len(cuts) - 1 for cuts in self.cuts)

    def domain_lengths(self) -> list[list[int]]:
        """For each axis, the length of each domain along it. Cheap for any number of tiles."""
        return [[b - a for a, b in self._domains(axis)] for axis in range(len(self.cuts))]

    def tiles(self) -> list[Tile]:
        image = Box.of_shape(tuple(cuts[-1] for cuts in self.cuts))
        places = {}
        for position in itertools.product(*(range(len(cuts) - 1) for cuts in self.cuts)):
            start = tuple(cuts[i] for cuts, i in zip(self.cuts, position, strict=True))
            stop = tuple(cuts[i + 1] for cuts, i in zip(self.cuts, position, strict=True))
            core = Box(start, stop)
            places[position] = Place(position, core, core.essential_domain(self.overlap, image))
        meeting = [self._meeting(axis) for axis in range(len(self.cuts))]
        tiles = []
        for position, place in places.items():
            near = itertools.product(*(rows[i] for rows, i in zip(meeting, position, strict=True)))
            neighbours = tuple(places[other] for other in near if other != position)
            tiles.append(Tile(position, place.core, place.domain, neighbours))
        return tiles

    def _domains(self, axis: int) -> list[tuple[int, int]]:
        cuts, before, after = self.cuts[axis], self.overlap.before[axis], self.overlap.after[axis]
        return [(max(a - before, 0), min(b + after, cuts[-1])) for a, b in itertools.pairwise(cuts)]

    def _meeting(self, axis: int) -> list[list[int]]:
        domains = self._domains(axis)
        return [[i for i, (c, d) in enumerate(domains) if c < b and a < d] for a, b in domains]
