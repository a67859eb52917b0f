import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_ddm as ddm
from napari_ddm.methods import Overlap
from tests.helpers import blocks


@st.composite
def tilings(draw):
    longest = draw(st.sampled_from([(70, 70), (24, 24, 24)]))
    shape = tuple(draw(st.integers(1, n)) for n in longest)
    # At most five tiles along an axis, most of them thinner than the overlap.
    tile = tuple(draw(st.integers(-(-n // 5), n + 1)) for n in shape)
    return shape, tile


@given(
    tilings(),
    st.integers(1, 4),
    st.integers(1, 45),
    st.sampled_from([None, 1, 3, 20]),
    st.sampled_from([ddm.ROF(0.3), ddm.ROF(), ddm.ROF(0.3, False), ddm.ROF(0.3, beta=0.01)]),
)
def test_any_tiling_gives_the_one_tile_result(tiling, workers, steps, round_steps, model):
    shape, tile = tiling
    f = blocks(shape)
    options = {"tol": 0, "max_iter": steps, "axes": "ZYX"[-len(shape) :]}
    whole = ddm.solve(f, model, tile=shape, workers=1, **options)
    tiled = ddm.solve(f, model, tile=tile, workers=workers, method=Overlap(round_steps), **options)
    assert tiled.iterations == whole.iterations == steps
    assert tiled.model == whole.model
    np.testing.assert_array_equal(tiled.image, whole.image)
    assert tiled.energy == pytest.approx(whole.energy, rel=1e-12)
    assert tiled.gap == pytest.approx(whole.gap, rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "tile"),
    [((129, 130), 64), ((3, 70, 70), (1, 32, 32)), ((9, 9), 1), ((300, 400), None)],
)
def test_the_stop_does_not_depend_on_the_tiling_either(shape, tile):
    f = blocks(shape)
    whole, tiled = (ddm.solve(f, ddm.ROF(), tile=edges, workers=3) for edges in (shape, tile))
    assert tiled.iterations == whole.iterations
    np.testing.assert_array_equal(tiled.image, whole.image)


def test_tiles_without_objects_stay_background():
    f = np.zeros((129, 130))
    f[:30, :30] = 100
    result = ddm.solve(f, ddm.ROF(5, isotropic=False), tile=64, tol=1e-6, dtype=float)
    background = 5 * 60 / (f.size - 900)  # weight · perimeter ÷ area
    np.testing.assert_allclose(result.image[64:], background, rtol=0.01)


def test_steps_must_be_positive():
    with pytest.raises(ValueError, match="steps must be at least 1"):
        Overlap(steps=0)
