"""Tests of S3 and of hosts with addresses of their own. They run where no route leads out."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# Whatever is started in there ends with it.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]


@pytest.mark.cluster
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", ["object_stores", "three_hosts"])
@pytest.mark.usually("object_stores")
def test_isolated(name, tmp_path):
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs network namespaces")
    tests = [sys.executable, "-m", "pytest", "-q", "--tb=short", f"tests/remote/isolated_{name}.py"]
    command = [*ISOLATED, "sh", "-c", 'ip link set lo up && "$@"', "-", *tests]
    options = {"cwd": ROOT, "capture_output": True, "text": True}
    done = subprocess.run([*command, f"--basetemp={tmp_path}/in"], **options)
    assert done.returncode == 0, done.stdout + done.stderr
