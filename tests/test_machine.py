import os
from types import SimpleNamespace

import pytest

from napari_ddm import machine

JOB = "slurm/uid_1000/job_42"
VERSION_1 = f"4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/other\n0::/other\n"


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Puts this process into control groups that have these files."""

    def groups(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}")

    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return groups


@pytest.mark.parametrize("place", [JOB, "slurm", "."], ids=["own", "above", "container"])
@pytest.mark.parametrize("version", [1, 2])
def test_limits_of_a_job_or_a_container(groups, version, place):
    if version == 1:
        files = {
            f"memory/{place}/memory.limit_in_bytes": 10**7,
            f"memory/{place}/memory.stat": "cache 5000000\nrss 1\ntotal_rss 1000000\n",
            f"cpu,cpuacct/{place}/cpu.cfs_quota_us": 250_000,
            f"cpu,cpuacct/{place}/cpu.cfs_period_us": 100_000,
        }
    else:
        files = {
            f"{place}/memory.max": 10**7,
            f"{place}/memory.stat": "anon 1000000\nfile 5000000\n",
            f"{place}/cpu.max": "250000 100000\n",
        }
    groups(VERSION_1 if version == 1 else f"0::/{JOB}\n", files)
    assert (machine.free_local_memory(), machine.usable_cores()) == (9 * 10**6, 3)


def test_groups_without_limits(groups):
    files = {
        "other/memory.max": "max\n",
        "other/memory.stat": "anon 1\n",
        "other/cpu.max": "max 100000\n",
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/memory.stat": "total_rss 1\n",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
    }
    groups(VERSION_1, files)
    assert machine.usable_cores() == 64
    assert 10**8 < machine.free_local_memory() < 2**50


@pytest.mark.parametrize("memory", [{"MEM_PER_NODE": "3000"}, {"MEM_PER_CPU": "1000"}])
def test_what_slurm_gave_counts_where_nothing_enforces_it(groups, monkeypatch, memory):
    groups("0::/\n", {})
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))
    for name, value in (memory | {"CPUS_ON_NODE": "3"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    held = machine.psutil.Process().memory_info().rss
    assert machine.usable_cores() == 3
    assert machine.free_local_memory() == pytest.approx(max(3000 * 2**20 - held, 0), abs=10**7)
