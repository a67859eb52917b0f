import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from benchmarks import energies
from tests import oracle
from tests.helpers import ROOT, blocks


@pytest.mark.parametrize(("order", "matrices"), [(1, oracle.gradient), (2, oracle.hessian)])
def test_the_peers_get_the_same_derivatives(order, matrices):
    u = blocks((5, 7)).ravel()
    ours = (energies.derivative((5, 7), order) @ u).reshape(2**order, -1)
    expected = np.linalg.norm([each @ u for each in matrices((5, 7))], axis=0)
    np.testing.assert_allclose(np.linalg.norm(ours, axis=0), expected)


def run_benchmark(script, folder, *flags):
    command = [sys.executable, "-m", f"benchmarks.{script}", "--small", *flags]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("script", "last_words"),
    [
        ("compare", "PyProximal, 1 core"),
        ("segmentation", "Dice of Otsu"),
        ("scaling", "from a coarse start"),
        ("hardware", "of the arithmetic"),
        ("viewer", "plain refreshes"),
        pytest.param("cluster", "Projection", marks=pytest.mark.cluster),
        ("large", "within bounds"),
        ("deconvolution", "ours at its defaults"),
        ("weights", "choosing takes"),
        ("which_model", "Deconvolution"),
        ("methods", "coarse mesh proves"),
        ("papers.park", "Hessian-L1"),
        ("papers.duan_chang_tai", "Tables 4 to 6"),
        ("papers.lee_lee_woo_yun", "Table 3"),
        ("papers.xu_tai_wang", "Chambolle"),
    ],
)
@pytest.mark.slow
def test_benchmarks_run_in_their_small_mode(script, last_words, tmp_path):
    done = run_benchmark(script, tmp_path)
    assert done.returncode == 0, done.stderr
    assert last_words in done.stdout


@pytest.mark.slow
def test_a_papers_script_takes_the_users_image(tmp_path):
    tifffile.imwrite(tmp_path / "mine.tif", (blocks((30, 41)) * 900 + 500).astype(np.uint16))
    done = run_benchmark("papers.lee_park_park", tmp_path, "--image", "mine.tif")
    assert "tearing: your image" in done.stdout, done.stderr
    missing = run_benchmark("papers.lee_park_park", tmp_path, "--image", "lost.tif")
    assert (missing.returncode, "cannot use lost.tif" in missing.stderr) == (2, True)
