import shutil

import numpy as np
import pytest

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, running_cluster
from napari_ddm.backends.ray.job_record import JobRecord
from tests.helpers import ROOT, blocks


def test_the_settings_of_version_1_load(dock, settings):
    settings.parent.mkdir()
    shutil.copy(ROOT / "tests/fixtures/version-1/napari-ddm.ini", settings)
    assert dock("ROF").form.cluster.address.value == "ray://127.0.0.1:10001"


@pytest.mark.cluster
def test_connecting_reports_the_cluster_or_the_trouble_and_keeps_the_token_secret(
    viewer, dock, widget, press, wait, run, settings, ray_environment
):
    def connect(address, token):
        controls.address.value, controls.token.value = address, token
        press(controls.connect_button)
        wait(lambda: controls.report.value != "Connecting…")
        return controls.report.value

    controls, token = widget.form.cluster, ray_environment["RAY_AUTH_TOKEN"]
    controls.backend.value = "address"
    assert "such as ray://" in connect("head", "")
    assert "No Ray cluster answers" in connect(f"ray://127.0.0.1:{free_port()}", "")
    viewer.add_image(image := blocks((50, 60)))
    with running_cluster(ray_environment) as cluster:
        trouble = connect(cluster["direct"], "0" * 64)
        assert "token is missing or wrong" in trouble
        assert "0" * 64 not in trouble
        assert connect(cluster["direct"], token).startswith("Connected: 2 node(s), 2 core(s)")
        assert run(widget).startswith("Done")
    np.testing.assert_array_equal(viewer.layers[-1].data, ddm.solve(image, ddm.ROF()).image)
    recorded = repr(viewer.layers[-1].metadata)
    assert cluster["direct"] in recorded
    assert token not in recorded + settings.read_text() + controls.token.native.displayText()
    later = dock("TVL1").form.cluster
    assert (later.address.value, later.token.value) == (cluster["direct"], "")


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_running_jobs_are_listed_watched_and_cancelled(
    viewer, widget, press, wait, ray_environment, tmp_path, monkeypatch
):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, ray_environment[name])
    controls, jobs = widget.form.cluster, widget.form.cluster.jobs
    np.save(path := tmp_path / "in.npy", image := blocks((1500, 1500)).astype(np.float32))
    with running_cluster(ray_environment) as cluster:
        options = {"backend": cluster["client"], "spacing": (0.5, 0.5), "workers": 1}
        endless = {"out": tmp_path / "a.zarr", "tol": 0, "max_iter": 10**9}
        job = ddm.submit(path, ddm.ROF(0.3), **options, **endless)
        controls.backend.value, controls.address.value = "address", cluster["client"]
        press(controls.connect_button)
        wait(lambda: jobs.jobs.choices)
        assert jobs.jobs.choices == (job.id,)
        press(jobs.attach_button)
        wait(lambda: viewer.layers)
        assert (viewer.layers[0].data.shape, *viewer.layers[0].scale) == ((750, 750), 1, 1)
        assert 0 < np.std(viewer.layers[0].data - image[::2, ::2]) < 0.11
        press(jobs.cancel_button)
        wait(lambda: jobs.report.value.startswith("Cancelled"))

        job = ddm.submit(path, ddm.ROF(0.3), out=tmp_path / "b.zarr", **options)
        jobs.show_jobs([JobRecord(job.id, "", 0)])
        press(jobs.attach_button)
        wait(lambda: jobs.report.value.startswith("Done"))
        np.testing.assert_array_equal(viewer.layers[-1].data[0], job.result().image)
