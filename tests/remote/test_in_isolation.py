"""Tests of S3 and of hosts with addresses of their own. They run where no route leads out."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# Whatever is started in there ends with it.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]


@pytest.mark.cluster
@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "name", ["object_stores", "three_hosts", "slurm", "elastic_cluster", "troubled_s3"]
)
@pytest.mark.usually("object_stores")
def test_isolated(name, tmp_path):
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs network namespaces")
    if name == "slurm" and not (os.geteuid() == 0 and shutil.which("slurmctld")):
        pytest.skip("needs Debian's slurm-wlm, and root")
    # SLURM sets its jobs' groups, which only the real root may.
    isolated = [word for word in ISOLATED if word != "--map-root-user" or name != "slurm"]
    tests = [sys.executable, "-m", "pytest", "-q", "--tb=short", f"tests/remote/isolated_{name}.py"]
    command = [*isolated, "sh", "-c", 'ip link set lo up && "$@"', "-", *tests]
    options = {"cwd": ROOT, "capture_output": True, "text": True}
    done = subprocess.run([*command, f"--basetemp={tmp_path}/in"], **options)
    assert done.returncode == 0, done.stdout + done.stderr
