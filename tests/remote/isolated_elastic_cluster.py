"""Ray's own autoscaler, and a node with a real limit on its memory."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import napari_ddm as ddm
from benchmarks.loopback_cluster import processes, running_cluster
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.solver import run
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.request.options import make_request
from tests.helpers import blocks, eventually
from tests.remote.isolation import check_no_way_out

check_no_way_out()
pytestmark = pytest.mark.timeout(400)
HEAD_ID = "fffffffffffffffffffffffffffffffffffffffffffffffffff00000"  # the local provider's


@pytest.fixture(autouse=True)
def _token(ray_environment, monkeypatch):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, ray_environment[name])


@contextlib.contextmanager
def autoscaled(environment, folder):
    """A head with no core, whose autoscaler starts up to four nodes on this machine."""
    # Not by Ray's `AutoscalingCluster`, whose start and end stop every Ray on the machine.
    small = {
        "resources": {"CPU": 1, "object_store_memory": 10**8},
        "min_workers": 0,
        "max_workers": 4,
    }
    kinds = {"ray.head.default": {"resources": {"CPU": 0}, "max_workers": 0}, "small": small}
    # By its class, as Ray's wheel lacks the file of defaults that goes with its name.
    local = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    provider = {
        "type": "external",
        "module": local,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
    }
    provider |= {
        "disable_launch_config_check": True,
        "launch_multiple": True,
        "head_node_id": HEAD_ID,
    }
    config = {"cluster_name": "local", "provider": provider, "head_node_type": "ray.head.default"}
    config |= {"available_node_types": {k: v | {"node_config": {}} for k, v in kinds.items()}}
    config |= {"max_workers": 4, "upscaling_speed": 1.0, "idle_timeout_minutes": 0.2}
    config |= {"auth": {}, "docker": {}, "file_mounts": {}, "file_mounts_sync_continuously": False}
    lists = "cluster_synced_files rsync_exclude rsync_filter initialization_commands setup_commands"
    lists += " head_setup_commands worker_setup_commands head_start_ray_commands"
    config |= {name: [] for name in [*lists.split(), "worker_start_ray_commands"]}
    (folder / "config.json").write_text(json.dumps(config))
    own = {"RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "1", "RAY_TMPDIR": str(folder)}
    own |= {"AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    own |= dict.fromkeys(("RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"), HEAD_ID)
    flags = ["--head", "--block", "--num-cpus=0"]
    flags += ["--include-dashboard=false", f"--autoscaling-config={folder / 'config.json'}"]
    command = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", *flags]
    with (log := folder / "log").open("w") as file:
        head = psutil.Popen(command, env=environment | own, stdout=file, stderr=subprocess.STDOUT)
    try:
        assert eventually(lambda: "runtime started" in log.read_text(), 90), log.read_text()
        yield {"direct": "127.0.0.1:6379", "process": head}
    finally:
        for each in [*head.children(recursive=True), head]:
            with contextlib.suppress(psutil.Error):
                each.kill()


def test_from_no_node_to_four_and_back_with_one_removed(ray_environment, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_CHECKPOINT_SECONDS", 2)
    image, model, monitor = blocks((256, 300)).astype(np.float32), ddm.ROF(0.3), RunMonitor()
    monitor.on_warning = lambda _: None
    with (
        tempfile.TemporaryDirectory(
            prefix="ddm-", dir="/tmp", ignore_cleanup_errors=True
        ) as folder,
        autoscaled(ray_environment, Path(folder)) as cluster,
    ):
        assert len(processes(cluster, "raylet/raylet")) == 1
        options = {"tile": 100, "tol": 0, "out": tmp_path / "a.zarr", "workers": 4}
        request = make_request(image, model, backend=cluster["direct"], max_iter=10**9, **options)
        removed, spells = None, 0  # with four workers

        with contextlib.closing(rounds(request, monitor)) as results:
            for result in results:
                workers = processes(cluster, "ray::Subdomain")
                spells = spells + 1 if len(workers) == 4 else 0
                if spells == 100 and removed:
                    reached = np.asarray(result.image)
                    break
                if spells == 100:
                    (removed := workers[-1].parent()).kill()
                    spells = 0
        assert any("was lost" in each for each in monitor.warnings)
        assert eventually(lambda: len(processes(cluster, "raylet/raylet")) == 1, 120)
    np.testing.assert_array_equal(
        reached, ddm.solve(image, model, tol=0, max_iter=result.iterations).image
    )


@pytest.fixture
def group():
    """A control group for memory below this process's own, and what puts a command in it."""
    found = re.search(r":memory:/(.*)", Path("/proc/self/cgroup").read_text())
    folder = Path(
        "/sys/fs/cgroup/memory", found[1] if found else "absent", f"ddm-{os.urandom(4).hex()}"
    )
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("needs the right to make a control group of version 1")
    yield folder, ["sh", "-c", f'echo $$ >{folder}/cgroup.procs && exec "$@"', "-"]
    assert eventually(lambda: not (folder / "cgroup.procs").read_text())
    folder.rmdir()


def large_image(path):
    """One whose state takes 1.3 GB."""
    noise = np.random.default_rng(0).poisson(30, 9973).astype("u1")
    zarr.create_array(path, data=np.resize(noise, (9000, 9000)), chunks=(1000, 1000))
    return ddm.open_image(path)


def held(folder):
    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    return int(stat["total_rss"]) + int(stat["total_shmem"])


def test_the_peak_stays_under_a_nodes_limit(ray_environment, group, tmp_path):
    """Ray is told of eight cores, and takes the limit for all its own."""
    (folder, wrapper), limit, peak = group, 2 * 10**9, 0
    (folder / "memory.limit_in_bytes").write_text(str(limit))
    image, monitor = large_image(tmp_path / "in.zarr"), RunMonitor()
    monitor.on_warning = lambda _: None

    def note():
        nonlocal peak
        peak = max(peak, held(folder))

    monitor.on_activity = note
    with running_cluster(ray_environment, cores=[8], wrapper=wrapper) as cluster:
        request = make_request(
            image, ddm.ROF(5), backend=cluster["direct"], out=tmp_path / "a.zarr"
        )
        *_, result = rounds(request, monitor)
    print(f"At most {peak / 1e9:.2f} GB were seen to be held, of {limit / 1e9:g}")
    assert result.converged
    assert "oom_kill 0" in (folder / "memory.oom_control").read_text()
    assert not any("lost" in each for each in monitor.warnings), monitor.warnings


def test_after_a_kill_for_memory_the_plan_is_smaller(ray_environment, group, tmp_path):
    """The limit falls once the run is planned, as when a neighbour takes the memory."""
    folder, wrapper = group
    image, monitor = large_image(tmp_path / "in.zarr"), RunMonitor()
    monitor.on_warning = lambda _: None

    def squeeze():
        if monitor.activity == "Reading the image" and not monitor.warnings:
            (folder / "memory.limit_in_bytes").write_text(str(held(folder) + 10**9))
            monitor.warnings.append("squeezed")

    monitor.on_activity = squeeze
    with running_cluster(ray_environment, cores=[2], wrapper=wrapper) as cluster:
        request = make_request(
            image, ddm.ROF(5), backend=cluster["direct"], out=tmp_path / "a.zarr"
        )
        *_, result = rounds(request, monitor)
    assert result.converged
    assert any("killed for want of memory" in each for each in monitor.warnings), monitor.warnings
