"""Tiles that hold a narrow overlap behind a wide PSF, in memory and on disk."""

import contextlib
import functools

import numpy as np
import pytest

import napari_ddm as ddm
from benchmarks.recorded_stacks import blurred_view, fitted_psnr, recorded
from napari_ddm.local_solvers import momentum
from napari_ddm.methods.overlap import far_light
from napari_ddm.solver.plan import make_plan
from napari_ddm.solver.request.options import make_request
from tests.helpers import Lazy, rms, told

pytestmark = pytest.mark.slow

SPACING = (0.2, 0.08, 0.08)
PSF = ddm.psf.widefield(1.4, 0.52, 1.515, SPACING, planes=31)
MODEL, TILES = ddm.Deconvolution(PSF), {"tile": (8, 80, 80), "spacing": SPACING}
PLACES = {"memory": TILES, "disk": TILES | {"memory": "52MB", "workers": 1}}


@pytest.fixture(autouse=True)
def even_on_small_images(monkeypatch):
    monkeypatch.setattr(far_light, "_SMALL", 0)


@functools.cache
def stack():
    return recorded(blurred_view("cells", (8, 160, 160), PSF, seed=3), 300)


@functools.cache
def in_one_tile():
    return ddm.solve(stack().image, MODEL, spacing=SPACING, tile=160)


@pytest.mark.parametrize("place", PLACES)
def test_tiles_give_what_one_tile_does_and_leave_no_seam(place):
    (image, truth), whole = stack(), in_one_tile().image
    result, monitor = told(image, MODEL, **PLACES[place])
    assert any("from the disk" in each for each in monitor.warnings) == (place == "disk")
    assert fitted_psnr(result.image, truth) == pytest.approx(fitted_psnr(whole, truth), abs=0.2)
    steps = np.diff(result.image - whole)
    assert rms(steps[..., 79]) < 0.2 * rms(np.diff(whole)[..., 79])


def test_the_disk_takes_the_same_steps():
    memory, disk = (
        ddm.solve(stack().image, MODEL, max_iter=48, **each) for each in PLACES.values()
    )
    np.testing.assert_allclose(disk.image, memory.image, rtol=1e-3)
    assert disk.energy == pytest.approx(memory.energy, rel=1e-5)


@pytest.mark.parametrize("place", PLACES)
def test_a_stopped_run_goes_on_as_if_it_had_not(place, tmp_path):
    image, options = stack().image, PLACES[place] | {"max_iter": 48}
    with contextlib.closing(ddm.iterate(image, MODEL, out=tmp_path / "a.zarr", **options)) as run:
        first = next(run)
    resumed = ddm.solve(image, MODEL, out=tmp_path / "a.zarr", **options)
    assert resumed.history[0] == first.history[0]
    np.testing.assert_allclose(resumed.image, ddm.solve(image, MODEL, **options).image, rtol=1e-3)


@pytest.mark.parametrize("place", PLACES)
def test_rounds_that_fail_are_taken_back(place, monkeypatch):
    model = ddm.Deconvolution(PSF, 0.0013, regularizer="adaptive", border="open", offset=96)
    usual = ddm.solve(stack().image, model, max_iter=48, spacing=SPACING, tile=160)
    monkeypatch.setattr(momentum, "_LONGEST", 10)
    result = ddm.solve(stack().image, model, max_iter=48, **PLACES[place])
    assert result.energy < 1.5 * usual.energy


@pytest.mark.parametrize(
    ("shape", "memory", "overlap"), [((50, 2048, 2048), 6e9, 40), ((40, 512, 512), 3e8, 24)]
)
def test_a_cameras_stack_is_planned_in_little_memory(shape, memory, overlap, tmp_path):
    image, psf = Lazy(np.broadcast_to(np.uint16(0), shape)), PSF[15 - 10 : 15 + 11]
    request = make_request(image, ddm.Deconvolution(psf), spacing=SPACING, out=tmp_path / "a.zarr")
    grid = make_plan(request, 2, int(memory), shares_transforms=True).grid
    assert len(grid.cuts[0]) == 2
    assert grid.overlap.before[1:] == (overlap, overlap)
