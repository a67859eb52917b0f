import numpy as np
import pytest
from skimage import data, metrics
from skimage.restoration import denoise_tv_chambolle

import napari_ddm as ddm
from tests.helpers import blocks
from tests.oracle import Oracle

GEOMETRIES = [
    ((13, 18), None),
    ((13, 18), (0.5, 1.2)),
    ((5, 7, 9), None),
    ((5, 7, 9), (2, 0.6, 0.9)),
]


@pytest.mark.parametrize("beta", [0, 0.004])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(("shape", "spacing"), GEOMETRIES)
def test_reaches_the_minimum_and_the_gap_is_a_bound_all_the_way(shape, spacing, isotropic, beta):
    f, model = blocks(shape), ddm.ROF(0.15, isotropic, beta)
    oracle = Oracle(f, model, spacing)
    for update in ddm.iterate(f, model, spacing=spacing, tile=6, tol=1e-5):
        assert update.energy == pytest.approx(oracle.energy(update.image), rel=1e-6)
        assert oracle.excess(update.image) <= update.gap
        assert np.sqrt(np.mean((update.image - oracle.minimiser) ** 2)) <= update.error_bound
    assert update.converged
    assert update.gap <= 1e-5


@pytest.mark.parametrize("model", [ddm.ROF(0.15), ddm.ROF(0.15, False, 0.004)])
def test_float64_goes_beyond_float32(model):
    f = blocks((12, 14))
    result = ddm.solve(f, model, tol=1e-9, dtype=np.float64)
    assert result.converged
    assert result.image.dtype == np.float64
    assert Oracle(f, model).excess(result.image) <= result.gap


@pytest.mark.parametrize("shape", [(1, 1), (1, 20), (20, 1), (2, 2), (2, 1, 9), (2, 2, 2)])
def test_thin_images(shape):
    f, model = blocks(shape), ddm.ROF(0.05)
    result = ddm.solve(f, model, tol=1e-5)
    assert result.converged
    assert Oracle(f, model).energy(result.image) <= Oracle(f, model).minimum * (1 + 1e-5) + 1e-12


def test_a_step_closes_by_weight_over_width():
    f = np.tile(np.repeat([0.0, 10.0], [8, 16]), (9, 1))
    exact = np.tile(np.repeat([4 / 8, 10 - 4 / 16], [8, 16]), (9, 1))
    result = ddm.solve(f, ddm.ROF(4), tile=7, tol=1e-8, dtype=float)
    np.testing.assert_allclose(result.image, exact, atol=1e-3)


def test_weight_means_what_it_does_in_scikit_image():
    f = blocks((24, 24))
    theirs = denoise_tv_chambolle(f, 0.1, eps=0, max_num_iter=5000)
    np.testing.assert_allclose(ddm.solve(f, ddm.ROF(0.1), tol=1e-6).image, theirs, atol=2e-3)


@pytest.mark.parametrize("noise", [10, 25, 50])
def test_the_automatic_weight_is_near_the_best(noise):
    clean = data.coins().astype(float)
    f = np.random.default_rng(0).normal(clean, noise)

    def psnr(weight):
        image = ddm.solve(f, ddm.ROF(weight)).image
        return metrics.peak_signal_noise_ratio(clean, image, data_range=255)

    assert psnr(None) > max(map(psnr, noise * np.geomspace(0.3, 2, 9))) - 1.5


def test_the_chosen_model_repeats_the_run():
    f = blocks((2, 30, 40)) * [[[1]], [[50]]]
    first = ddm.solve(f, ddm.ROF(), axes="CYX")
    np.testing.assert_array_equal(ddm.solve(f, first.model, axes="CYX").image, first.image)


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"weight": -1}, ValueError, "weight must not be negative"),
        ({"weight": [1, -1]}, ValueError, "weight must not be negative"),
        ({"weight": np.nan}, ValueError, "weight must be finite"),
        ({"weight": "1"}, TypeError, "weight must be a number"),
        ({"beta": -1}, ValueError, "beta must not be negative"),
        ({"isotropic": "no"}, TypeError, "isotropic must be True or False"),
    ],
)
def test_bad_fields_are_named(fields, error, words):
    with pytest.raises(error, match=words):
        ddm.ROF(**fields)
