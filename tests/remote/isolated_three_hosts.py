"""The manual's commands, on hosts that have their own addresses and disks, joined by a switch."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from tests.helpers import ROOT, blocks, blocks_of, eventually, python_command
from tests.remote.hosts import Host, host_environment
from tests.remote.isolation import check_no_way_out

check_no_way_out()
pytestmark = pytest.mark.timeout(400)
IMAGE, HEAD, OUTAGE = blocks((256, 300)).astype(np.float32), "10.9.0.1", 60
OPTIONS = {"tol": 0, "max_iter": 8000, "tile": 128}
BACKEND = f"ray://{HEAD}:10001"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, disk = tmp_path_factory.mktemp("hosts"), tempfile.mkdtemp(prefix="ddm-", dir="/tmp")
    environment = host_environment(folder)
    environment |= {"HEAD": HEAD, "RAY_TMPDIR": disk, "RAY_OVERRIDE_RESOURCES": '{"CPU": 1}'}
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


def test_two_nodes_do_not_reach_each_other(site):
    head, second, third, client, disk = site
    program, _ = running_job(client, disk, "c.zarr")
    for is_ignored in True, False:
        second.ignore(3, is_ignored)
        third.ignore(2, is_ignored)
        time.sleep(OUTAGE * is_ignored)
        assert not (is_ignored and (head.folder / "c.zarr").exists())
    check(head, "c.zarr", program)


def test_a_host_is_cut_off(site):
    head, _, third, client, disk = site
    program, _ = running_job(client, disk, "b.zarr")
    third.plug(False)
    time.sleep(OUTAGE)
    third.plug(True)
    assert "worker was lost" in check(head, "b.zarr", program)
