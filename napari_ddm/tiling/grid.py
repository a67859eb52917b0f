"""An image cut into a grid of tiles with their overlaps, and orders in which tiles take turns."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from napari_ddm.tiling.boxes import Box, Reach


@dataclass(frozen=True)
class Place:
    """A tile's grid position, its core (the pixels it owns) and its domain (core plus overlap)."""

    position: tuple[int, ...]
    core: Box
    domain: Box

    @functools.cached_property
    def core_index(self) -> tuple[slice, ...]:
        """The index of the core in an array that holds the domain."""
        return self.core.within(self.domain)

    def around_core(self, reach: Reach) -> Box:
        """The core grown by an operator's reach and clipped to the domain: all that it reads."""
        return self.core.essential_domain(reach, self.domain)

    @property
    def side_overlap(self) -> int:
        """The wider of the tile's two overlaps along the last axis, in pixels."""
        core, domain = self.core, self.domain
        return max(core.start[-1] - domain.start[-1], domain.stop[-1] - core.stop[-1])


@dataclass(frozen=True)
class Tile(Place):
    """A place in the grid, with the neighbours whose domains meet its own.

    Its `surroundings` are the same tile with a wider domain, if it has to look that far at times.
    """

    neighbours: tuple[Place, ...]
    surroundings: "Tile | None" = None

    def inside(self, image: Box) -> Place:
        """The tile's owned pixels (core) and read pixels (domain), both clipped to an image."""
        return Place(self.position, self.core & image, (self.surroundings or self).domain & image)

    def alone(self) -> "Tile":
        return replace(
            self, neighbours=(), surroundings=self.surroundings and self.surroundings.alone()
        )

    def views(self, array: Any, shared: Callable[[Place], Box]) -> dict[tuple[int, ...], Any]:
        """For each neighbour that shares any pixels, a view of them in an array on this domain."""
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
    """A grid of tiles. `cuts` lists, for each axis, where cores begin, and where the last ends.

    `far` is how much further than their domains the tiles' surroundings reach, if they have any.
    """

    cuts: tuple[tuple[int, ...], ...]
    overlap: Reach
    far: Reach | None = None

    @property
    def box(self) -> Box:
        return Box(tuple(cuts[0] for cuts in self.cuts), tuple(cuts[-1] for cuts in self.cuts))

    @property
    def surroundings(self) -> "Grid | None":
        return Grid(self.cuts, self.overlap + self.far) if self.far else None

    def covering(self, box: Box) -> "Grid":
        """A copy of the grid with its outer tiles drawn out to the sides of a larger box."""
        ends = zip(box.start, self.cuts, box.stop, strict=True)
        return replace(self, cuts=tuple((start, *cuts[1:-1], stop) for start, cuts, stop in ends))

    @property
    def count(self) -> int:
        return math.prod(len(cuts) - 1 for cuts in self.cuts)

    def domain_lengths(self) -> list[list[int]]:
        """For each axis, the length of each domain along it. Cheap for any number of tiles."""
        return [[b - a for a, b in self._domains(axis)] for axis in range(len(self.cuts))]

    def tiles(self) -> list[Tile]:
        image, places = self.box, {}
        for position in itertools.product(*(range(len(cuts) - 1) for cuts in self.cuts)):
            start = tuple(cuts[i] for cuts, i in zip(self.cuts, position, strict=True))
            stop = tuple(cuts[i + 1] for cuts, i in zip(self.cuts, position, strict=True))
            core = Box(start, stop)
            places[position] = Place(position, core, core.essential_domain(self.overlap, image))
        meeting = [self._overlapping_domains(axis) for axis in range(len(self.cuts))]
        tiles, wider = [], self.surroundings.tiles() if self.surroundings else [None] * len(places)
        for (position, place), around in zip(places.items(), wider, strict=True):
            near = itertools.product(*(rows[i] for rows, i in zip(meeting, position, strict=True)))
            neighbours = tuple(places[other] for other in near if other != position)
            tiles.append(Tile(position, place.core, place.domain, neighbours, around))
        return tiles

    def _domains(self, axis: int) -> list[tuple[int, int]]:
        cuts, before, after = self.cuts[axis], self.overlap.before[axis], self.overlap.after[axis]
        ends = itertools.pairwise(cuts)
        return [(max(a - before, cuts[0]), min(b + after, cuts[-1])) for a, b in ends]

    def _overlapping_domains(self, axis: int) -> list[list[int]]:
        domains = self._domains(axis)
        return [[i for i, (c, d) in enumerate(domains) if c < b and a < d] for a, b in domains]


def colours(tiles: list[Tile], written: Callable[[Place], Box]) -> list[list[Tile]]:
    """Group tiles so that none writes into another's domain: 2 groups per cut axis, multiplied.

    Tiles that are thin beside their overlap need more.
    """
    chosen: dict[tuple[int, ...], int] = {}
    groups: dict[int, list[Tile]] = defaultdict(list)
    for tile in tiles:
        taken = {
            chosen.get(other.position)
            for other in tile.neighbours
            if written(tile) & other.domain or written(other) & tile.domain
        }
        chosen[tile.position] = colour = next(n for n in itertools.count() if n not in taken)
        groups[colour].append(tile)
    return list(groups.values())


def diagonals(tiles: list[Tile]) -> list[list[Tile]]:
    """Group tiles in an order in which each comes after those that touch its far faces."""

    def distance(tile: Tile) -> int:
        return -sum(tile.position)

    return [list(group) for _, group in itertools.groupby(sorted(tiles, key=distance), distance)]
