"""The batch script as text, and on one node. tests/remote/isolated_slurm.py submits it."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.cli import main
from tests.helpers import ROOT, blocks

RESOURCES = ["--cores=2", "--memory=4GB", "--time=1:30:00"]
NAME = "it's $(touch x)\n#SBATCH --nodes=9.npy"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", blocks((30, 40)))


@pytest.mark.skipif(os.name == "nt" or not shutil.which("bash"), reason="needs bash")
def test_the_script_runs_the_command_and_its_names_stay_text(tmp_path):
    Path("a.npy").rename(NAME)
    words = ["slurm", "job.sh", *RESOURCES, "--sbatch=--partition=cpu", "--", "rof", NAME, "b.tif"]
    assert main(words) == main(words) == 0
    heading = Path("job.sh").read_text().partition("\ncd ")[0].splitlines()
    assert {"#SBATCH --mem=3815M", "#SBATCH --nodes=1", "#SBATCH --partition=cpu"} <= set(heading)
    (tmp_path / "scontrol").write_text("#!/bin/sh\necho cn1\n")
    (tmp_path / "scontrol").chmod(0o755)
    own = {"SLURMD_NODENAME": "cn1", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    for _ in range(2):  # as when it is submitted again, with this file finished
        subprocess.run(["bash", tmp_path / "job.sh"], cwd=ROOT, env=os.environ | own, check=True)
    assert main(words) == 2
    expected = ddm.solve(blocks((30, 40)), ddm.ROF()).image
    np.testing.assert_array_equal(ddm.open_image("b.tif").data, expected)
    assert not Path("x").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("job.sh", "Give the command after --"),
        ("a.npy -- rof a.npy b.tif", "no script of ours"),
        ("job.sh -- rof a.npy b.tif --backend ray", "Leave out --backend"),
        ("job.sh -- run absent.txt a.npy results", "absent.txt"),
        ("job.sh -- jobs --backend ray://127.0.0.1:9", "and not jobs"),
        ("job.sh -- rof absent.npy b.tif", "There is no 'absent.npy'"),
        ("job.sh --memory=64 -- rof a.npy b.tif", "with its unit"),
        ("job.sh --time=soon -- rof a.npy b.tif", "--time must be"),
        ("job.sh --nodes=2 --memory=1GB -- rof a.npy b.tif", "at least 2GB"),
        ("job.sh --sbatch=--mem=1G -- rof a.npy b.tif", "Use --nodes"),
        ("job.sh --sbatch=--comment=a\nreboot -- rof a.npy b.tif", "takes one option"),
    ],
)
def test_a_mistake_is_refused_before_the_queue(words, cause, capsys):
    assert main(["slurm", *RESOURCES, *words.split(" ")]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("job.sh").exists()
