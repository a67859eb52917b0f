import itertools
import re

import numpy as np
import pytest
from scipy import ndimage

import napari_ddm as ddm
from benchmarks import recordings
from benchmarks.specimens import psnr, spots
from napari_ddm.solver.tuning import time_step
from tests import oracle
from tests.examples import holes
from tests.helpers import blocks, rms, told

MOVIE = blocks((6, 40, 50))
STEPS = {"tol": 0, "max_iter": 32}


def filmed(speed):
    scene = spots((96, 160), 50)
    truth = np.array([1 + 20 * np.roll(scene, speed * t, axis=1)[:, :96] for t in range(6)])
    return np.random.default_rng(0).poisson(truth), truth


@pytest.mark.parametrize("step", [1, 2.5])
@pytest.mark.parametrize("model", [ddm.ROF(0.1), ddm.HessianL2(0.1), ddm.TVL1(0.5)])
def test_a_movie_is_solved_as_a_stack(model, step):
    movie = ddm.solve(MOVIE, model, axes="TYX", time_step=step, tile=(4, 25, 30), **STEPS)
    stack = ddm.solve(MOVIE, model, spacing=(step, 1, 1), **STEPS)
    np.testing.assert_array_equal(movie.image, stack.image)


def test_a_step_below_1_leaves_the_weight_its_meaning():
    f = MOVIE[:3, :8, :9]
    result = ddm.solve(f, ddm.ROF(0.1), axes="TYX", time_step=0.5, dtype=float, tol=1e-5)
    expected = oracle.Oracle(f, ddm.ROF(0.2), (1, 2, 2)).minimum
    assert result.energy == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("axes", ["CTYX", "TCYX", "YXTC"])
def test_channels_stay_separate(axes):
    order = ["CTYX".index(name) for name in axes]
    f, options = np.stack([MOVIE, 3 * MOVIE[::-1]]), {"time_step": 2, "dtype": float, "tol": 1e-5}
    together = ddm.solve(f.transpose(order), ddm.ROF(0.1), axes=axes, tile=(25, 30), **options)
    alone = np.stack([ddm.solve(each, ddm.ROF(0.1), axes="TYX", **options).image for each in f])
    assert rms(together.image - alone.transpose(order)) < 2e-3


def test_one_mask_serves_every_frame():
    mask = holes(MOVIE.shape[1:])
    masks = mask, np.stack([mask] * 6)
    options = {"axes": "TYX", "time_step": 2, "tile": 25, **STEPS}
    one, each = (ddm.solve(MOVIE, ddm.Inpainting(m, "tv"), **options).image for m in masks)
    np.testing.assert_array_equal(one, each)


@pytest.mark.parametrize(("speed", "least_gain"), [(0, 2), (1, 0), (5, -0.2)])
@pytest.mark.slow
def test_auto_smooths_only_as_far_as_it_helps(speed, least_gain):
    f, truth = filmed(speed)
    apart, joined = (ddm.solve(f, ddm.HessianL2(), axes="TYX", time_step=s) for s in (None, "auto"))
    assert psnr(joined.image, truth) - psnr(apart.image, truth) > least_gain


def with_a_flash(shape, first, frames, height=1.0):
    """A still movie in which one cell is brighter for some frames, and that cell's mask."""
    y, x = np.indices(shape[-2:])
    cell, truth = np.hypot(y - 20, x - 25) < 5, np.zeros(shape)
    truth += 20 + 20 * spots(shape[-2:], 20) * ~cell
    truth[first : first + frames] += 20 * height * ndimage.gaussian_filter(1.0 * cell, 1)
    return np.random.default_rng(0).poisson(truth), cell


@pytest.mark.parametrize(("first", "frames"), [(9, 1), (9, 2), (31, 3), (0, 1), (38, 2)])
@pytest.mark.parametrize("shape", [(40, 64, 80), (40, 6, 48, 48)])
@pytest.mark.parametrize("height", [1, -0.6])
def test_auto_keeps_the_frames_of_a_brief_event_separate(shape, first, frames, height):
    f, cell = with_a_flash(shape, first, frames, height)
    options = {"axes": "TZYX" if len(shape) == 4 else "TYX", "max_iter": 16}
    result, said = told(f, ddm.ROF(2), time_step="auto", **options)
    np.testing.assert_array_equal(result.image, ddm.solve(f, ddm.ROF(2), **options).image)
    at = {name: int(index) for name, index in re.findall(r"(\w)=(\d+)", said.messages[0])}
    assert first - 2 <= at["t"] <= first + frames + 1
    assert cell[at["y"], at["x"]]


