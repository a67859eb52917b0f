import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from benchmarks.loopback_cluster import processes, running_cluster
from benchmarks.specimens import touching_nuclei
from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray import parcels
from napari_ddm.backends.ray.connection import LinkedService
from napari_ddm.backends.ray.pool import Pool
from napari_ddm.io.readers.tiff_arrays import TiffArray
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.request.options import make_request
from tests.helpers import blocks, with_own_disk

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("token")]

IMAGE = blocks((256, 300)).astype(np.float32)
MODEL = ddm.ROF(0.3)
PLACES = {"in memory": {"tile": 130}, "on disk": {"memory": "500kB"}}


@pytest.fixture
def image(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", IMAGE, compression="zlib", tile=(64, 64))
    return ddm.open_image(tmp_path / "in.tif")


def check(result, place):
    whole = ddm.solve(IMAGE, MODEL)
    allowed = result.error_bound + whole.error_bound if place == "on disk" else 0
    assert result.converged
    assert np.sqrt(np.mean(np.asarray(result.image - whole.image) ** 2)) <= allowed


def solve_and_kill(victim, image, **options):
    """The process dies after the first round, or else within the first pass."""
    monitor, killed = RunMonitor(), []

    def kill():
        if not killed:
            killed.append(victim().kill())

    monitor.on_activity = lambda: monitor.activity.startswith("Pass") and kill()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for result in rounds(make_request(image, MODEL, **options), monitor):
            assert killed or not result.converged
            kill()
    return result


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.usually("on disk")
def test_with_shared_storage_no_pixel_passes_through_the_client(
    cluster, image, place, tmp_path, monkeypatch
):
    def here(*_):
        raise AssertionError("the client read the image")

    received, read = [], parcels.read
    with monkeypatch.context() as patch:
        patch.setattr(TiffArray, "_read", here)
        patch.setattr(parcels, "read", lambda pipe: received.append(read(pipe)) or received[-1])
        options = {"out": tmp_path / "a.zarr", "backend": cluster["client"], **PLACES[place]}
        result = ddm.solve(image, MODEL, **options)
    assert 0 < sum(part.size for part in parcels.pack(received)) < IMAGE.nbytes / 2
    check(result, place)


@pytest.mark.parametrize(("way", "place"), [("direct", "on disk"), ("client", "in memory")])
@pytest.mark.usually("on disk")
def test_a_killed_actor(cluster, image, way, place, tmp_path):
    options = {"out": tmp_path / "a.zarr", "backend": cluster[way], **PLACES[place]}
    result = solve_and_kill(lambda: processes(cluster, "ray::Subdomain")[-1], image, **options)
    check(result, place)


@pytest.mark.parametrize(("way", "place"), [("direct", "in memory"), ("client", "on disk")])
@pytest.mark.exhaustive
def test_a_killed_node(ray_environment, image, way, place, tmp_path):
    with running_cluster(ray_environment) as own:
        options = {"out": tmp_path / "a.zarr", "backend": own[way], **PLACES[place]}
        _, second_node = processes(own, "raylet/raylet")
        check(solve_and_kill(lambda: second_node, image, **options), place)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "in.tif"), IMAGE)


@pytest.mark.exhaustive
def test_files_that_only_the_client_sees(ray_environment, image, tmp_path, monkeypatch):
    def refuse(path):
        raise AssertionError(f"a node could not unpickle a Windows client's {path!r}")

    monkeypatch.setattr(type(tmp_path), "__reduce__", refuse)
    with running_cluster(ray_environment, wrapper=with_own_disk(tmp_path)) as own:
        options = {"backend": own["client"], "out": tmp_path / "a.zarr"}
        with pytest.raises(ValueError, match="need a folder that they all share"):
            ddm.solve(image, MODEL, **options, **PLACES["on disk"])
        updates = ddm.iterate(image, MODEL, **options)
        first = next(updates)
        updates.close()
        result = ddm.solve(image, MODEL, **options)
    assert result.history[0] == first.history[0]
    check(result, "in memory")


@pytest.mark.exhaustive
def test_the_command_runs_as_a_ray_job(ray_environment, image, tmp_path):
    programs, out = Path(sys.executable).parent, tmp_path / "a.ome.zarr"
    ours = [programs / "napari-ddm", "rof", tmp_path / "in.tif", out, "--weight", MODEL.weight]
    with running_cluster(ray_environment, jobs=True) as own:
        submit = [programs / "ray", "job", "submit", "--address", own["jobs"], "--"]
        command = [*submit, *map(str, ours), "--backend", "ray"]
        done = subprocess.run(command, env=ray_environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Joining {own['direct']}" in done.stdout
    np.testing.assert_array_equal(ddm.open_image(out).data, ddm.solve(IMAGE, MODEL).image)


@pytest.mark.parametrize("place", ["in memory", "on disk"])
@pytest.mark.usually("on disk")
def test_objects_are_those_of_threads(cluster, place, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", touching_nuclei((300, 1100))[0])
    image = ddm.open_image(tmp_path / "in.tif")
    options = {"memory": "3MB", "out": tmp_path / "out.zarr"} if place == "on disk" else {}
    result = ddm.solve(image, ddm.Objects(), backend=cluster["direct"], **options)
    expected = ddm.solve(image, ddm.Objects(), tile=2000)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_equal(result.table, expected.table)


def test_a_clusters_workers_subtract_the_background_and_measure(cluster, tmp_path):
    pixels, labels = touching_nuclei((200, 1100))
    for name, array in (("in.tif", pixels), ("labels.tif", labels.astype(np.uint16))):
        tifffile.imwrite(tmp_path / name, array)
    image, masks = (ddm.open_image(tmp_path / name) for name in ("in.tif", "labels.tif"))
    flat = ddm.solve(image, ddm.Background(), backend=cluster["direct"], tile=400).image
    np.testing.assert_allclose(flat, ddm.solve(pixels, ddm.Background()).image, atol=1e-3)
    monitor, options = RunMonitor(), {"background": True, "ring": 3}
    table = measurement_table(masks, image, backend=cluster["direct"], monitor=monitor, **options)
    np.testing.assert_equal(table, ddm.measure(masks, image, **options))
    assert not monitor.messages  # such as that this computer has done it


@pytest.mark.parametrize("kind", ["deconvolution", "objects"])
@pytest.mark.usually("deconvolution")
def test_from_afar_passes_are_directed_on_the_cluster(cluster, kind, tmp_path, monkeypatch):
    ddm.save(tmp_path / "in.zarr", touching_nuclei((400, 420))[0])
    blur = ddm.Deconvolution(np.outer([1, 2, 1], [1, 2, 1]), 0.01, border="open")
    model, image = (
        blur if kind == "deconvolution" else ddm.Objects(),
        ddm.open_image(tmp_path / "in.zarr"),
    )
    options, sent = {"memory": "3MB", "tile": 100, "tol": 0, "max_iter": 64}, []
    carry_out = LinkedService.carry_out

    def noted(service, call):
        if call.method is Pool.share:
            sent.extend(parcels.unpack(each)[1] for each in call.arguments[0].values())
        return carry_out(service, call)

    monkeypatch.setattr(LinkedService, "carry_out", noted)
    with pytest.warns(match="works from the disk"):
        far = ddm.solve(image, model, backend=cluster["client"], out=tmp_path / "a.zarr", **options)
    near = ddm.solve(image, model, out=tmp_path / "b.zarr", workers=2, **options)
    np.testing.assert_array_equal(far.image, near.image)
    assert sent  # those that write the output
    assert not [task for task in sent if "napari_ddm.methods" in str(pickle.dumps(task))]
