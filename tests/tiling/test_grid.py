import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.planning import fitting_grid, plan_grid, regular_grid


def overlap_of(width, ndim):
    return Reach((width,) * ndim, (width,) * ndim)


def test_reaches_compose():
    gradient = Reach.forward_difference(2)
    hessian = gradient + gradient.adjoint
    image = Box.of_shape((10, 10))
    assert Box((2, 0), (4, 10)).essential_domain(gradient, image) == Box((2, 0), (5, 10))
    assert Box((2, 1), (4, 5)).essential_domain(hessian * 2, image) == Box((0, 0), (6, 7))
    assert gradient | Reach((3, 0), (0, 2)) == Reach((3, 0), (1, 2))


@given(st.lists(st.tuples(st.integers(1, 12), st.integers(2, 9)), min_size=2, max_size=3))
def test_cores_cover_once_and_neighbours_are_all_that_meet(axes):
    shape, edges = zip(*axes, strict=True)
    grid = regular_grid(shape, edges, Reach((3,) * len(shape), (1,) * len(shape)))
    tiles, covered = grid.tiles(), np.zeros(shape)
    for tile in tiles:
        covered[tile.core.slices] += 1
        meeting = {t.position for t in tiles if t is not tile and t.domain & tile.domain}
        assert {other.position for other in tile.neighbours} == meeting
    assert (covered == 1).all()
    assert grid.count == len(tiles)


@pytest.mark.parametrize("workers", [1, 2, 7, 64])
@pytest.mark.parametrize("shape", [(4096, 4096), (8192, 20000), (200, 1024, 1024), (5, 4000, 4000)])
def test_plans_keep_workers_busy_with_little_overlap(shape, workers):
    tiles = plan_grid(shape, overlap_of(17 if len(shape) == 2 else 9, len(shape)), workers).tiles()
    turns = -(-len(tiles) // workers)
    assert turns * max(tile.domain.size for tile in tiles) * workers < 3.5 * np.prod(shape)
    assert sum(tile.domain.size for tile in tiles) < 1.45 * np.prod(shape)
    assert max(tile.core.size for tile in tiles) < 4e7


def test_small_images_and_long_movies_are_not_cut():
    assert plan_grid((64, 64), overlap_of(17, 2), workers=16).count == 1
    assert plan_grid((512, 512), overlap_of(17, 2), workers=4, problems=100).count == 1


def test_cuts_follow_chunks():
    grid = plan_grid((9000, 9000), overlap_of(17, 2), workers=2, chunks=(128, 128))
    assert grid.count > 1
    assert all(cut % 128 == 0 for cut in itertools.chain(*(cuts[:-1] for cuts in grid.cuts)))


@pytest.mark.parametrize(("workers", "tiles"), [(1, 9), (2, 12), (8, 16)])
def test_passes_are_cut_so_that_no_worker_is_left_with_an_extra_tile(workers, tiles):
    def fits(domain):
        return domain[0] * domain[1] <= 3200**2

    assert fitting_grid((9000, 9000), Reach.all_round(2, 64), fits, workers).count == tiles


@pytest.mark.parametrize("inner", [Box((1, 2, 3), (4, 6, 9)), Box((2, 3, 4), (3, 4, 9))])
def test_a_box_without_another_leaves_each_other_pixel_once(inner):
    outer, counts = Box((1, 2, 3), (4, 6, 9)), np.zeros((5, 7, 10), int)
    for box in (inner, *outer.without(inner)):
        counts[box.slices] += 1
    assert (counts[outer.slices] == 1).all()
    assert counts.sum() == outer.size
