import tempfile
import tracemalloc
import warnings

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.methods.overlap.passes import Passes
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.stores.storage import blank_image
from napari_ddm.tiling.boxes import Box
from tests.examples import MODELS, example
from tests.helpers import blocks, rms

IMAGE = blocks((256, 300)).astype(np.float32)
# Too little for any model's state. With two workers, tiles are some 100 pixels wide.
SCANT = {"memory": "900kB", "workers": 2}


def watched(image, model, **options):
    """The last result, and what the run said that it was doing."""
    monitor, said = RunMonitor(), []
    monitor.on_activity = lambda: said.append(monitor.activity)
    *_, result = rounds(make_request(image, model, **options), monitor)
    assert any(words.startswith("Pass") for words in said), "the state fitted in memory"
    return result, said


@pytest.mark.parametrize("shape", [(256, 300), (40, 64, 70)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
@pytest.mark.each_value_once
def test_counted_steps_are_those_of_a_run_in_memory(name, shape, tmp_path, monkeypatch):
    monkeypatch.setattr(ddm.ROF, "_coarsened", lambda *_: None)  # as passes never do
    image, model = blocks(shape), example(name, shape)
    memory = "900kB" if len(shape) == 2 else "3300kB"
    options = {"tol": 0, "max_iter": 6, "workers": 1}
    whole = ddm.solve(image, model, **options)
    passed, _ = watched(image, model, out=tmp_path / "a.zarr", memory=memory, **options)
    expected = whole.labels if "ChanVese" in name else whole.image
    np.testing.assert_allclose(passed.image, expected, atol=2e-5)
    assert passed.energy == pytest.approx(whole.energy, rel=1e-5)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "Inpainting hessian"])
@pytest.mark.slow
def test_every_model_reaches_the_minimum(name, tmp_path):
    model, tol = example(name, IMAGE.shape), 1e-2 if "blurred" in name or "Inp" in name else 1e-3
    whole = ddm.solve(IMAGE, model, tol=tol)
    memory = "1400kB" if "Hessian" in name or "blurred" in name else "1100kB"
    passed, _ = watched(IMAGE, model, tol=tol, out=tmp_path / "a.zarr", memory=memory, workers=1)
    assert passed.converged
    assert passed.energy == pytest.approx(whole.energy, rel=tol)
    if passed.error_bound:
        assert rms(passed.image - whole.image) <= passed.error_bound + whole.error_bound


@pytest.mark.parametrize("shape", [(256, 300), (50, 70, 80)])
@pytest.mark.slow
def test_the_gap_is_true_of_the_assembled_image(shape, tmp_path):
    image, weight = blocks(shape), 0.2
    memory = "900kB" if len(shape) == 2 else "5MB"
    result, _ = watched(image, ddm.ROF(weight), out=tmp_path / "a.zarr", memory=memory, workers=2)
    u = np.asarray(result.image, float)
    slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in range(u.ndim)]
    energy = np.sum((u - image) ** 2) / 2 + weight * np.linalg.norm(slopes, axis=0).sum()
    best = ddm.solve(image, ddm.ROF(weight), tol=1e-5, dtype=float)
    assert result.energy == pytest.approx(energy, rel=1e-5)
    assert 1 - best.energy / energy <= result.gap <= 1e-3
    assert rms(u - best.image) <= result.error_bound


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *((name, (256, 300)) for name in ("TVL1", "Poisson", "ChanVese", "Inpainting hessian")),
        ("HessianL2", (40, 64, 70)),
    ],
)
@pytest.mark.slow
def test_the_seams_and_the_rest_add_up_to_a_whole_measurement(name, shape, tmp_path, monkeypatch):
    image, model = blocks(shape), example(name, shape)
    options = {"memory": "1100kB" if len(shape) == 2 else "6MB", "workers": 1, "max_iter": 150}
    parts, _ = watched(image, model, out=tmp_path / "a.zarr", **options)
    monkeypatch.setattr(Passes, "_measure_seams", Passes._measure)
    whole, _ = watched(image, model, out=tmp_path / "b.zarr", **options)
    np.testing.assert_allclose(*([r[:3] for r in x.history] for x in (parts, whole)), rtol=1e-6)


def test_automatic_values_do_not_depend_on_the_memory(tmp_path):
    image = np.stack([IMAGE, 50 * IMAGE[::-1]])
    result, _ = watched(image, ddm.ROF(), axes="CYX", out=tmp_path / "a.zarr", **SCANT)
    assert result.model == ddm.solve(image, ddm.ROF(), axes="CYX", max_iter=1).model


def test_the_user_is_told_once_that_a_run_goes_to_disk(tmp_path):
    with pytest.warns(UserWarning, match="works from the disk") as said:
        ddm.solve(IMAGE, ddm.ROF(0.1), out=tmp_path / "a.zarr", **SCANT)
    assert len(said) == 1
    with warnings.catch_warnings(action="error", category=UserWarning):
        ddm.solve(IMAGE, ddm.ROF(0.1), out=tmp_path / "b.zarr")


def test_later_passes_skip_tiles_that_are_done(tmp_path):
    image = np.zeros((800, 3600), np.float32)
    image[:, :400] = blocks((800, 400))
    _, said = watched(image, ddm.ROF(0.5), out=tmp_path / "a.zarr", memory="20MB", workers=2)
    visits = [int(words.split()[-1]) for words in said if words.startswith("Pass")]
    assert visits[-1] < visits[0] / 2


def test_tiles_in_view_come_first(tmp_path):
    request = make_request(IMAGE, ddm.ROF(0.1), out=tmp_path / "a.zarr", memory="900kB", workers=1)
    monitor, stored, order = RunMonitor(), blank_image(request), []
    monitor.focus = Box((250, 290), (256, 300))
    monitor.on_activity = lambda: order.extend(
        p.files.members[0].box for p in stored.parts.values()
    )
    list(rounds(request, monitor, stored))
    assert order[0].stop == IMAGE.shape
    assert order[0].start != (0, 0)


def test_the_budget_holds(tmp_path):
    image, budget = blocks((3000, 3000)).astype(np.float32), 64e6  # writing takes 50 MB
    ddm.solve(IMAGE, ddm.ROF(0.1), out=tmp_path / "warm.zarr", **SCANT)
    tracemalloc.start()
    try:
        watched(image, ddm.ROF(0.05), out=tmp_path / "a.zarr", memory=budget, workers=1)
        assert tracemalloc.get_traced_memory()[1] < budget
    finally:
        tracemalloc.stop()


def test_without_out_the_scratch_files_are_temporary(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result, _ = watched(IMAGE, ddm.ROF(0.1), memory="1200kB", workers=2)
    assert isinstance(result.image, np.ndarray)
    assert rms(result.image - ddm.solve(IMAGE, ddm.ROF(0.1), tol=1e-5).image) <= result.error_bound
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_done_is_refused_before_any_work(tmp_path):
    out, vast = tmp_path / "a.zarr", np.broadcast_to(np.uint8(1), (3 * 10**6,) * 2)
    for image, options, cause in [
        (IMAGE, {"memory": "1kB", "out": out}, "Not even its tiles fit"),
        (IMAGE, {"memory": "100kB"}, "out="),
        (IMAGE, {**SCANT, "out": out, "method": "schur"}, "Only the default method"),
        (vast, {"out": out}, "GB of disk space"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ddm.solve(image, ddm.ROF(), **options)
    assert not list(tmp_path.iterdir())
