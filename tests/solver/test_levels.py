"""Deconvolution by levels: the same energy, fewer steps, and the same result wherever it runs."""

import contextlib
import functools

import numpy as np
import pytest
from scipy import signal

import napari_ddm as ddm
from benchmarks.recorded_stacks import blurred_view, fitted_psnr, recorded
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.methods.overlap import far_light
from napari_ddm.operators import binning
from napari_ddm.operators.open_border import open_blurs
from napari_ddm.solver import levels
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry
from tests.helpers import opened_run, rms, told

pytestmark = pytest.mark.slow

SPACING = (0.2, 0.08, 0.08)
PSF = ddm.psf.widefield(1.4, 0.52, 1.515, SPACING, planes=57)
MODEL = ddm.Deconvolution(PSF)
# Odd cuts run through blocks, and the image's last row and column have none.
TILES = {"tile": (20, 75, 77), "spacing": SPACING}
PLACES = {"memory": TILES, "disk": TILES | {"memory": "60MB", "workers": 1}}


@pytest.fixture(autouse=True)
def even_on_small_images(monkeypatch):
    monkeypatch.setattr(binning, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(binning, "_LEAST_PLANES", 0)
    monkeypatch.setattr(far_light, "_SMALL", 0)


@contextlib.contextmanager
def without_levels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binning, "_LEAST_PIXELS", np.inf)
        yield


@functools.cache
def stack(kind="cells", shape=(20, 149, 151)):
    return recorded(blurred_view(kind, shape, PSF, seed=7), 300)


@functools.cache
def in_one_tile():
    return ddm.solve(stack().image, MODEL, spacing=SPACING, tile=200)


@pytest.mark.parametrize("kind", ["filaments", "spots", "cells"])
def test_the_picture_is_as_good_in_fewer_steps(kind):
    image, truth = stack(kind)
    result = ddm.solve(image, MODEL, spacing=SPACING, tile=200)
    with without_levels():
        plain = ddm.solve(image, MODEL, spacing=SPACING, tile=200)
    assert result.converged
    assert result.iterations <= plain.iterations - 32
    assert fitted_psnr(result.image, truth) > fitted_psnr(plain.image, truth) - 0.2


@pytest.mark.parametrize("regularizer", ["adaptive", "tv"])
def test_the_energy_is_that_without_levels(regularizer):
    model = ddm.Deconvolution(PSF, 0.003, regularizer=regularizer, border="open")

    def solved():
        options = {"spacing": SPACING, "tile": 64}
        with opened_run(stack("cells", (6, 64, 64)).image, model, **options) as (run, _):
            for _ in range(40):
                run.take_round()
            last_field = run._store.fields(run._request.mutable_fields)[-1]
            return [record.energy for record in run.records], last_field

    energies, weights = solved()
    with without_levels():
        plain, plain_weights = solved()
    assert energies[0] == plain[0]
    assert energies[1] < plain[1]
    assert energies[-1] == pytest.approx(plain[-1], rel=0.01)  # both are still falling
    assert regularizer == "tv" or np.array_equal(weights, plain_weights)


@pytest.mark.parametrize("place", PLACES)
def test_tiles_give_what_one_tile_does_and_leave_no_seam(place):
    whole = in_one_tile()
    result, monitor = told(stack().image, MODEL, **PLACES[place])
    assert any("from the disk" in each for each in monitor.warnings) == (place == "disk")
    assert result.iterations == whole.iterations <= 64
    assert rms(result.image - whole.image) < 0.02 * whole.image.std()
    assert rms(np.diff(result.image - whole.image)[..., 76]) < 0.2 * rms(np.diff(whole.image))


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize("place", PLACES)
def test_a_stopped_run_goes_on_as_if_it_had_not(place, rounds, tmp_path):
    image, out = stack().image, tmp_path / "a.zarr"
    with contextlib.closing(ddm.iterate(image, MODEL, out=out, **PLACES[place])) as run:
        stopped = [next(run).history for _ in range(rounds)][-1]
    resumed = ddm.solve(image, MODEL, out=out, **PLACES[place])
    assert (resumed.history[:rounds], resumed.iterations) == (
        stopped[:rounds],
        in_one_tile().iterations,
    )
    unbroken = ddm.solve(image, MODEL, **PLACES[place]).image
    np.testing.assert_allclose(resumed.image, unbroken, rtol=1e-3)


