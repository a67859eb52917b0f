import itertools
import json
import signal
import subprocess

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.estimation.sample import Sample
from napari_ddm.solver.tuning import automatic
from napari_ddm.solver.tuning.weight_search import Choice
from tests.examples import example
from tests.helpers import ROOT, blocks, python_command, rms, with_own_disk

IMAGE = blocks((256, 300)).astype(np.float32)
PLACES = {"in memory": {}, "on disk": {"memory": "1100kB", "workers": 1}}


def interrupt(image, model, rounds=2, **options):
    updates = ddm.iterate(image, model, **options)
    *_, last = itertools.islice(updates, rounds)
    updates.close()
    assert not last.converged
    return last


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", ["ROF", "ChanVese", "TVL1 blurred", "Deconvolution blurred"])
def test_resuming_equals_continuing(name, place, tmp_path):
    model, options = example(name, IMAGE.shape), {"tol": 0, "max_iter": 48, **PLACES[place]}
    straight = ddm.solve(IMAGE, model, out=tmp_path / "straight.zarr", **options)
    stopped = interrupt(IMAGE, model, out=tmp_path / "a.zarr", **options)
    resumed = ddm.solve(IMAGE, model, out=tmp_path / "a.zarr", **options)
    assert resumed.history[:2] == stopped.history  # with their times: they were not taken again
    np.testing.assert_array_equal(resumed.image, straight.image)
    assert (resumed.energy, resumed.model) == (straight.energy, straight.model)


@pytest.mark.parametrize(("first", "then"), list(itertools.permutations(PLACES)))
def test_a_run_resumes_with_other_tiles_and_memory(first, then, tmp_path):
    model, options = ddm.ROF(0.5), {"out": tmp_path / "a.zarr", "tol": 1e-4}
    stopped = interrupt(IMAGE, model, **options, **PLACES[first])
    resumed, whole = ddm.solve(IMAGE, model, **options, **PLACES[then]), ddm.solve(IMAGE, model)
    assert resumed.converged
    assert resumed.history[:2] == stopped.history
    assert rms(resumed.image - whole.image) <= whole.error_bound


@pytest.mark.parametrize(
    ("name", "place"),
    [
        *itertools.product(["ROF", "Poisson tv"], PLACES),
        ("Deconvolution blurred, gaussian", "in memory"),
    ],
)
@pytest.mark.slow
def test_work_with_other_automatic_values_is_carried_on(name, place, tmp_path, monkeypatch):
    """As that of a release which estimated the noise otherwise, and did not note its choice."""
    model, options = example(name, IMAGE.shape, automatic=True), {"tol": 3e-3, **PLACES[place]}
    with monkeypatch.context() as earlier:
        earlier.setattr(automatic, "best_weight", lambda _, guess, __: Choice(0.3 * guess))
        earlier.setattr(Sample, "offset", -1.0)
        stopped = interrupt(
            IMAGE, model, rounds=1, out=tmp_path / "a.zarr", **options | {"tol": 1e-9}
        )
    path = tmp_path / "a.zarr.unfinished/checkpoint.json"
    saved = json.loads(path.read_text())
    del saved["automatic"], saved["options"]["strength"]
    saved["options"]["tol"] = options["tol"]
    path.write_text(json.dumps(saved))
    with pytest.warns(UserWarning, match="other automatic values"):
        resumed = ddm.solve(IMAGE, model, out=tmp_path / "a.zarr", **options)
    fresh = ddm.solve(IMAGE, model, tol=options["tol"])
    assert (resumed.history[:1], resumed.model) == (stopped.history, fresh.model)
    assert resumed.converged
    assert resumed.energy == pytest.approx(fresh.energy, rel=2 * options["tol"])


