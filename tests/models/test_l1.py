import numpy as np
import pytest
from scipy import ndimage
from skimage import data, metrics, util

import napari_ddm as ddm
from benchmarks.specimens import nuclei
from tests import oracle
from tests.helpers import blocks, rms

CLEAN = data.camera()[100:228, 200:328] / 255
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5)
BOTH = pytest.mark.parametrize("model", [ddm.TVL1, ddm.HessianL1])


def psnr(image):
    return metrics.peak_signal_noise_ratio(CLEAN, image.astype(float), data_range=1)


def test_a_square_stays_whole_or_vanishes_by_its_size_alone():
    f = np.zeros((40, 40))
    f[5, 5], f[15:31, 15:31] = 1000, 1
    result = ddm.solve(f, ddm.TVL1(0.4), tile=16, tol=1e-6, dtype=float)
    f[5, 5] = 0
    np.testing.assert_allclose(result.image, f, atol=1e-2)


@BOTH
def test_the_default_beats_a_median_filter_on_salt_and_pepper(model):
    noisy = util.random_noise(CLEAN, "s&p", amount=0.2, rng=0)
    assert psnr(ddm.solve(noisy, model()).image) > psnr(ndimage.median_filter(noisy, 3))


@BOTH
@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_default_sharpens(model, noise):
    blurred = np.random.default_rng(0).normal(ndimage.convolve(CLEAN, GAUSSIAN), noise)
    result = ddm.solve(blurred, model(psf=GAUSSIAN))
    assert (result.converged, result.gap, result.error_bound) == (True, None, None)
    assert psnr(result.image) > psnr(blurred) + 2


@BOTH
def test_weight_zero_returns_the_image(model):
    f = blocks((20, 30)).astype(np.float32)
    np.testing.assert_array_equal(ddm.solve(f, model(0)).image, f)


def test_the_scale_and_type_of_the_psf_do_not_matter():
    counts = (GAUSSIAN / GAUSSIAN.max() * 65535).astype(">u2")
    raw, scaled = (ddm.solve(CLEAN, ddm.TVL1(0.1, p), max_iter=48) for p in (counts, counts / 7e9))
    np.testing.assert_allclose(raw.image, scaled.image, atol=1e-5)


@pytest.mark.parametrize("psf", [GAUSSIAN, np.pad(GAUSSIAN, (1, 0))], ids=["odd", "even"])
def test_a_centred_psf_does_not_move_a_bead(psf):
    bead = ndimage.gaussian_filter(np.pad([[100.0]], 15), 1.5)
    image = ddm.solve(bead, ddm.TVL1(0.05, psf), tile=16, max_iter=800).image
    assert np.unravel_index(image.argmax(), image.shape) == (15, 15)
    assert image.max() > 2 * bead.max()


def test_a_bright_top_edge_does_not_wrap_around():
    f = np.zeros((40, 40))
    f[:4] = 255
    image = ddm.solve(ndimage.convolve(f, GAUSSIAN), ddm.TVL1(0.1, GAUSSIAN), tile=20).image
    np.testing.assert_allclose(image, f, atol=2)


def test_a_psf_deeper_than_the_stack():
    psf = np.multiply.outer(np.hanning(9), GAUSSIAN)
    assert ddm.solve(blocks((3, 20, 20)), ddm.TVL1(psf=psf), tile=10).converged
    plane = blocks((20, 20))
    thin, flat = ddm.solve(plane[None], ddm.TVL1(psf=psf)), ddm.solve(plane, ddm.TVL1(psf=GAUSSIAN))
    np.testing.assert_allclose(thin.image[0], flat.image, atol=1e-4)


def test_an_off_centre_psf_gets_a_notice():
    with pytest.warns(UserWarning, match=r"off its centre by \(-3.0, 0.0\)"):
        ddm.solve(CLEAN, ddm.TVL1(psf=np.pad(GAUSSIAN, [(0, 6), (0, 0)])), max_iter=1)


@pytest.mark.parametrize(
    ("psf", "error", "words"),
    [
        (np.zeros((3, 3)), ValueError, "psf is all zero"),
        ([[1, np.nan], [np.inf, 1]], ValueError, "psf must be finite, but 2"),
        ([[1, -1]], ValueError, "psf must have a positive sum"),
        (np.ones(3), ValueError, "psf must have two or three dimensions"),
        (np.ones((3, 3, 3)), ValueError, "psf has 3 dimensions, but the image has 2"),
        (np.ones((3, 3), complex), TypeError, "psf must be an array of real numbers"),
        ("gaussian", TypeError, "psf must be an array"),
    ],
)
def test_a_bad_psf_is_named(psf, error, words):
    with pytest.raises(error, match=words):
        ddm.iterate(CLEAN, ddm.TVL1(psf=psf))


@pytest.mark.parametrize("kind", [ddm.TVL1, ddm.HessianL1])
@pytest.mark.parametrize("share", [0.0003, 0.05])
@pytest.mark.slow
def test_pixels_at_65535_neither_end_the_run_early_nor_hold_it_up(kind, share):
    random, clean = np.random.default_rng(0), 100 + 30 * nuclei((160, 160), 10).astype(float)
    f = random.normal(clean, 2).round().astype(np.uint16)
    without = ddm.solve(f, kind())
    f[random.random(f.shape) < share] = 65535
    result = ddm.solve(f, kind())
    assert result.converged
    assert result.iterations < 3 * without.iterations
    assert rms(result.image - clean) < 1.2 * rms(without.image - clean)


@pytest.mark.parametrize("weight", [0.2, 0.9])
def test_with_far_outliers_the_minimum_is_cvxpys(weight):
    f, model = blocks((12, 14)), ddm.TVL1(weight)
    f[3, 4], f[8, 9] = 3000, -2000
    result = ddm.solve(f, model, dtype=float, tol=1e-4)
    assert result.energy == pytest.approx(oracle.Oracle(f, model).minimum, rel=1e-4)