def test_a_run_that_began_without_levels_keeps_its_later_stop(tmp_path):
    image, options = stack().image, {"spacing": SPACING, "tile": 200}
    with without_levels():
        plain = ddm.solve(image, MODEL, **options)
        with contextlib.closing(ddm.iterate(image, MODEL, out=tmp_path / "a.zarr", **options)) as r:
            next(r), next(r)
    resumed = ddm.solve(image, MODEL, out=tmp_path / "a.zarr", **options)
    assert resumed.iterations == plain.iterations
    np.testing.assert_allclose(resumed.image, plain.image, rtol=1e-4)


def test_without_memory_for_the_coarse_level_the_run_does_without(monkeypatch):
    monkeypatch.setattr(levels, "fits_in_memory", lambda _: False)
    result = ddm.solve(stack().image, MODEL, spacing=SPACING, tile=200, max_iter=64)
    assert (result.iterations, result.converged) == (64, False)


def test_z_may_be_any_axis():
    image, model = stack().image.transpose(1, 2, 0), ddm.Deconvolution(PSF.transpose(1, 2, 0))
    result = ddm.solve(image, model, axes="YXZ", spacing=(0.08, 0.08, 0.2), tile=200)
    whole = in_one_tile()
    assert result.iterations == whole.iterations
    assert rms(result.image.transpose(2, 0, 1) - whole.image) < 0.02 * whole.image.std()


def test_saturated_pixels_and_a_fill_stay_out_of_the_coarse_level():
    image = np.minimum(stack().image, np.uint16(np.quantile(stack().image, 0.99)))
    image[:, :, :31] = 0
    result = ddm.solve(image, MODEL, spacing=SPACING, tile=200)
    with without_levels():
        plain = ddm.solve(image, MODEL, spacing=SPACING, tile=200)
    seen = np.s_[..., 40:]
    assert np.abs(result.image[..., :31]).max() < 1e-4
    scores = [fitted_psnr(each.image[seen], stack().truth[seen]) for each in (result, plain)]
    assert scores[0] > scores[1] - 0.2


@pytest.mark.parametrize("width", [5, 6, 7, 8])
def test_the_binned_psf_gives_a_bins_mean_light_from_a_bin(width):
    psf, geometry = np.random.default_rng(0).random((3, width, 9)), Geometry((4, 40, 41), (1, 1, 1))
    [blur], margin, _ = open_blurs(psf, geometry, np.dtype(float))
    coarse = binning.binned(geometry, blur, margin)
    bins = np.pad(np.random.default_rng(1).random((4, 5, 5)), [(0, 0), (4, 4), (4, 4)])
    odd = np.pad(blur.psf, [(0, 1 - n % 2) for n in blur.psf.shape])
    fine = signal.convolve(bins.repeat(2, 1).repeat(2, 2), odd, "same")
    expected = fine.reshape(4, 13, 2, 13, 2).mean((2, 4))
    np.testing.assert_allclose(signal.convolve(bins, coarse.blur.psf, "same"), expected, atol=1e-12)


def test_a_correction_keeps_fine_detail_and_a_dark_block_does_no_harm():
    box, guess = (
        Box.of_shape((1, 8, 8)),
        Guess(np.full((1, 4, 4), 6.0), Box.of_shape((1, 4, 4)), (1, 2, 2)),
    )
    chequers = 1.0 + 2 * (np.indices(box.shape).sum(0) % 2)
    guess.correct(iterate := chequers.copy(), box, 0.0)
    np.testing.assert_allclose(iterate, 3 * chequers)
    chequers[:, 2:4, 2:4] = 0
    guess.correct(chequers, box, 1e-9)
    assert 3 < chequers[0, 2, 2] < chequers.max() < 12.001


@pytest.mark.parametrize("lens", ["oil", "undersampled air"])
def test_points_that_bins_cannot_show_get_the_sums_of_a_run_without_levels(lens):
    spacing, truth = SPACING if lens == "oil" else (1, 0.65, 0.65), np.zeros((12, 96, 96))
    psf = PSF if lens == "oil" else ddm.psf.widefield(0.75, 0.52, 1, spacing, planes=57)
    truth[6, 20:80:15, 20:80:15] = 2e4
    if lens != "oil":
        truth[3:9, :, 60:] += 2000  # a cell, which has most of the contrast
    light = signal.fftconvolve(truth, psf / psf[len(psf) // 2].sum(), "same")
    image, model = np.random.default_rng(0).poisson(light + 100), ddm.Deconvolution(psf)
    result = ddm.solve(image, model, spacing=spacing, max_iter=48)
    with without_levels():
        plain = ddm.solve(image, model, spacing=spacing, max_iter=48)
    np.testing.assert_array_equal(result.image, plain.image)
