import itertools

import pytest

from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import colours, diagonals
from napari_ddm.tiling.planning import regular_grid


@pytest.mark.parametrize(
    ("edges", "overlap", "count"),
    [((8, 8), 2, 4), ((8, 30), 2, 2), ((8, 8, 8), 3, 8), ((3, 30), 4, 4)],
)
def test_tiles_of_one_colour_do_not_touch(edges, overlap, count):
    def written(place):
        return place.core.essential_domain(Reach.all_round(len(edges), overlap), place.domain)

    tiles = regular_grid(
        (30,) * len(edges), edges, Reach.all_round(len(edges), overlap + 1)
    ).tiles()
    groups = colours(tiles, written)
    assert (len(groups), sum(map(len, groups))) == (count, len(tiles))
    for group in groups:
        assert not any(written(a) & b.domain for a, b in itertools.permutations(group, 2))


def test_diagonals_run_from_the_last_tile_to_the_first():
    tiles = regular_grid((4, 6), (2, 2), Reach.all_round(2, 1)).tiles()
    assert [[tile.position for tile in group] for group in diagonals(tiles)] == [
        [(1, 2)],
        [(0, 2), (1, 1)],
        [(0, 1), (1, 0)],
        [(0, 0)],
    ]