def test_a_checkpoint_of_another_run_is_never_mixed_in(tmp_path):
    out, other = tmp_path / "a.zarr", IMAGE.copy()
    other[100, 100], other[100, 101] = IMAGE[100, 101], IMAGE[100, 100]
    interrupt(IMAGE, ddm.ROF(0.2), out=out)
    for image, model, options, cause in [
        (other, ddm.ROF(0.2), {}, "other pixels"),
        (IMAGE, ddm.ROF(0.3), {}, "another weight"),
        (IMAGE, ddm.ROF(strength=2), {}, "another weight and strength"),
        (IMAGE, ddm.TVL1(0.2), {}, "another model"),
        (IMAGE, ddm.ROF(0.2), {"spacing": (1, 2)}, "another spacing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ddm.solve(image, model, out=out, **options)
    result = ddm.solve(other, ddm.ROF(0.2), out=out, overwrite=True)
    np.testing.assert_array_equal(result.image, ddm.solve(other, ddm.ROF(0.2)).image)


@pytest.mark.parametrize("damage", ["piece", "text", "version"])
def test_a_damaged_or_later_checkpoint_is_named(damage, tmp_path):
    interrupt(IMAGE, ddm.ROF(0.2), out=tmp_path / "a.zarr")
    checkpoint = tmp_path / "a.zarr.unfinished/checkpoint.json"
    if damage == "version":
        checkpoint.write_text(json.dumps({**json.loads(checkpoint.read_text()), "version": 99}))
    else:
        file = checkpoint if damage == "text" else next(checkpoint.parent.glob("state-*/*"))
        file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(ValueError, match="later version" if damage == "version" else "damaged"):
        ddm.solve(IMAGE, ddm.ROF(0.2), out=tmp_path / "a.zarr")


# The client kills itself just before the nth rename of a file whose name matches.
KILLED = """
    import itertools, os, signal, sys, numpy as np, napari_ddm as ddm
    from napari_ddm.solver import run
    run._CHECKPOINT_SECONDS = run._PAUSE_TO_COST = 0
    seen = itertools.count(1)
    def watch(event, arguments):
        if event == "os.rename" and str(arguments[0]).endswith({ending!r}) and next(seen) == {nth}:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(watch)
    ddm.solve(ddm.open_image("in.npy"), ddm.ROF(0.5), out="a.zarr", overwrite=True, **{options})
"""


@pytest.mark.parametrize(
    ("place", "ending", "nth"),
    [
        pytest.param("in memory", ".part", 9, id="between pieces"),
        pytest.param("in memory", "checkpoint.json", 4, id="mid-checkpoint"),
        pytest.param("on disk", ".part", 10, id="mid-pass"),
        pytest.param("on disk", "checkpoint.json", 3, id="mid-checkpoint on disk"),
        pytest.param("in memory", "result.ome.zarr", 1, id="while replacing the output"),
    ],
)
@pytest.mark.slow
def test_a_killed_client_resumes(place, ending, nth, tmp_path):
    np.save(tmp_path / "in.npy", IMAGE)
    out, options = tmp_path / "a.zarr", {"tile": 150} if place == "in memory" else PLACES[place]
    earlier = np.asarray(ddm.solve(IMAGE, ddm.ROF(0.01), out=out).image)
    script = python_command(KILLED.format(ending=ending, nth=nth, options=options))
    assert subprocess.run(script, cwd=tmp_path).returncode == -signal.SIGKILL
    kept = out if out.exists() else tmp_path / "a.zarr.unfinished/replaced"
    np.testing.assert_array_equal(ddm.open_image(kept).data, earlier)
    saved = json.loads((tmp_path / "a.zarr.unfinished/checkpoint.json").read_text())["history"]

    image = ddm.open_image(tmp_path / "in.npy")
    resumed = ddm.solve(image, ddm.ROF(0.5), out=out, overwrite=True, **options)
    assert saved
    assert list(map(list, resumed.history[: len(saved)])) == saved
    straight = ddm.solve(IMAGE, ddm.ROF(0.5), out=tmp_path / "straight.zarr", **options)
    assert resumed.converged
    allowed = straight.error_bound if place == "on disk" else 0
    assert rms(resumed.image - straight.image) <= allowed
    np.testing.assert_array_equal(image.data, IMAGE)
    assert not (tmp_path / "a.zarr.unfinished").exists()


FULL_DISK = """
    import contextlib, os, pathlib, numpy as np, pytest, napari_ddm as ddm
    from tests.helpers import blocks, rms
    image, disk, options = blocks((256, 300)), pathlib.Path({disk!r}), {options}
    out, ballast = disk / {name!r}, disk / "ballast"
    earlier = np.asarray(ddm.solve(image, ddm.ROF(0.01), out=out).image)
    def fill():
        with contextlib.suppress(OSError):
            ballast.write_bytes(bytes(2**24))

    updates = ddm.iterate(image, ddm.ROF(0.5), out=out, overwrite=True, **options)
    next(updates)
    fill()
    with pytest.raises(OSError, match="The disk that holds .* is full"):
        list(updates)
    assert (ddm.open_image(out).data == earlier).all()
    fill()
    with pytest.raises((OSError, ValueError), match="disk|space"):
        ddm.solve(image, ddm.ROF(0.5), out=out, overwrite=True, **options)
    ballast.unlink()
    result = ddm.solve(image, ddm.ROF(0.5), out=out, overwrite=True, **options)
    exact = ddm.solve(image, ddm.ROF(0.5), tol=1e-5).image
    assert rms(result.image - exact) < result.error_bound
"""


@pytest.mark.parametrize(("place", "name"), [("in memory", "a.tif"), ("on disk", "a.zarr")])
@pytest.mark.slow
def test_a_disk_that_fills_up(place, name, tmp_path):
    script = FULL_DISK.format(disk=str(tmp_path), name=name, options=PLACES[place])
    command = [*with_own_disk(tmp_path), *python_command(script)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
