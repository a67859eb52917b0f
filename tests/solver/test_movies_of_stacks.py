"""A movie of stacks with a time step, which is solved along four axes."""

import itertools
import runpy

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.api import make_previewer
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli import main
from napari_ddm.solver import start
from napari_ddm.solver.request.options import make_request
from napari_ddm.tiling.boxes import Box
from tests.examples import MODELS, SPECIALISTS, example, holes
from tests.helpers import ROOT, blocks, blocks_of, rms, told
from tests.oracle import Oracle, differences

pytestmark = pytest.mark.filterwarnings("ignore:The result keeps")

MOVIE, SMALL = blocks((14, 13, 15, 19)), blocks((3, 4, 5, 6))
# Each kind of model is compiled anew for each dtype, so most tests use the same.
JOINED = {"axes": "TZYX", "spacing": (1.5, 1, 1), "time_step": 2, "dtype": float}
STEPS = {"tol": 0, "max_iter": 24}
UNBLURRED = [name for name in MODELS if "blurred" not in name]
ROF = ddm.ROF(0.15)


def model_for(name, shape):
    smoothed = {"smooth": ddm.ROF(0.1, beta=1e-3), "smooth, l1": ddm.ROF(0.1, False, beta=1e-2)}
    return smoothed.get(name) or example(name, shape)


@pytest.mark.filterwarnings("ignore:In at least one frame")
@pytest.mark.parametrize("name", [*UNBLURRED, "smooth", "smooth, l1"])
@pytest.mark.usually("ROF", "Poisson", "TVL1", "ChanVese fixed", "Inpainting hessian", "smooth, l1")
def test_it_finds_the_minimum_and_the_gap_is_a_bound(name):
    model = model_for(name, SMALL.shape)
    result = ddm.solve(SMALL, model, tol=1e-5, tile=3, **JOINED)
    oracle = Oracle(SMALL, result.model, (2, 1.5, 1, 1))
    assert result.converged
    assert result.energy == pytest.approx(oracle.energy(result.image), rel=1e-10)
    assert oracle.excess(result.image) <= result.gap + 1e-8
    early = ddm.solve(SMALL, result.model, tol=0, max_iter=5, **JOINED)
    assert oracle.excess(early.image) <= early.gap + 1e-8


def test_a_step_below_1_leaves_the_weight_its_meaning():
    result = ddm.solve(SMALL, ddm.ROF(0.1), tol=1e-5, **JOINED | {"time_step": 0.5})
    expected = Oracle(SMALL, ddm.ROF(0.2), (1, 3, 2, 2)).minimum
    assert result.energy == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("name", ["ROF", "HessianL2"])
@pytest.mark.usually("ROF")
def test_identical_stacks_get_the_result_of_one(name):
    model, stack = example(name, ()), MOVIE[-1]
    movie = ddm.solve(np.stack([stack] * 3), model, tol=1e-6, **JOINED)
    still = ddm.solve(stack, model, spacing=JOINED["spacing"], tol=1e-6, dtype=float)
    assert movie.energy == pytest.approx(3 * still.energy, rel=2e-6)
    assert rms(movie.image - still.image) <= movie.error_bound + still.error_bound


@pytest.mark.parametrize("axes", ["TCZYX", "ZTYXC", "CZYTX", "XYZCT"])
def test_axes_come_in_any_order_and_channels_stay_separate(axes):
    # Poisson's steps depend on the brightest pixel that each difference reads.
    f, model = np.stack([SMALL, 3 * SMALL[::-1]]), example("Poisson", ())
    order, steps = ["CTZYX".index(name) for name in axes], {"Z": 1.5, "Y": 1, "X": 1}
    own = {"axes": axes, "spacing": [steps[name] for name in axes if name in steps]}
    together = ddm.solve(f.transpose(order), model, **JOINED | own | STEPS)
    alone = np.stack([ddm.solve(each, model, **JOINED | STEPS).image for each in f])
    np.testing.assert_allclose(together.image, alone.transpose(order), atol=1e-9)


