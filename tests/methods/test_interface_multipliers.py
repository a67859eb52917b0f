import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.methods import InterfaceMultipliers
from tests.helpers import blocks, opened_run


def largest_jump(run, subdomains):
    """Between any two copies of a pixel, corners included."""
    shape = run._store.tiles[-1].core.stop
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    for tile in run._store.tiles:
        shared = tuple(
            slice(a, b + 1) for a, b in zip(tile.core.start, tile.core.stop, strict=True)
        )
        own = subdomains[tile.position].primal[
            *(slice(s.start, None) for s in subdomains[tile.position].core)
        ]
        low[shared], high[shared] = np.minimum(low[shared], own), np.maximum(high[shared], own)
    return (high - low).max()


@pytest.mark.parametrize(
    ("shape", "layout", "count"),
    [((20, 23), "stripes", 3), ((20, 23), "checkerboard", 9), ((9, 10, 11), "checkerboard", 8)],
)
def test_the_jump_between_copies_goes_to_zero(shape, layout, count):
    f, model, jumps = blocks(shape, 0.4), ddm.ChanVese(0.3, (0.2, 0.8)), []
    with opened_run(f, model, tile=8, method=InterfaceMultipliers(layout)) as (run, subdomains):
        assert len(subdomains) == count
        for _ in range(300):
            run.take_round()
            jumps.append(largest_jump(run, subdomains))
    assert jumps[0] > 0.3
    assert jumps[-1] < 1e-3


def test_planned_stripes_cut_the_first_axis_only():
    options = {"method": InterfaceMultipliers("stripes"), "workers": 2}
    with opened_run(blocks((20, 9000)), ddm.ChanVese(), **options) as (_, subdomains):
        assert list(subdomains) == [(0, 0), (1, 0)]


def test_updated_means_are_those_of_the_whole_image():
    f = blocks((40, 44), 0.2)
    f[:20] = np.minimum(f[:20], 0.3)  # tiles with no object in them
    whole = ddm.solve(f, ddm.ChanVese(), tol=1e-5)
    tiled = ddm.solve(f, ddm.ChanVese(), tol=1e-5, tile=15, method="interface-multipliers")
    np.testing.assert_allclose(tiled.model.means, whole.model.means, atol=1e-3)
    np.testing.assert_array_equal(tiled.labels, whole.labels)
