"""The manual and the examples: today's, and unchanged those of each release."""

import doctest
import inspect
import os
import pickle
import re
import runpy
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui import widgets
from napari_ddm.models.base import Model
from napari_ddm.workflows.recipe_text import read_recipe
from tests.helpers import ROOT, blocks, blocks_of, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]
RELEASES = sorted((ROOT / "tests/fixtures").glob("release-*"))


def distinct(paths, code_of):
    """Without the released files whose code is that of an earlier one, which runs anyway."""
    found = {}
    for path in paths:
        found.setdefault((path.name, code_of(path)), path)
    return list(found.values())


EVERY_PAGE = distinct(
    [*PAGES, *(page for each in RELEASES for page in sorted(each.glob("manual/*")))],
    lambda page: "".join(blocks_of(page, "sh" if page.stem == "command-line" else "python")),
)
EXAMPLES = distinct(
    [path for each in (ROOT, *RELEASES) for path in sorted(each.glob("examples/*.py"))],
    lambda path: path.read_bytes(),
)


def named(paths, stem):
    return pytest.mark.parametrize("path", [each for each in paths if each.stem == stem], ids=label)


def label(path):
    return "-".join([*(part for part in path.parts if part.startswith("release-")), path.stem])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the files that the pages name."""
    monkeypatch.chdir(tmp_path)
    stack = (200 + 200 * blocks((6, 24, 24))).astype(np.uint16)
    tifffile.imwrite("brain.ome.tif", stack, metadata={"axes": "ZYX"})
    tags = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.3}}
    tifffile.imwrite("cells.tif", stack, imagej=True, **tags)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [page for page in EVERY_PAGE if blocks_of(page, "python") and page.stem != "adding-a-model"],
    ids=label,
)
@pytest.mark.slow
def test_the_python_in_a_page_ends_in_a_result(page, folder, request):
    code, names = "".join(blocks_of(page, "python")), {}
    if re.search(r"^[^#]*\blayers\[", code, re.MULTILINE):
        names["viewer"] = request.getfixturevalue("make_napari_viewer")()
        names["viewer"].add_image(blocks((6, 24, 24)), name="noisy cells")
    exec(code, names)
    if run := names.get("run"):
        request.getfixturevalue("qtbot").waitUntil(lambda: run.done, timeout=120_000)
    assert (run.result if run else names.get("result") or names["update"]).converged


@named(EVERY_PAGE, "command-line")
@pytest.mark.slow
def test_the_documented_commands(path, folder):
    [commands] = blocks_of(path, "sh")
    assert {main(shlex.split(line)[1:]) for line in commands.splitlines()} == {0}
    assert tifffile.imread("denoised/cells.ome.tif").dtype == np.uint16


def test_the_documented_recipe(folder):
    first, foci = blocks_of(ROOT / "docs/reference/recipes.md", "ini")
    (folder / "r.txt").write_text(foci, "utf-8")
    assert read_recipe("r.txt").steps[2].values == {"within": 1, "background": True}
    (folder / "r.txt").write_text(first)
    assert read_recipe("r.txt").steps[1].values == {"medium": 1.515, "strength": 1.5}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.cluster] * (path.stem == "cluster"), id=label(path))
        for path in EXAMPLES
        if path.stem != "demo"
    ],
)
@pytest.mark.slow
def test_an_example_ends_in_a_picture(path, folder, monkeypatch):
    name, command = path.stem, [str(path), "--small"]
    if name == "console":  # it has an application of its own
        subprocess.run([sys.executable, *command], check=True)
    else:
        plt.switch_backend("agg")
        monkeypatch.setattr(sys, "argv", command)
        monkeypatch.setattr(plt, "show", plt.close)
        runpy.run_path(command[0])
    assert plt.imread(f"{name}.png")[..., :3].std() > 0.05


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
@pytest.mark.slow
@named(EXAMPLES, "demo")
def test_the_demo_without_a_display(path, tmp_path):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [sys.executable, path]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert tifffile.imread(tmp_path / "demo-output/denoised.tif").shape == (40, 320, 320)
    assert (tmp_path / "demo-output/before-after.png").read_bytes().startswith(b"\x89PNG")


def test_what_the_demo_reaches_for_in_a_widget_is_there(make_napari_viewer):
    viewer = make_napari_viewer()
    widget = widgets.ROFWidget(viewer)
    viewer.window.add_dock_widget(widget)
    widget.runner.run_button.native.click()
    assert "Open an image" in widget.status.text.value


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_pickled_models_methods_and_results_load(release):
    for shown, value in pickle.loads((release / "values.pickle").read_bytes()):
        # Later releases may add fields at the end.
        assert repr(value).startswith(shown.partition(")")[0])
        if isinstance(value, Model):
            assert ddm.solve(np.eye(3) + 1, value, max_iter=2).iterations == 2


PUBLIC = {
    name: value
    for module in (ddm, ddm.psf, ddm.methods)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.mark.parametrize(
    "name", sorted(PUBLIC.keys() - {"submit", "attach"})
)  # those need a cluster
def test_each_public_name_has_an_example_that_runs(name, folder, request):
    text, names = inspect.getdoc(PUBLIC[name]), {}
    if "viewer." in text:
        names["viewer"] = request.getfixturevalue("make_napari_viewer")()
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    if run := example.globs.get("run"):
        request.getfixturevalue("qtbot").waitUntil(lambda: run.done, timeout=120_000)
    assert (failed, attempted > 1) == (0, True)
    if isinstance(PUBLIC[name], type) and name != "Result":
        assert re.search(r"References\n-+\n.* \(\d{4}\)\. ", text)


@pytest.mark.slow
@named(EVERY_PAGE, "adding-a-model")
def test_the_documented_new_model_works_with_both_methods(path, tmp_path):
    (tmp_path / "capped.py").write_text("".join(blocks_of(path, "python")), "utf-8")
    script = """
        import cvxpy as cp, napari_ddm as ddm
        from capped import CappedROF
        from tests.helpers import blocks
        from tests.oracle import gradient
        f, u = blocks((12, 14)), cp.Variable(12 * 14)
        lengths = cp.norm(cp.vstack([k @ u for k in gradient(f.shape)]), 2, axis=0)
        energy = cp.sum_squares(u - f.ravel()) / 2 + 0.1 * cp.sum(lengths)
        minimum = cp.Problem(cp.Minimize(energy), [u <= 0.5]).solve()
        for method in ("overlap", "augmented-lagrangian"):
            result = ddm.solve(f, CappedROF(0.1, 0.5), tile=7, method=method)
            assert result.image.max() <= 0.5
            print(0 <= 1 - minimum / result.energy <= result.gap <= 1e-3)
    """
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(script, cwd=tmp_path, env=environment).stdout == "True\nTrue\n"