@pytest.mark.parametrize("name", UNBLURRED)
@pytest.mark.usually("ROF", "Inpainting hessian")
def test_tiles_give_the_result_of_one(name):
    # Step sizes follow from sums in float64, whose last bits depend on the tiling.
    model, options = example(name, MOVIE.shape), JOINED | STEPS | {"dtype": np.float32}
    whole = ddm.solve(MOVIE, model, tile=99, **options)
    for tile in (7, 6, 8, 10), (1, 99, 99, 99), (13, 15, 5):
        tiled = ddm.solve(MOVIE, model, tile=tile, **options)
        np.testing.assert_array_equal(tiled.image, whole.image)
        assert tiled.energy == pytest.approx(whole.energy, rel=1e-10)


def test_one_mask_serves_every_frame():
    mask = holes(SMALL.shape[1:])
    models = ddm.Inpainting(mask), ddm.Inpainting(np.stack([mask] * 3))
    one, each = (ddm.solve(SMALL, model, tile=3, **JOINED | STEPS).image for model in models)
    np.testing.assert_array_equal(one, each)


def test_class_means_are_found_among_hot_pixels():
    truth = blocks(MOVIE.shape, noise=0) > 0.5
    f = np.random.default_rng(0).normal(100 + 50 * truth, 10)
    f[::3, ::4, 2, 3] = 60000
    result = ddm.solve(f, ddm.ChanVese(600, isotropic=False), **JOINED)
    assert result.model.means == pytest.approx((100, 150), abs=2)
    assert np.mean(result.labels != truth) < 0.005


@pytest.mark.parametrize(
    ("model", "step"),
    [(ddm.ROF(1), 0.5), pytest.param(ddm.HessianL2(1), 1, marks=pytest.mark.exhaustive)],
)
def test_a_start_from_a_coarser_grid_saves_steps_and_keeps_the_gap_a_bound(
    model, step, monkeypatch
):
    f, options = blocks((16, 17, 16, 19)), JOINED | {"time_step": step}
    warm, tiled = (ddm.solve(f, model, tile=tile, **options) for tile in (99, 12))
    np.testing.assert_array_equal(warm.image, tiled.image)
    # The energy is measured apart from the kernels, which rely on duals of 0 at the borders.
    finest = min(step, 1)
    matrices = forward = differences(f.shape, (step, 1.5, 1, 1))
    if isinstance(model, ddm.HessianL2):
        backward = differences(f.shape, (step, 1.5, 1, 1), backward=True)
        matrices = [b @ a / finest for a in forward for b in backward]
    lengths = np.linalg.norm([each @ warm.image.ravel() for each in matrices], axis=0) / finest
    assert warm.energy == pytest.approx(np.sum((warm.image - f) ** 2) / 2 + lengths.sum())
    monkeypatch.setattr(start, "_LEAST_PIXELS", np.inf)
    cold = ddm.solve(f, model, **options)
    assert warm.iterations < cold.iterations
    assert rms(warm.image - cold.image) <= warm.error_bound + cold.error_bound


@pytest.mark.parametrize(
    "name", ["ROF", "HessianL2", "Poisson tv", "TVL1", "ChanVese", "Inpainting tv"]
)
@pytest.mark.usually("ROF")
def test_tiles_on_disk_reach_the_same_minimum(name, tmp_path):
    f = blocks((20, 20, 24, 24))
    model = example(name, f.shape)
    memory = f.size * 8 * (18 if name == "HessianL2" else 6)
    result, said = told(f, model, memory=memory, workers=1, out=tmp_path / "a.zarr", **JOINED)
    assert any("disk" in warning for warning in said.warnings)
    in_memory = ddm.solve(f, model, **JOINED)
    assert result.converged
    assert result.energy == pytest.approx(in_memory.energy, rel=1e-3)
    assert rms(result.image - in_memory.image) < 0.02


@pytest.mark.filterwarnings("ignore:.*disk")
@pytest.mark.parametrize("place", [{"tile": 10}, {"memory": "11MB", "workers": 1}])
def test_it_resumes_but_not_on_other_pixels(place, tmp_path):
    f, options = blocks((20, 20, 24, 24)), JOINED | {"tol": 0, "max_iter": 48}
    saved = options | place | {"out": tmp_path / "a.zarr"}
    updates = ddm.iterate(f, ROF, **saved)
    [stopped] = itertools.islice(updates, 1)
    updates.close()
    for reordered in f[::-1], f[:, ::-1]:
        with pytest.raises(ValueError, match="other pixels"):
            ddm.solve(reordered, ROF, **saved)
    with pytest.raises(ValueError, match="another spacing"):
        ddm.solve(f, ROF, **saved | {"time_step": 1})
    resumed = ddm.solve(f, ROF, **saved)
    assert resumed.history[:1] == stopped.history
    np.testing.assert_allclose(resumed.image, ddm.solve(f, ROF, **options).image, atol=1e-9)


