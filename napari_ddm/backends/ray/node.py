"""One node of a cluster that lasts for one job, with the cores and memory that the job has."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from napari_ddm.backends.ray.address import ClusterError, node_environment
from napari_ddm.machine import free_local_memory, usable_cores

START_SECONDS = 300
# Ray's own processes on any node, and on the head those of its services and of our command.
_NODE_BYTES, _HEAD_BYTES = 300 * 10**6, 900 * 10**6
# Ray's store holds only strips and tasks. Its least size is 75 MiB.
_STORE_SHARE, _LEAST_STORE_BYTES, _MOST_STORE_BYTES = 0.05, 10**8, 4 * 10**9
_TOKEN = "RAY_AUTH_MODE", "RAY_AUTH_TOKEN"


def address_towards(peer: str) -> str:
    """This host's address on the network that leads to a peer's. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((peer, 9))
        return str(probe.getsockname()[0])


@contextlib.contextmanager
def running_node(host: str, head: str | None = None) -> Iterator[str]:
    """Run a node that joins `head`, or else the head itself, and yield the cluster's address.

    The head makes the token, and sets it in this process's environment, from which the other nodes
    are to inherit it.
    """
    folder = Path(tempfile.mkdtemp(prefix="ddm-", dir="/tmp"))  # its sockets' paths must be short
    environment = node_environment(folder)
    if head:
        environment |= {name: os.environ[name] for name in _TOKEN}
    os.environ |= {name: environment[name] for name in _TOKEN}
    address = head or f"{host}:{_free_port()}"
    log = folder / "start.log"
    with log.open("wb") as file:
        command = _start_command(folder, host, address, is_head=not head)
        process = psutil.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )
    try:
        deadline = time.monotonic() + START_SECONDS
        while "Ray runtime started" not in (said := log.read_text(errors="replace")):
            if process.poll() is not None or time.monotonic() > deadline:
                raise ClusterError(f"Ray did not start on {host}: {said[-500:].strip()}")
            time.sleep(0.2)
        yield address
    finally:
        with contextlib.suppress(psutil.Error):
            for each in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    each.kill()
        process.wait()
        shutil.rmtree(folder, ignore_errors=True)


def _start_command(folder: Path, host: str, address: str, *, is_head: bool) -> list[str]:
    free = free_local_memory() - _NODE_BYTES - is_head * _HEAD_BYTES
    store = min(max(int(_STORE_SHARE * free), _LEAST_STORE_BYTES), _MOST_STORE_BYTES)
    options: dict[str, object] = {
        "node-ip-address": host,
        "temp-dir": folder,
        "num-cpus": usable_cores(),
        "num-gpus": 0,
        "memory": max(free - store, 1),
        "object-store-memory": store,
        # Another job on this node may have Ray's usual ports.
        "min-worker-port": 0,
        "max-worker-port": 0,
        "dashboard-agent-listen-port": 0,
    }
    if is_head:
        options |= {"port": address.rpartition(":")[2], "ray-client-server-port": _free_port()}
        options |= {"include-dashboard": "false"}
    flags = [f"--{name}={value}" for name, value in options.items()]
    role = "--head" if is_head else f"--address={address}"
    return [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--block", role, *flags]


def _free_port() -> int:
    with socket.socket() as server:
        server.bind(("", 0))
        return int(server.getsockname()[1])
