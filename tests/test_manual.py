import doctest
import os
import re
import runpy
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import tifffile

from napari_ddm.cli import main
from napari_ddm.solver import api
from tests.helpers import ROOT, blocks, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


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
    [page for page in PAGES if blocks_of(page, "python") and page.stem != "adding-a-model"],
    ids=lambda page: page.stem,
)
def test_the_python_in_a_page_ends_in_a_result(page, folder, request):
    code, names = "".join(blocks_of(page, "python")), {}
    if re.search(r"^[^#]*\blayers\[", code, re.MULTILINE):
        names["viewer"] = request.getfixturevalue("make_napari_viewer")()
        names["viewer"].add_image(blocks((6, 24, 24)), name="noisy cells")
    exec(code, names)
    if run := names.get("run"):
        request.getfixturevalue("qtbot").waitUntil(lambda: run.done, timeout=120_000)
    assert (run.result if run else names.get("result") or names["update"]).converged


def test_the_documented_commands(folder):
    [commands] = blocks_of(ROOT / "docs/command-line.md", "sh")
    assert {main(shlex.split(line)[1:]) for line in commands.splitlines()} == {0}
    assert tifffile.imread("denoised/cells.ome.tif").dtype == np.uint16


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.cluster] * (name == "cluster"))
        for name in sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"demo"})
    ],
)
@pytest.mark.slow
def test_an_example_ends_in_a_picture(name, folder, monkeypatch):
    command = [str(ROOT / f"examples/{name}.py"), "--small"]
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
def test_the_demo_without_a_display(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [sys.executable, ROOT / "examples/demo.py"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert tifffile.imread(tmp_path / "demo-output/denoised.tif").shape == (40, 320, 320)
    assert (tmp_path / "demo-output/before-after.png").read_bytes().startswith(b"\x89PNG")


def test_docstring_examples():
    outcome = doctest.testmod(api)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.slow
def test_the_documented_new_model_works_with_both_methods(tmp_path):
    page = (ROOT / "docs/adding-a-model.md").read_text()
    (tmp_path / "capped.py").write_text(
        "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    )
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
