"""The manual's commands, on hosts that have their own addresses and disks, joined by a switch."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.backends.ray.address import private_environment
from tests.helpers import ROOT, blocks, blocks_of, eventually, python_command
from tests.remote.isolation import check_no_way_out

check_no_way_out()
pytestmark = pytest.mark.timeout(400)
IMAGE, HEAD, OUTAGE = blocks((256, 300)).astype(np.float32), "10.9.0.1", 60
OPTIONS = {"tol": 0, "max_iter": 8000, "tile": 128}
BACKEND = f"ray://{HEAD}:10001"


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True)


class Host:
    """At `disk`, it sees its own folder. It has no default route."""

    def __init__(self, number, disk, folder, environment):
        self.folder, self._cable, address = folder, f"cable{number}", f"10.9.0.{number}"
        (folder / "home").mkdir(parents=True)
        (folder / "home/ray_bootstrap_config.yaml").write_text("{}\n")
        self._environment = environment | {"HERE": address, "HOME": f"{disk}/home"}
        mount = ["sh", "-c", 'mount --bind "$0" "$1" && echo && exec sleep 999', folder, disk]
        self._process = subprocess.Popen(["unshare", "-nm", *mount], stdout=subprocess.PIPE)
        self._process.stdout.readline()
        ip("link", "add", self._cable, "type", "veth", "peer", "eth0", "netns", self._process.pid)
        self.plug(True)
        setup = f"ip link set lo up && ip address add {address}/24 dev eth0 && ip link set eth0 up"
        self.run(["sh", "-c", setup])

    def plug(self, is_in):
        """Unplugged, it loses every packet and hears nothing of that."""
        ip("link", "set", self._cable, "up", *(["master", "switch"] if is_in else ["nomaster"]))

    def start(self, command, **options):
        inside = ["nsenter", "-t", str(self._process.pid), "-n", "-m", *command]
        return subprocess.Popen(inside, env=self._environment, text=True, **options)

    def run(self, command):
        with tempfile.TemporaryFile("w+") as log:  # the daemons would keep a pipe open
            code = self.start(command, stdout=log, stderr=log).wait()
            log.seek(0)
            assert code == 0, log.read()
            log.seek(0)
            return log.read()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, disk = tmp_path_factory.mktemp("hosts"), tempfile.mkdtemp(prefix="ddm-", dir="/tmp")
    environment = private_environment(folder)
    del environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]  # which binds Ray to loopback
    environment |= {"HEAD": HEAD, "RAY_TMPDIR": disk, "RAY_OVERRIDE_RESOURCES": '{"CPU": 1}'}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    environment["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    ip("link", "add", "switch", "up", "type", "bridge")
    hosts = [Host(n, disk, folder / str(n), environment) for n in (1, 2, 3, 4)]
    lines = "".join(blocks_of(ROOT / "docs/reference/clusters.md", "console")).splitlines()
    on_the_head, on_others = (line[2:] for line in lines if line.startswith("$ ray start"))
    for host, line in zip(hosts, (on_the_head, on_others, on_others), strict=False):
        host.run(["sh", "-c", line])
    tifffile.imwrite(hosts[0].folder / "in.tif", IMAGE)
    yield *hosts, disk
    Path(disk).rmdir()


def running_job(client, disk, name):
    """A program on the client that has submitted a job, seen it take steps, and awaits it."""
    script = f"""
        import time, napari_ddm as ddm
        job = ddm.submit(
            "{disk}/in.tif", ddm.ROF(0.3), backend="{BACKEND}", out="{disk}/{name}", **{OPTIONS}
        )
        while not job._client.record(job.id).steps:
            assert job.status in ("waiting", "running")
            time.sleep(0.05)
        print(job.id, job.status, flush=True)
        print(job.result().iterations)
    """
    program = client.start(python_command(script), stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    words = program.stdout.readline().split()
    assert words[1:] == ["running"], program.communicate()
    return program, words[0]


def check(head, name, program):
    said, warned = program.communicate()
    assert said.split() == [str(OPTIONS["max_iter"])], warned
    expected = ddm.solve(IMAGE, ddm.ROF(0.3), **OPTIONS).image
    np.testing.assert_array_equal(ddm.open_image(head.folder / name).data, expected)
    return warned


def test_the_client_is_cut_off_and_attaches_again(site):
    head, *_, client, disk = site
    program, job = running_job(client, disk, "a.zarr")
    client.plug(False)
    time.sleep(OUTAGE)
    assert eventually((head.folder / "a.zarr").exists, 120)
    client.plug(True)
    assert "does not answer" in check(head, "a.zarr", program)
    assert f"{OPTIONS['max_iter']} steps" in client.run(
        ["sh", "-c", f"napari-ddm follow {job} --backend {BACKEND}; :"]
    )


def test_a_host_is_cut_off(site):
    head, _, third, client, disk = site
    program, _ = running_job(client, disk, "b.zarr")
    third.plug(False)
    time.sleep(OUTAGE)
    third.plug(True)
    assert "worker was lost" in check(head, "b.zarr", program)
