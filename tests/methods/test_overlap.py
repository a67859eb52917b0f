import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_ddm as ddm
from napari_ddm.methods import Overlap
from napari_ddm.operators.blur import Blur
from tests.examples import MODELS, example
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


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=8)
@given(tilings(), st.integers(1, 40), st.sampled_from([None, 1, 3]))
@pytest.mark.slow
def test_tiling_changes_no_model(name, tiling, steps, exchange):
    shape, tile = tiling
    f, model = blocks(shape), example(name, shape, automatic=True)
    options = {
        "tol": 0,
        "max_iter": steps,
        "axes": "ZYX"[-len(shape) :],
        "method": Overlap(exchange),
    }
    whole, tiled = (ddm.solve(f, model, tile=edges, **options) for edges in (shape, tile))
    np.testing.assert_allclose(tiled.image, whole.image, rtol=0, atol=1e-5 * np.ptp(whole.image))
    assert tiled.energy == pytest.approx(whole.energy, rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_tiling_changes_no_models_finished_result(name):
    f, model = blocks((129, 130)), example(name, (129, 130), automatic=True)
    whole, tiled = (ddm.solve(f, model, tile=edge, max_iter=2000) for edge in (200, 64))
    assert tiled.iterations == whole.iterations
    np.testing.assert_allclose(tiled.image, whole.image, rtol=0, atol=1e-5 * np.ptp(whole.image))


@pytest.mark.parametrize("model", [ddm.TVL1, ddm.HessianL1])
@pytest.mark.parametrize(
    ("shape", "psf_shape"), [((110, 120), (17, 20)), ((30, 34, 38), (6, 7, 8))]
)
@pytest.mark.slow
def test_tiling_with_a_fourier_blur_wider_than_a_tile(model, shape, psf_shape):
    f, psf = blocks(shape), np.random.default_rng(0).random(psf_shape)
    assert Blur(psf / psf.sum(), np.float32).way == "fft"
    tile = (*shape[:-1], 7) if len(shape) == 3 else (16, 60)
    whole, tiled = (
        ddm.solve(f, model(psf=psf), tile=edges, tol=0, max_iter=150).image
        for edges in (shape, tile)
    )
    np.testing.assert_allclose(tiled, whole, rtol=0, atol=1e-4 * np.ptp(f))


@pytest.mark.slow
def test_deconvolution_has_no_seams_with_a_widefield_psf():
    f, psf = (
        100 * blocks((12, 70, 75)) + 50,
        ddm.psf.widefield(1.2, 0.5, 1.33, (0.3, 0.1, 0.1), shape=(7, 11, 11)),
    )
    whole, tiled = (ddm.solve(f, ddm.Deconvolution(psf, 0.002), tile=edge) for edge in (99, 32))
    assert tiled.iterations == whole.iterations
    np.testing.assert_allclose(tiled.image, whole.image, rtol=0, atol=1e-4 * np.ptp(f))
