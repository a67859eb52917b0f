import doctest
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest

import napari_ddm as ddm
from napari_ddm.solver import api
from tests.helpers import ROOT, blocks, run_python


def test_the_manifest_is_valid_and_its_samples_load():
    manifest = PluginManifest.from_distribution("napari-ddm")
    manifest.validate_imports()
    contributions = manifest.contributions
    in_menus = {item.command for items in contributions.menus.values() for item in items}
    assert in_menus == {widget.command for widget in contributions.widgets}
    for sample in contributions.sample_data:
        [command] = (each for each in contributions.commands if each.id == sample.command)
        module, name = command.python_name.split(":")
        image = getattr(sys.modules[module], name)()[0][0]
        assert np.isfinite(image).all()
        assert image.std() > 0


def test_public_names():
    assert sorted(ddm.__all__) == [
        *("ChanVese", "Deconvolution", "HessianL1", "HessianL2", "Inpainting", "Poisson"),
        *("ROF", "Result", "TVL1", "iterate", "mask_from", "methods", "open_image", "psf"),
        *("solve", "stream"),
    ]
    assert ddm.psf.__all__ == ["confocal", "gaussian", "measured", "widefield"]
    assert ddm.methods.__all__ == [
        *("AugmentedLagrangian", "InterfaceMultipliers", "Overlap"),
        *("Schur", "Schwarz", "Stitching", "Tearing"),
    ]


def test_importing_and_solving_need_no_gui_and_no_ray():
    script = """
        import sys, napari_ddm as ddm
        assert "numba" not in sys.modules
        import numpy as np
        ddm.solve(np.eye(9), ddm.ROF())
        print(sorted({"napari", "qtpy", "magicgui", "ray", "dask"} & set(sys.modules)))
    """
    assert run_python(script).stdout == "[]\n"


def test_the_wheel_holds_both_packages_and_the_manifest(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    assert {"napari_ddm/napari.yaml", "napari_ddm/__init__.pyi", "ddm_kernels/sweep.py"} <= names


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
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


def test_the_readme_script_runs():
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert "converged=True" in run_python(script).stdout


def run_benchmark(script, folder, *flags):
    command = [sys.executable, "-m", f"benchmarks.{script}", "--small", *flags]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("script", "last_words"),
    [
        ("rof", "times sooner"),
        ("models", "times sooner"),
        ("deconvolution", "times sooner"),
        ("weights", "choosing takes"),
        ("which_model", "Deconvolution"),
        ("methods", "coarse mesh proves"),
        ("papers.park", "Hessian-L1"),
        ("papers.duan_chang_tai", "Tables 4 to 6"),
        ("papers.lee_lee_woo_yun", "Table 3"),
        ("papers.xu_tai_wang", "Chambolle"),
    ],
)
def test_benchmarks_run_in_their_small_mode(script, last_words, tmp_path):
    done = run_benchmark(script, tmp_path)
    assert done.returncode == 0, done.stderr
    assert last_words in done.stdout


def test_a_papers_script_takes_the_users_image(tmp_path):
    tifffile.imwrite(tmp_path / "mine.tif", (blocks((30, 41)) * 900 + 500).astype(np.uint16))
    done = run_benchmark("papers.lee_park_park", tmp_path, "--image", "mine.tif")
    assert "tearing: your image" in done.stdout, done.stderr
    missing = run_benchmark("papers.lee_park_park", tmp_path, "--image", "lost.tif")
    assert (missing.returncode, "cannot use lost.tif" in missing.stderr) == (2, True)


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
