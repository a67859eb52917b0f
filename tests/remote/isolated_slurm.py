"""The batch script under a real SLURM, whose three nodes have names that are no host's."""

import json
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from tests.helpers import blocks, eventually
from tests.remote.hosts import Host, host_environment
from tests.remote.isolation import check_no_way_out

check_no_way_out()
pytestmark = pytest.mark.timeout(1400)
SETTINGS = """
ClusterName=test
SlurmctldHost={hostname}(10.9.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
CommunicationParameters=NoAddrCache
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
NodeName=cn[2-4] NodeHostname=host[2-4] NodeAddr=10.9.0.[2-4] CPUs=8 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""
RECIPE = """format = ome.zarr
[deconvolution]
psf = gaussian
fwhm = 3, 3
weight = 0.001
border = open
tile = 256
tol = 0
max-iter = {steps}
"""


@pytest.fixture(scope="module")
def login(tmp_path_factory):
    folder = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
    folder.chmod(0o755)
    disk, hosts_folder = tempfile.mkdtemp(dir=folder), tmp_path_factory.mktemp("hosts")
    (folder / "state").mkdir()
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    settings = SETTINGS.format(folder=folder, hostname=os.uname().nodename.partition(".")[0])
    (folder / "slurm.conf").write_text(settings)
    environment = host_environment(hosts_folder) | {"SLURM_CONF": str(folder / "slurm.conf")}
    environment["PATH"] += ":/usr/sbin"
    login, *nodes = (Host(n, disk, hosts_folder / str(n), environment) for n in (1, 2, 3, 4))
    files = ("key-file", "key"), ("socket", "munge.socket"), ("pid-file", "munge.pid")
    files += ("log-file", "munge.log"), ("seed-file", "seed")
    login.run(["munged", "--force", *(f"--{flag}={folder / name}" for flag, name in files)])
    login.run(["slurmctld", "-c"])
    for number, node in enumerate(nodes, 2):
        node.run(["slurmd", "-c", "-N", f"cn{number}"])
    assert eventually(lambda: login.run(["sinfo", "-h", "-o", "%D %t"]) == "3 idle\n", 60)
    yield login
    subprocess.run(["rm", "-rf", folder])


def ending_of(login, job):
    """A job's state, once it has left its nodes."""
    assert eventually(lambda: not login.run(["squeue", "-h"]), 900)
    return login.run(["squeue", "-h", "-t", "all", "-j", job, "-o", "%T"]).strip()


def test_a_recipe_is_cut_by_its_time_limit_and_resumes(login, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = np.random.default_rng(0).poisson(200 * blocks((768, 512)).clip(0) + 20)
    tifffile.imwrite("it's $HOME.tif", image.astype(np.uint16))
    Path("recipe.txt").write_text(RECIPE.format(steps=(steps := 16000)))
    command = ["run", "recipe.txt", "it's $HOME.tif"]
    resources = ["--nodes=3", "--cores=1", "--memory=3GB", "--time=20", "--sbatch=--partition=all"]
    words = shlex.join(["slurm", "job.sh", *resources, "--submit", "--", *command, "by slurm"])
    job = login.run(["sh", "-c", f"cd {tmp_path} && napari-ddm {words} 2>/dev/null"]).strip()

    # The limit falls once there is something to resume, however slow this machine is.
    def saved_rounds():
        found = tmp_path.glob("by slurm/.napari-ddm/*/*/checkpoint.json")
        return sum(len(json.loads(each.read_text())["history"]) for each in found)

    assert eventually(saved_rounds, 400), Path(f"slurm-{job}.out").read_text()
    login.run(["scontrol", "update", f"job={job}", "EndTime=now+1"])
    assert ending_of(login, job) == "TIMEOUT", Path(f"slurm-{job}.out").read_text()
    assert "Ray runs on 3 of the job's 3 nodes" in Path(f"slurm-{job}.out").read_text()
    [checkpoint] = tmp_path.glob("by slurm/.napari-ddm/*/*/checkpoint.json")
    assert 0 < json.loads(checkpoint.read_text())["history"][-1][0] < steps

    job = login.run(["sh", "-c", f"cd {tmp_path} && sbatch --parsable job.sh"]).strip()
    assert ending_of(login, job) == "COMPLETED", Path(f"slurm-{job}.out").read_text()
    assert "Ray runs on 3 of the job's 3 nodes" in Path(f"slurm-{job}.out").read_text()
    assert main([*command, "by threads", "--quiet"]) == 0
    ours, theirs = (next(Path(name).glob("*.zarr")) for name in ("by slurm", "by threads"))
    np.testing.assert_array_equal(ddm.open_image(ours).data, ddm.open_image(theirs).data)
