"""Jobs that a dock submits: they outlive napari, and a later dock offers to attach to them."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from napari.layers import Image, Labels

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, running_cluster
from napari_ddm.backends.ray.address import Address
from napari_ddm.cli import main
from napari_ddm.gui import remembered
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import group
from napari_ddm.gui.controls.job_offer import known_jobs, remember_job
from napari_ddm.gui.folder_widget import FolderWidget
from napari_ddm.gui.sources import channels_of
from napari_ddm.io.writers.table import read_table
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import recipe_text
from napari_ddm.workflows.step import STEPS, Step
from tests.helpers import ROOT, blocks
from tests.workflows.experiment import write_file

DENOISE = Step(STEPS["rof"])
CHAIN = Recipe((DENOISE, Step(STEPS["objects"], {"channel": "1"})))

_SUBMIT = """
import sys, napari
from qtpy.QtCore import QSettings
from napari_ddm.workflows.recipe_text import read_recipe

folder, address, recipe, image = sys.argv[1:]
QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)
viewer = napari.Viewer()
viewer.open(image, plugin="napari-ddm")
_, workflow = viewer.window.add_plugin_dock_widget("napari-ddm", "Workflow")
workflow.load(read_recipe(recipe))
controls = workflow.cluster
controls.backend.value, controls.address.value = "address", address
controls.token.value, controls.keep_running.value = input(), True
assert controls.submits
controls.reported.connect(lambda line: print(line, flush=True))
workflow.bar.run_button.native.click()
napari.run()
"""


@pytest.fixture(scope="module")
def cluster(ray_environment):
    with running_cluster(ray_environment) as addresses:
        yield addresses | {"token": ray_environment["RAY_AUTH_TOKEN"]}


@pytest.fixture
def open_controls(viewer, wait):
    """Makes a dock with nothing but the offer and the section. `lines` are what it reports."""

    def open_controls():
        controls = ClusterControls(viewer)
        controls.panel, controls.lines = group(controls.offer, labels=False), []
        controls.panel.native.layout().addWidget(controls.section)
        viewer.window.add_dock_widget(controls.panel.native)
        controls.reported.connect(controls.lines.append)
        wait(controls.section.isVisible)
        return controls

    return open_controls


def choose(controls, cluster):
    controls.backend.value, controls.address.value = "address", cluster["direct"]
    controls.token.value, controls.keep_running.value = cluster["token"], True


def is_shown(control):
    return control.native.isVisibleTo(control.native.window())


def test_only_a_cluster_can_keep_running(open_controls):
    controls = open_controls()
    controls.section.expand(animate=False)
    controls.keep_running.value = True
    assert not any([controls.submits, is_shown(controls.keep_running), is_shown(controls.results)])
    with pytest.raises(ValueError, match="A job needs a cluster"):
        controls.submit(CHAIN, "a.tif", None)
    controls.backend.value = "address"
    assert controls.submits
    assert is_shown(controls.results)
    assert not known_jobs()


@pytest.mark.binding
def test_the_offer_shows_each_remembered_job_and_contacts_nothing(open_controls, press, settings):
    assert not is_shown(open_controls().offer)
    address = Address("127.0.0.1", free_port(), client=True, token="secret")
    remember_job("aa", address, "Denoise of <b>one, two.tif")
    remember_job("bb", address, "Deconvolve of b.tif")
    assert "secret" not in settings.read_text()
    offer = (controls := open_controls()).jobs.offer
    assert is_shown(controls.offer)
    assert "b.tif (1 more before it)" in offer.text.value
    assert not is_shown(offer.token)
    press(offer.attach_button)
    assert is_shown(offer.token)
    assert not controls.is_following
    assert not controls.lines
    press(offer.forget_button)
    assert "<b>one, two.tif." in offer.text.value
    press(offer.forget_button)
    assert not is_shown(controls.offer)
    assert not is_shown(open_controls().offer)


@pytest.mark.parametrize("text", ["junk", "3", '[{"id": 1}]', "[null]"])
def test_a_spoilt_list_of_jobs_offers_none(open_controls, text):
    remembered.remember({"cluster_jobs": text})
    assert not is_shown(open_controls().offer)


@pytest.mark.cluster
def test_a_dead_cluster_gets_no_job_and_loses_none(open_controls, press, wait):
    controls, address = open_controls(), f"ray://127.0.0.1:{free_port()}"
    choose(controls, {"direct": address, "token": ""})
    controls.submit(CHAIN, "a.tif", None)
    wait(lambda: not controls.is_following)
    assert controls.lines[-1].startswith("Error: No Ray cluster answers")
    assert not known_jobs()
    remember_job("aa", Address.parse(address), "Denoise of a.tif")
    press((later := open_controls()).jobs.offer.attach_button)
    wait(lambda: not later.is_following)
    assert later.lines[-1].startswith("Error: No Ray cluster answers")
    assert is_shown(later.offer)


@pytest.mark.cluster
@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform == "win32", reason="no SIGKILL")
@pytest.mark.timeout(900)
def test_a_job_outlives_a_killed_napari_and_gives_the_result_of_threads(
    viewer, press, qtbot, cluster, settings, tmp_path
):
    path, recipe = write_file(tmp_path / "in/cells.tif", 0), tmp_path / "recipe.txt"
    recipe.write_text(recipe_text(CHAIN), "utf-8")
    command = [sys.executable, "-c", _SUBMIT, tmp_path, cluster["client"], recipe, path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as child:
        try:
            print(cluster["token"], file=child.stdin, flush=True)
            line = next(each for each in child.stdout if not each.startswith("Sending"))
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    assert line.startswith(("On the cluster", "Waiting")), line
    assert not (tmp_path / "in/results/cells-labels.tif").exists()
    assert cluster["token"] not in settings.read_text()
    [job] = json.loads(remembered.recalled("cluster_jobs"))
    assert job["address"] == cluster["client"]

    _, workflow = viewer.window.add_plugin_dock_widget("napari-ddm", "Workflow")
    offer, lines = (controls := workflow.cluster).jobs.offer, []
    controls.reported.connect(lines.append)
    qtbot.waitUntil(lambda: is_shown(controls.offer))
    press(offer.attach_button)
    offer.token.value = cluster["token"]
    press(offer.attach_button)
    qtbot.waitUntil(lambda: not controls.is_following, timeout=600_000)
    assert (workflow.status.text.value, workflow.bar.run_button.enabled) == ("Done.", True)
    assert not any("gap" in line or "\n" in line for line in lines)
    assert not known_jobs()
    assert not is_shown(controls.offer)

    here = tmp_path / "threads"
    assert main(["run", str(recipe), str(path), str(here)]) == 0
    *images, labels = viewer.layers
    assert [type(each) for each in viewer.layers] == [Image, Image, Labels]
    assert channels_of(images[0], viewer.layers) == tuple(images)
    expected = ddm.open_image(here / "cells.tif").data
    np.testing.assert_array_equal([each.data for each in images], expected)
    expected = np.squeeze(ddm.open_image(here / "cells-labels.tif").data)
    np.testing.assert_array_equal(labels.data, expected)
    table = read_table(here / "cells-labels.csv")
    assert len(table["label"]) > 0
    for name, column in table.items():
        np.testing.assert_array_equal(labels.features[name], column)


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_an_ended_job_opens_once_its_results_are_in_sight(
    viewer, open_controls, press, wait, cluster, tmp_path
):
    def attach(token):
        offer.token.value = token
        press(offer.attach_button)
        wait(lambda: not later.is_following)
        return later.lines[-1]

    np.save(path := tmp_path / "a.npy", image := blocks((60, 70)).astype(np.float32))
    choose(controls := open_controls(), cluster)
    controls.submit(Recipe((DENOISE,)), str(path), 0)
    [job] = known_jobs()
    wait(lambda: not controls.is_following)
    viewer.layers.clear()

    remember_job(job.id, Address.parse(job.address), job.title)
    (results := tmp_path / "results").rename(tmp_path / "away")
    offer = (later := open_controls()).jobs.offer
    assert "token is missing or wrong" in attach("")
    assert is_shown(offer.token)
    assert attach(cluster["token"]) == f"Done. On the cluster, see {results}."
    (tmp_path / "away").rename(results)
    assert attach("") == "Done."
    np.testing.assert_array_equal(viewer.layers[0].data, ddm.solve(image, ddm.ROF()).image)


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_jobs_are_repeated_refused_replaced_and_cancelled(
    viewer, open_controls, wait, cluster, tmp_path
):
    def submit(file, *, cancel=False, **values):
        controls.submit(Recipe((Step(STEPS["rof"], values),)), str(file), None)
        if cancel:
            controls.cancel_job()
        wait(lambda: not controls.is_following)
        assert not known_jobs()
        return controls.lines[-1]

    np.save(path := tmp_path / "a.npy", image := blocks((60, 70)).astype(np.float32))
    choose(controls := open_controls(), cluster)
    assert "The cluster does not see" in submit(tmp_path / "none.tif")
    assert submit(path, weight=0.3) == submit(path, weight=0.3) == "Done."
    assert "allow replacing it" in submit(path, weight=0.1)
    controls.overwrite.value = True
    assert submit(path, weight=0.1) == "Done."
    for layer, weight in zip(viewer.layers, (0.3, 0.3, 0.1), strict=True):
        np.testing.assert_array_equal(layer.data, ddm.solve(image, ddm.ROF(weight)).image)
    assert submit(path, cancel=True, weight=0.3, tol=0, max_iter=10**9) == "Cancelled."


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_a_folder_is_submitted_as_a_job(viewer, press, wait, cluster, tmp_path):
    images = [blocks((60, 70), seed=seed).astype(np.float32) for seed in range(2)]
    for name, image in zip("ab", images, strict=True):
        np.save(tmp_path / f"{name}.npy", image)
    viewer.window.add_dock_widget(widget := FolderWidget(viewer))
    widget.take(lambda: Recipe((DENOISE,)), tmp_path / "a.npy")
    choose(widget.cluster, cluster)
    press(widget.run_button)
    assert known_jobs()
    wait(lambda: widget.run_button.enabled)
    assert widget.status.text.value == f"Done. On the cluster, see {tmp_path / 'results'}."
    assert not viewer.layers
    for name, image in zip("ab", images, strict=True):
        found = ddm.open_image(tmp_path / f"results/{name}.tif").data
        np.testing.assert_array_equal(found, ddm.solve(image, ddm.ROF()).image)
