import dataclasses

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_ddm as ddm
from benchmarks import recordings
from benchmarks.specimens import filaments, nuclei, psnr, spots
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.estimation.sample import Sample
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.run import auxiliary_runs
from napari_ddm.solver.tuning.sampling import kept
from napari_ddm.tiling.geometry import Geometry
from tests.helpers import blocks, real_image, told
from tests.oracle import blurred

NUCLEI = nuclei((128, 128), 8, seed=3)
WIDE = nuclei((256, 256), 30, seed=9).astype(float)


def shortfall(f, truth, model, factors=(0.5, 0.7, 1.4, 2), where=..., **options):
    result = ddm.solve(f, model, **options)
    others = (dataclasses.replace(result.model, weight=result.model.weight * k) for k in factors)
    best = max(psnr(ddm.solve(f, each, **options).image[where], truth[where]) for each in others)
    return best - psnr(result.image[where], truth[where])


@pytest.mark.parametrize("model", [ddm.ROF(), ddm.ROF(isotropic=False), ddm.HessianL2()])
@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_gaussian_noise(model, noise):
    assert shortfall(np.random.default_rng(0).normal(NUCLEI, noise), NUCLEI, model) < 0.5


@pytest.mark.parametrize("photons", [1, 100])
def test_shot_noise_down_to_one_photon(photons):
    truth = photons * (NUCLEI + 0.02)
    assert shortfall(np.random.default_rng(0).poisson(truth), truth, ddm.Poisson()) < 0.5


@pytest.mark.parametrize("model", [ddm.ROF(), ddm.HessianL2()])
@pytest.mark.parametrize("kind", recordings.KINDS)
@pytest.mark.slow
def test_noise_as_instruments_leave_it(kind, model):
    f, truth = recordings.KINDS[kind](nuclei((256, 256), 30, seed=5), np.random.default_rng(0))
    inside = ndimage.minimum_filter(truth, 7) > 0
    assert shortfall(f, truth, model, (0.25, 0.5, 0.7, 1.4, 2, 4), inside) < 0.7


@pytest.mark.parametrize("detector", recordings.DETECTORS)
@pytest.mark.parametrize("photons", [0.5, 20])
def test_each_detector_down_to_half_a_photon(detector, photons):
    light = photons * (WIDE + 0.05)
    f, truth = recordings.DETECTORS[detector](light, np.random.default_rng(0))
    assert shortfall(f, truth, ddm.HessianL2()) < 0.7


@pytest.mark.parametrize("along", [(1, 1, 256), (1, 256, 1), (1, 256, 256)])
def test_a_cameras_fixed_pattern_costs_a_movies_frames_nothing(along):
    random, truth = np.random.default_rng(0), 20 * WIDE + 5
    movie = random.poisson(truth, (6, 256, 256)) + random.normal(0, 5, along)
    (together, said), (alone, _) = (
        told(movie, ddm.HessianL2(), axes="TYX"),
        told(movie[0], ddm.HessianL2()),
    )
    assert psnr(together.image[0], truth) > psnr(alone.image, truth) - 0.3
    assert shortfall(movie[0], truth, ddm.HessianL2()) < 0.5
    assert ("are offset by another" in said.messages[0]) == (1 in along[1:])


@pytest.mark.parametrize("times", [1.5, 2, 4])
@pytest.mark.parametrize("model", [ddm.ROF(), ddm.HessianL2()])
def test_pixels_that_were_repeated(times, model):
    pair = recordings.camera(WIDE[:128, :128], np.random.default_rng(0))
    f, truth = (ndimage.zoom(each, times, order=0, mode="nearest") for each in pair)
    assert shortfall(f, truth, model) < 0.5
    assert f"repeated {times} × {times} times" in told(f, model)[1].messages[0]


@pytest.mark.parametrize(
    ("options", "name"), [({"axes": "ZYX"}, "z"), ({"axes": "TYX", "time_step": 1}, "time")]
)
def test_noise_that_neighbouring_planes_share(options, name):
    pair = recordings.camera(spots((32, 64, 64), 30, (3, 2, 2)), np.random.default_rng(0))
    f, truth = (ndimage.uniform_filter1d(each, 3, axis=0) for each in pair)
    assert shortfall(f, truth, ddm.HessianL2(), **options) < 0.3
    assert f"correlated along {name}," in told(f, ddm.HessianL2(), **options)[1].messages[0]


