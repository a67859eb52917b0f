import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from benchmarks import energies, tables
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
        ("segmentation", "Otsu and watershed"),
        ("counting", "peak"),
        ("foci", "own best threshold"),
        ("background", "µs a pixel"),
        ("refit_objects", "Now"),
        ("scaling", "Steps from a coarse start"),
        ("hardware", "of the arithmetic"),
        ("viewer", "plain refreshes"),
        pytest.param("cluster", "File to file", marks=pytest.mark.cluster),
        pytest.param("far_cluster", "Projection", marks=pytest.mark.cluster),
        ("large", "within bounds"),
        ("formats", "a.ims"),
        ("many_frames", "a.zarr"),
        ("folders", "nothing to do"),
        ("deconvolution", "ours at its defaults"),
        ("deconwolf", "ours"),
        ("fitted_psf", "Mean of those"),
        ("photometry", "true light"),
        ("deconvolution_constants", "_FOR_MISFIT"),
        ("large_stack", "Bytes a voxel"),
        ("deconvolution_weights", "short of the best"),
        ("weights", "choosing takes"),
        ("which_model", "Deconvolution"),
        ("methods", "coarse mesh proves"),
        ("papers.park", "Hessian-L1"),
        ("papers.park_comparisons", "virtual and measured seconds"),
        ("papers.duan_chang_tai", "Tables 4 to 6"),
        ("papers.lee_lee_woo_yun", "sBDD, 15 passes"),
        ("papers.xu_tai_wang", "Chambolle"),
    ],
)
@pytest.mark.exhaustive
def test_benchmarks_run_in_their_small_mode(script, last_words, tmp_path):
    done = run_benchmark(script, tmp_path)
    assert done.returncode == 0, done.stderr
    assert last_words in done.stdout
    pages = shutil.copytree(tables.DOCS, tmp_path / "docs", ignore=shutil.ignore_patterns("*.png"))
    tables.paste(done.stdout, pages)  # each table has its place


def test_a_printed_table_replaces_the_one_below_its_mark(tmp_path, capsys):
    page, other = tmp_path / "page.md", "<!-- table: b -->\n\n| kept |\n|---|\n"
    page.write_text(f"Before\n\n<!-- table: a -->\n\n| old |\n|---|\n| 1 |\n\nAfter\n\n{other}")
    print("progress")
    tables.print_table("a", ["x", "y"], [[2, r"\1"]])
    tables.paste(capsys.readouterr().out, tmp_path)
    new = "<!-- table: a -->\n\n| x | y |\n|---|---|\n| 2 | \\1 |\n"
    assert page.read_text() == f"Before\n\n{new}\nAfter\n\n{other}"
    with pytest.raises(LookupError, match="mark for: c"):
        tables.paste("<!-- table: c -->\n\n| x |\n", tmp_path)


@pytest.mark.exhaustive
def test_the_weights_benchmark_scores_the_users_pairs(tmp_path):
    truth = 100 * blocks((48, 50), noise=0)
    frames = np.random.default_rng(0).normal(truth, 10, (12, 48, 50))
    for name, image in {"a_noisy": frames[0], "a_ref": 3 * truth + 7, "movie": frames}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", np.float32(image))
    done = run_benchmark("weights", tmp_path, "ROF", "--pairs", ".")
    assert "movie, ROF: an automatic time step gains" in done.stdout, done.stderr
    raw, blur, _, ours = map(float, done.stdout.splitlines()[1].split()[1:5])
    assert raw == pytest.approx(20, abs=0.3)
    assert ours > blur > raw


@pytest.mark.parametrize(
    ("script", "last_words"), [("noise_cases", "EMCCD"), ("refit_noise", "Now")]
)
@pytest.mark.exhaustive
def test_the_noise_benchmarks_take_the_users_pairs(script, last_words, tmp_path):
    truth = 100 * blocks((96, 100), noise=0)
    for name, image in {"noisy": np.random.default_rng(0).normal(truth, 10), "ref": truth}.items():
        tifffile.imwrite(tmp_path / f"a_{name}.tif", np.float32(image))
    done = run_benchmark(script, tmp_path, "--pairs", ".")
    assert last_words in done.stdout, done.stderr
    pages = shutil.copytree(tables.DOCS, tmp_path / "docs", ignore=shutil.ignore_patterns("*.png"))
    tables.paste(done.stdout, pages)


@pytest.mark.exhaustive
def test_a_papers_script_takes_the_users_image(tmp_path):
    tifffile.imwrite(tmp_path / "mine.tif", (blocks((30, 41)) * 900 + 500).astype(np.uint16))
    done = run_benchmark("papers.lee_park_park", tmp_path, "--image", "mine.tif")
    assert "tearing: your image" in done.stdout, done.stderr
    missing = run_benchmark("papers.lee_park_park", tmp_path, "--image", "lost.tif")
    assert (missing.returncode, "cannot use lost.tif" in missing.stderr) == (2, True)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the repository's history")
@pytest.mark.exhaustive
def test_a_commit_can_be_raced(tmp_path):
    done = run_benchmark("against_commit", tmp_path, "HEAD", "--first", "1")
    assert "| `ROF(0.1)` | 128×128, YX |" in done.stdout, done.stderr
    done = run_benchmark("choosing_time", tmp_path, "HEAD")
    assert "| A stack of spots |" in done.stdout, done.stderr
    done = run_benchmark("levels", tmp_path, "HEAD")
    assert "| 6×24×24 | Cells, 300 |" in done.stdout, done.stderr
