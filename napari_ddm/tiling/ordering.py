"""Orders in which tiles take turns, in groups that may work at the same time."""

import itertools
from collections import defaultdict
from collections.abc import Callable

from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Place, Tile


def colours(tiles: list[Tile], written: Callable[[Place], Box]) -> list[list[Tile]]:
    """Groups in which no tile writes into another's domain: 2 for each cut axis, multiplied.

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
    """Groups in which every tile comes after those that touch its far faces."""

    def distance(tile: Tile) -> int:
        return -sum(tile.position)

    return [list(group) for _, group in itertools.groupby(sorted(tiles, key=distance), distance)]