@pytest.mark.parametrize(("error", "size"), [(0.4, "low"), (8, "high")])
@pytest.mark.parametrize("kind", ["camera", "photomultiplier", "scan lines"])
def test_held_out_rows_overrule_a_wrong_estimate_of_the_noise(kind, error, size, monkeypatch):
    f, truth = recordings.KINDS[kind](WIDE, np.random.default_rng(0))
    right, said = told(f, ddm.HessianL2())
    assert not said.warnings
    monkeypatch.setattr(Sample, "noise", property(lambda self: self.estimate.model.times(error)))
    result, said = told(f, ddm.HessianL2())
    assert psnr(result.image, truth) > psnr(right.image, truth) - 0.5
    assert f"figures may be too {size}" in said.warnings[0]


def test_and_noise_that_is_no_line_in_the_intensity():
    noise = np.where(np.arange(256) // 64 == 1, 0.5, 0.05)  # one tile of a mosaic is noisier
    f = np.random.default_rng(0).normal(WIDE, noise)
    assert "Two tests of the weight disagree" in told(f, ddm.HessianL2())[1].warnings[0]
    assert shortfall(f, WIDE, ddm.HessianL2()) < 0.5


def test_one_photon_a_pixel_with_pulses_of_random_height():
    f, truth = recordings.photomultiplier(filaments((256, 256), 12, 2), np.random.default_rng(0))
    assert shortfall(f, truth, ddm.HessianL2(), (0.5, 2, 4, 8)) < 0.5


@pytest.mark.parametrize("name", ["camera", "brick", "grass", "gravel", "text", "page", "coins"])
@pytest.mark.parametrize("noise", [3, 15])
@pytest.mark.slow
def test_a_texture_is_not_smoothed_away_without_a_warning(name, noise):
    truth = getattr(data, name)().astype(float)
    f = np.random.default_rng(0).normal(truth, noise)
    result, said = told(f, ddm.HessianL2())
    assert psnr(result.image, truth) > psnr(f, truth) - 0.5 or "doubtful" in said.warnings[0]


@pytest.mark.parametrize("width", [0.8, 1.3])
@pytest.mark.parametrize("shading", [0, 0.5])
def test_a_dense_field_of_bright_dots_is_not_taken_for_noise(width, shading):
    random = np.random.default_rng(0)
    dots = ndimage.gaussian_filter(1.0 * (random.random((256, 256)) < 0.03), width)
    truth = (50 + 1000 * dots / dots.max()) * np.linspace(1 - shading, 1, 256)
    result, said = told(f := random.poisson(truth), ddm.HessianL2())
    assert psnr(result.image, truth) > psnr(f, truth)
    assert "doubtful" in said.warnings[0]


@pytest.mark.parametrize("photons", [3e4, np.inf])
def test_nor_is_a_clean_one(photons):
    random = np.random.default_rng(0)
    dots = ndimage.gaussian_filter(1.0 * (random.random((256, 256)) < 0.02), 1.5)
    truth = 0.002 + dots / dots.max()
    result, said = told(
        random.poisson(photons * truth) / photons if photons < np.inf else truth, ddm.HessianL2()
    )
    assert psnr(result.image, truth) > 50
    assert "doubtful" in said.warnings[0]


def test_nor_is_an_even_texture_above_the_floor_of_the_noise():
    random = np.random.default_rng(0)
    truth = 1000 * (0.3 + WIDE + 0.3 * ndimage.gaussian_filter(random.normal(size=WIDE.shape), 1.5))
    assert shortfall(random.poisson(truth), truth, ddm.HessianL2(), (0.25, 0.5, 2)) < 0.3


def test_a_hot_pixel_does_not_sway_the_weight():
    f = np.random.default_rng(0).poisson(50 * NUCLEI + 2)
    usual, said = told(f, ddm.Poisson())
    assert "hot pixels" not in " ".join(said.messages)
    f[40, 70] += 4000
    result, said = told(f, ddm.Poisson())
    assert result.model.weight == pytest.approx(usual.model.weight, rel=0.2)
    assert "hot pixels" in " ".join(said.messages)


def test_a_real_frame_whose_background_is_clipped():
    f, truth = (np.float32(real_image(f"pairs/fmd_actin_{n}.tif").data) for n in ("noisy", "ref"))
    truth = ndimage.shift(truth, (-0.6, 0), mode="nearest")  # the stage drifted
    assert shortfall(f, truth, ddm.HessianL2()) < 0.2


def test_deconvolution():
    truth, psf = 500 * filaments((96, 96), 5, seed=3), ddm.psf.gaussian((1.5, 1.5))
    f = np.random.default_rng(0).poisson(blurred(truth, psf) + 5)
    assert shortfall(f, truth, ddm.Deconvolution(psf, background=5), (0.1, 0.3, 3)) < 1.5


def test_a_few_objects_in_a_large_empty_background():
    truth = np.zeros((1100, 1100), np.float32)
    truth[300:428, 600:728] = spots((128, 128), 60)
    assert shortfall(np.random.default_rng(0).normal(truth, 0.02), truth, ddm.ROF()) < 0.5


def test_saturation_and_padding_do_not_sway_the_choice():
    truth = np.pad(NUCLEI, [(0, 0), (0, 128)])
    f = np.minimum(np.random.default_rng(0).normal(truth + 1, 0.05), 1.7)
    f[:, 128:] = 0
    assert (f == 1.7).mean() > 0.01
    assert shortfall(f, truth + 1, ddm.ROF(), where=(f > 0) & (truth < 0.6)) < 0.5


@pytest.mark.parametrize("model", [ddm.ROF(), ddm.Poisson(), ddm.Deconvolution(np.ones((3, 3)))])
@pytest.mark.slow
def test_the_choice_does_not_depend_on_the_tiling(model):
    f = np.random.default_rng(0).poisson(50 * np.tile(NUCLEI, (3, 4)) + 1)
    tilings = ({"workers": 1}, {"tile": (70, 150)})
    whole, tiled = (ddm.solve(f, model, max_iter=1, **options).model for options in tilings)
    assert whole == tiled


def test_nor_does_it_with_margins_frames_and_correlated_noise():
    f = recordings.KINDS["rotated"](
        np.stack([np.tile(NUCLEI, (2, 2))] * 3), np.random.default_rng(0)
    )[0]
    tilings = ({"workers": 1}, {"tile": (70, 150)})
    whole, tiled = (ddm.solve(f, ddm.ROF(), axes="TYX", max_iter=1, **o).model for o in tilings)
    assert whole == tiled


@pytest.mark.parametrize(("gain", "photons"), [(2, 1), (0.3, 30), (7, 500)])
def test_the_gain_is_found(gain, photons):
    f = 100.0 + gain * np.random.default_rng(0).poisson(photons * (np.tile(NUCLEI, (2, 2)) + 0.02))
    sample = Sample(
        f[None], np.ones(1), f.ravel(), Geometry(f.shape, (1, 1)), 0, np.zeros((1, *f.shape), bool)
    )
    assert sample.noise.gain == pytest.approx(gain, rel=0.1)


def test_kept_patches_favour_structure_and_stand_for_all():
    patches = np.random.default_rng(0).normal(size=(500, 8, 8))
    patches[::100, 2:5] += 50
    numbers, shares = kept(patches, 40 * 64)
    chosen = patches[numbers]
    assert (len(chosen), np.sum(chosen.max(axis=(1, 2)) > 25)) == (40, 5)
    assert shares.sum() == pytest.approx(500, rel=0.1)


def test_a_finer_step_along_an_axis_of_one_pixel_changes_only_the_weights_unit():
    f = np.random.default_rng(0).normal(100 * nuclei((120, 130), 6), 10)[:, None]
    even, odd = (ddm.solve(f, ddm.ROF(), spacing=(4, step, 4)) for step in (4, 1))
    assert odd.model.weight == pytest.approx(4 * even.model.weight, rel=0.02)


def test_all_trials_share_one_run_and_give_what_runs_of_their_own_would(monkeypatch):
    image, pools, connect = blocks((96, 96)), [], ThreadBackend.connect
    runs = auxiliary_runs(make_request(image, ddm.HessianL2()), RunMonitor())
    with runs.trials(runs.request(image, ddm.HessianL2(0.1), max_iter=20)) as solve:
        for weight, steps in (0.1, 20), (0.02, 20), (0.1, 35):
            alone = ddm.solve(image, ddm.HessianL2(weight), tol=0, max_iter=steps)
            np.testing.assert_array_equal(solve(weight, steps), alone.image)
    monkeypatch.setattr(ThreadBackend, "connect", lambda *a: pools.append(0) or connect(*a))
    ddm.solve(image, ddm.HessianL2())
    assert len(pools) == 2  # the search's, and the run's