@pytest.mark.cluster
def test_ray_gives_the_result_of_threads():
    tiled = ddm.solve(MOVIE, ROF, tile=10, workers=2, backend="ray", **JOINED | STEPS)
    np.testing.assert_array_equal(tiled.image, ddm.solve(MOVIE, ROF, **JOINED | STEPS).image)


def test_a_preview_of_one_plane_is_near_the_run():
    f, view, monitor = blocks((16, 20, 30, 30)), Box((6, 7, 9, 9), (7, 8, 20, 20)), RunMonitor()
    previewer = make_previewer(make_request(f, ROF, **JOINED), monitor)
    *_, (preview, inner) = previewer.solve(ROF, view, monitor)
    assert np.less(preview.image.shape, f.shape).all()
    assert rms(preview.image[inner] - ddm.solve(f, ROF, **JOINED).image[view.slices]) < 2e-3


def test_the_command_and_a_recipe_give_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    voxel = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
    tifffile.imwrite("movie.ome.tif", MOVIE, metadata={"axes": "TZYX"} | voxel)
    (tmp_path / "r.txt").write_text("[rof]\nweight = 0.15\ntime-step = 2\n")
    assert main(["rof", "movie.ome.tif", "a.ome.zarr", "--weight=0.15", "--time-step=2"]) == 0
    assert main(["run", "r.txt", "movie.ome.tif", "out"]) == 0
    expected = ddm.solve(MOVIE, ROF, **JOINED).image
    [from_recipe] = tmp_path.glob("out/movie*.tif")
    for path in "a.ome.zarr", from_recipe:
        np.testing.assert_allclose(np.squeeze(ddm.open_image(path).data), expected, atol=1e-4)


@pytest.mark.exhaustive
def test_the_manuals_own_model_takes_it_too(tmp_path):
    source = blocks_of(ROOT / "docs/contributing/adding-a-model.md", "python")[0]
    (tmp_path / "capped.py").write_text(source, "utf-8")
    model = runpy.run_path(str(tmp_path / "capped.py"))["CappedROF"](0.15, 9)
    own, usual = (ddm.solve(SMALL, each, **JOINED | STEPS).image for each in (model, ROF))
    np.testing.assert_allclose(own, usual, atol=1e-9)


@pytest.mark.parametrize("method", ["overlap", "augmented-lagrangian"])
def test_one_frame_is_a_still(method):
    request = make_request(MOVIE[:1], ROF, method=method, **JOINED)
    assert request.time_step is None
    assert request.structure == make_request(MOVIE[0], ROF, spacing=(1.5, 1, 1)).structure


@pytest.mark.parametrize("axes", ["TZYX", "ZYTX", "YXZT"])
def test_frames_that_are_kept_separate_are_solved_as_stacks(axes):
    options = {"axes": axes, "spacing": (1, 2, 3)}
    apart = make_request(MOVIE, ROF, time_step="auto", **options).with_frames_apart(None)
    assert apart.structure == make_request(MOVIE, ROF, **options).structure


@pytest.mark.parametrize(("method", "model"), [("augmented-lagrangian", ROF), *SPECIALISTS.items()])
def test_other_methods_refuse(method, model):
    with pytest.raises(ValueError, match=f"'{method}' solves along three axes.*'overlap'"):
        ddm.solve(SMALL, model, method=method, **JOINED)


@pytest.mark.parametrize(
    ("model", "axes", "cause"),
    [
        (ROF, "CZYX", "such as 'TYX' or 'TZYX'"),
        (ddm.HotPixels(), "TZYX", "each frame alone"),
        (ddm.TVL1(0.5, np.ones((3, 3, 3))), "TZYX", "with a PSF"),
        (ddm.Deconvolution(np.ones((3, 3, 3))), "TZYX", "with a PSF"),
    ],
)
def test_what_cannot_be_done_is_named(model, axes, cause):
    with pytest.raises(ValueError, match=cause):
        ddm.solve(SMALL, model, axes=axes, time_step=1)
