"""The widget, the command, a recipe and a job agree in pixels, warnings and outcome."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import napari_ddm as ddm
from benchmarks.loopback_cluster import running_cluster
from napari_ddm.cli import main
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import recipe_text
from tests.workflows.experiment import write_file

pytestmark = pytest.mark.slow

_WARNING = "napari-ddm: warning: "


@pytest.fixture(scope="module")
def cluster(ray_environment):
    with running_cluster(ray_environment) as addresses:
        yield addresses["direct"]


@pytest.fixture(params=["done", "short"])
def by_widget(request, viewer, dock, run, tmp_path, monkeypatch):
    """Its pixels, warnings and exit code; and its notes. The NA overrules that of the file."""
    monkeypatch.chdir(tmp_path)
    viewer.open(write_file(tmp_path / "in/a.tif", 0, pixel=0.2), plugin="napari-ddm")
    widget = dock("Deconvolution")
    widget.form.fields.psf.optics["na"].value = "1.3"
    widget.form.step_limit.value = "16" if request.param == "short" else ""
    code = {"Done": 0, "Stopped": 3}[run(widget).split()[0]]
    warnings = widget.runner.run._job.warnings
    assert code == (3 if request.param == "short" else 0)
    assert all(words in " ".join(warnings) for words in ("NA overrules", "too coarse"))
    pixels = np.array([each.data for each in viewer.layers[2:]])
    return (pixels.tolist(), warnings, code), viewer.layers[-1].metadata["napari_ddm"]


def outcome(words, output, capsys):
    capsys.readouterr()
    code, lines = main(words), capsys.readouterr().err.splitlines()
    warnings = [line.removeprefix(_WARNING) for line in lines if line.startswith(_WARNING)]
    return np.asarray(ddm.open_image(output).data).tolist(), warnings, code


def test_the_command_and_a_recipe_do_what_the_widget_does(by_widget, capsys):
    expected, notes = by_widget
    words = shlex.split(notes["command"])[1:]
    assert outcome([*words, "--quiet"], words[2], capsys) == expected
    Path("r.txt").write_text(recipe_text(Recipe.of_chain(notes["chain"])), "utf-8")
    assert outcome(["run", "r.txt", "in", "out"], "out/a.tif", capsys) == expected


@pytest.mark.cluster
@pytest.mark.usually("short")
def test_a_job_does_what_the_widget_does(by_widget, cluster, ray_environment, capsys, monkeypatch):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, ray_environment[name])
    expected, notes = by_widget
    words = shlex.split(notes["command"])[1:]
    assert main([*words, "--backend", cluster, "--detach"]) == 0
    job = capsys.readouterr().out.strip()
    assert outcome(["follow", job, "--backend", cluster], words[2], capsys) == expected
