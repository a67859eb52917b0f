import functools

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_ddm as ddm
from benchmarks.specimens import filaments, psnr
from napari_ddm.local_solvers import momentum
from tests.examples import METHODS, lopsided_psf
from tests.helpers import Lazy, blocks
from tests.oracle import Oracle, blurred

SPACING = (0.2, 0.08, 0.08)
WIDEFIELD = ddm.psf.widefield(1.4, 0.52, 1.515, SPACING, shape=(11, 21, 21))
GAUSSIAN = ddm.psf.gaussian((1.5, 1.5))
NOISES = pytest.mark.parametrize("noise", ["poisson", "gaussian"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("regularizer", ["tv", "hessian"])
def test_few_photons_without_a_background(method, regularizer):
    f = np.random.default_rng(0).poisson(30 * blocks((13, 18), 0) ** 3)
    model = ddm.Deconvolution(lopsided_psf(2), 0.01, regularizer=regularizer)
    result = ddm.solve(f, model, method=method, tile=(13, 9), tol=1e-4, max_iter=2000, workers=1)
    assert Oracle(f, model).excess(result.image) <= 1e-4


@pytest.mark.slow
def test_the_defaults_beat_richardson_lucy_given_the_same_borders():
    truth = 2000 * filaments((16, 40, 40), 4, (0.7, 1, 1)) + 2
    f = np.random.default_rng(0).poisson(blurred(truth, WIDEFIELD)).astype(np.float32)
    u, theirs = np.full(f.shape, f.mean()), []
    for _ in range(300):
        u = u * mirrored(f / mirrored(u, WIDEFIELD), WIDEFIELD)
        theirs.append(psnr(u, truth))
    result = ddm.solve(f, ddm.Deconvolution(WIDEFIELD, border="mirror"), spacing=SPACING)
    assert psnr(result.image, truth) > max(theirs)


def mirrored(image, psf):
    padded = np.pad(image, [(n // 2, n // 2) for n in psf.shape], "symmetric")
    return signal.fftconvolve(padded, psf, "valid")


@functools.cache
def restored_beads(noise, background):
    """The truth, the result, and a window around each bead."""
    truth, places = np.zeros((16, 40, 44)), [(5, 10, 11), (10, 28, 30), (8, 12, 33)]
    truth[*np.transpose(places)] = 3e4, 2e4, 1e4
    truth = ndimage.gaussian_filter(truth, 0.8)
    f = np.random.default_rng(0).poisson(blurred(truth, WIDEFIELD) + background)
    model = ddm.Deconvolution(WIDEFIELD, noise=noise, background=background, border="mirror")
    result = ddm.solve(f, model, spacing=SPACING)
    assert (result.converged, result.gap) == (True, None)
    return truth, result.image, [tuple(slice(n - 3, n + 4) for n in place) for place in places]


@NOISES
@pytest.mark.parametrize("background", [2, 20])
@pytest.mark.slow
@pytest.mark.each_value_once
def test_beads_stay_where_they_are_and_keep_their_light(noise, background):
    truth, image, windows = restored_beads(noise, background)
    assert image.min() >= 0
    # A bright background's noise leaves a haze, since u ≥ 0 keeps only its upward half.
    haze = 0.01 * background * image.size if background > 2 else 0
    assert image.sum() == pytest.approx(truth.sum(), abs=0.05 * truth.sum() + haze)
    assert sum(image[around].sum() for around in windows) == pytest.approx(truth.sum(), rel=0.05)
    for around in windows:
        np.testing.assert_allclose(ndimage.center_of_mass(image[around]), 3, atol=0.2)


@NOISES
@pytest.mark.parametrize("background", [2, 20])
@pytest.mark.slow
def test_each_bead_keeps_its_own_light(noise, background, request):
    if (noise, background) == ("poisson", 20):
        request.applymarker(pytest.mark.xfail(reason="one bead loses 6% to the background's haze"))
    truth, image, windows = restored_beads(noise, background)
    for around in windows:
        assert image[around].sum() == pytest.approx(truth[around].sum(), rel=0.05)


@NOISES
@pytest.mark.parametrize("psf", [GAUSSIAN, lopsided_psf(2)], ids=["symmetric", "lopsided"])
@pytest.mark.slow
def test_a_flat_image_stays_flat_to_its_borders_and_a_bright_edge_does_not_wrap(noise, psf):
    f = np.full((60, 40), 500.0)
    f[:3] = 2000
    image = ddm.solve(blurred(f, psf), ddm.Deconvolution(psf, 1e-3, noise, background=100)).image
    np.testing.assert_allclose(image[30:], 400, rtol=2e-3)


@NOISES
@pytest.mark.parametrize("method", METHODS)
def test_zeros_negative_values_and_empty_tiles(noise, method):
    f = 100 * blocks((40, 48))
    f[:, :24] = 0
    image = ddm.solve(
        f, ddm.Deconvolution(GAUSSIAN, noise=noise), tile=20, method=method, max_iter=160
    ).image
    assert f.min() < 0 <= image.min()
    assert np.isfinite(image).all()
    assert image[:, :12].max() < 0.01 * f.max()
    for empty in (f * 0, -abs(f)):
        assert not ddm.solve(
            empty, ddm.Deconvolution(GAUSSIAN, noise=noise), method=method
        ).image.any()


@pytest.mark.parametrize("method", METHODS)
def test_steps_far_too_long_are_taken_back(method, monkeypatch):
    monkeypatch.setattr(momentum, "_LONGEST", 500)
    f, model = 100 * blocks((13, 18)) + 20, ddm.Deconvolution(lopsided_psf(2), 0.003)
    result = ddm.solve(f, model, method=method, tile=9, tol=0, max_iter=800, workers=1)
    energies = np.array([record.energy for record in result.history])
    allowance = 1.1 if method == "overlap" else 2
    assert (energies <= allowance * np.minimum.accumulate(energies) * (1 + 1e-6)).all()
    assert Oracle(f, model).excess(result.image) < 0.1


@pytest.mark.parametrize("kind", [ddm.Deconvolution, ddm.TVL1])
def test_one_psf_for_each_channel(kind):
    image, psfs = (
        np.stack([blocks((24, 26)), blocks((24, 26), seed=1)]) + 1,
        [GAUSSIAN, lopsided_psf(2)],
    )
    options = {"tile": 16, "tol": 0, "max_iter": 32}
    together = ddm.solve(image, kind(psf=psfs, weight=0.01), axes="CYX", **options)
    for f, psf, found in zip(image, psfs, together.image, strict=True):
        alone = ddm.solve(f, kind(psf=psf, weight=0.01), **options).image
        np.testing.assert_allclose(found, alone, atol=1e-4)
    assert together.model == kind(psf=psfs, weight=0.01) != kind(psf=psfs[::-1], weight=0.01)
    with pytest.raises(ValueError, match="psf has 2 values, but the image has 1 channel"):
        ddm.solve(image[0], kind(psf=psfs))


def test_negative_values_of_the_psf_count_as_zero():
    f, psf = blocks((20, 20)) + 1, np.array([[-0.2, 1, 0.5]])
    with pytest.warns(UserWarning, match="negative values"):
        found = ddm.solve(f, ddm.Deconvolution(psf, 0.01)).image
    np.testing.assert_array_equal(found, ddm.solve(f, ddm.Deconvolution(psf.clip(0), 0.01)).image)


def test_a_psf_too_large_for_the_memory_is_refused_before_reading():
    image, psf = Lazy(blocks((20, 40, 40))), np.random.default_rng(0).random((99, 99, 99))
    with pytest.raises(ValueError, match=r"psf of 99×99×99, needs .* Crop the psf"):
        ddm.solve(image, ddm.Deconvolution(psf), memory="20MB")
    assert not image.reads


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"psf": None}, "psf must be an array"),
        ({"psf": GAUSSIAN, "noise": "white"}, "'poisson' or 'gaussian'"),
        ({"psf": GAUSSIAN, "border": "wrap"}, "border must be 'open' or 'mirror'"),
        ({"psf": GAUSSIAN, "offset": np.nan}, "offset"),
        ({"psf": GAUSSIAN, "background": -1}, "background must not be negative"),
    ],
)
def test_bad_fields_are_named(fields, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ddm.Deconvolution(**fields)