def test_nor_does_motion_hide_an_event_in_any_order_of_axes():
    f, (y, x) = filmed(1)[0], np.indices((96, 96))
    f[3] += np.random.default_rng(1).poisson(15 * (np.hypot(y - 40, x - 60) < 4))
    said = told(np.moveaxis(f, 0, -1), ddm.ROF(), axes="YXT", time_step="auto", max_iter=1)[1]
    assert re.search(r"fast change near t=3, y=(38|40|42), x=(58|60|62)", said.messages[0])


@pytest.mark.parametrize("detector", recordings.DETECTORS)
@pytest.mark.parametrize("photons", [0.5, 50])
def test_noise_is_no_event(detector, photons):
    light = np.stack([photons * (spots((96, 96), 30) + 0.1)] * 12)
    f, _ = recordings.DETECTORS[detector](light, np.random.default_rng(0))
    said = told(f, ddm.ROF(), axes="TYX", time_step="auto", max_iter=1)[1]
    assert said.messages[0].startswith("Frames are")
    assert "fast change" not in said.messages[0]


def test_nor_is_bleaching():
    truth = np.multiply.outer(0.93 ** np.arange(12), 100 + 200 * spots((96, 96), 30))
    f = np.random.default_rng(0).poisson(truth)
    said = told(f, ddm.ROF(), axes="TYX", time_step="auto", max_iter=1)[1]
    assert "fast change" not in said.messages[0]


def test_a_movie_too_large_to_search_for_events_says_so(monkeypatch):
    monkeypatch.setattr(time_step, "_MOST_SEARCHED", 32 * 64 * 80)
    f = with_a_flash((64, 64, 80), 0, 0)[0]
    said = told(f, ddm.ROF(), axes="TYX", time_step="auto", max_iter=1)[1]
    assert said.warnings[0].startswith("Only 50% of this large movie was searched")


@pytest.mark.parametrize("model", [ddm.ROF(), ddm.HessianL2()])
@pytest.mark.slow
def test_a_still_movie_of_stacks_gains(model):
    truth = np.stack([2 + 20 * spots((12, 48, 48), 20, (1.5, 2, 2))] * 6)
    f, options = np.random.default_rng(0).poisson(truth), {"axes": "TZYX", "spacing": (2, 1, 1)}
    apart, joined = (ddm.solve(f, model, time_step=s, **options).image for s in (None, "auto"))
    assert psnr(joined, truth) > psnr(apart, truth) + 0.8


def test_one_moving_channel_keeps_the_frames_separate():
    f = np.stack([filmed(0)[0], filmed(7)[0]])
    result, said = told(f, ddm.ROF(), axes="CTYX", time_step="auto", tile=(2, 50, 50))
    assert said.messages[0].startswith("Frames are kept separate")
    np.testing.assert_array_equal(result.image, ddm.solve(f, ddm.ROF(), axes="CTYX").image)


@pytest.mark.parametrize("place", [{}, {"memory": "1MB", "workers": 1}])
@pytest.mark.parametrize("speed", [0, 7])
@pytest.mark.slow
def test_it_resumes(speed, place, tmp_path):
    f, options = filmed(speed)[0], {"axes": "TYX", "time_step": "auto", "tol": 0, "max_iter": 96}
    updates = ddm.iterate(f, ddm.ROF(), out=tmp_path / "a.zarr", **options, **place)
    [stopped] = itertools.islice(updates, 1)
    updates.close()
    resumed = ddm.solve(f, ddm.ROF(), out=tmp_path / "a.zarr", **options, **place)
    assert resumed.history[:1] == stopped.history
    np.testing.assert_allclose(resumed.image, ddm.solve(f, ddm.ROF(), **options).image, atol=1e-4)


def test_a_still_needs_no_other_call():
    still = ddm.solve(MOVIE[:1], ddm.ROF(0.1), axes="TYX", time_step="auto")
    np.testing.assert_array_equal(still.image[0], ddm.solve(MOVIE[0], ddm.ROF(0.1)).image)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (ddm.ROF(), {"time_step": "often"}, "'auto'"),
        (ddm.ROF(), {"time_step": 0}, "time_step"),
        (ddm.ROF(), {"time_step": 1e-9}, "in pixels"),
        (ddm.ROF(), {"time_step": 1, "axes": "ZYX"}, "such as 'TYX'"),
        (ddm.TVL1(), {"time_step": "auto"}, "must be a number"),
        (ddm.HotPixels(), {"time_step": 1}, "each frame alone"),
        (ddm.Deconvolution(np.ones((3, 3))), {"time_step": 1}, "with a PSF"),
    ],
)
def test_what_cannot_be_done_is_named(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        ddm.solve(MOVIE, model, **{"axes": "TYX"} | options)
