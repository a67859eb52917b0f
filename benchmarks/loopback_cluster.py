"""A Ray cluster of several nodes on this machine's loopback, and a slow line to it."""

import contextlib
import queue
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import psutil

_CLUSTER = """
import socket, sys, time, ray, ray.cluster_utils
{prelude}
cluster = ray.cluster_utils.Cluster()
cluster.add_node(num_cpus={cores}[0], ray_client_server_port={port}, **{dashboard})
deadline = time.monotonic() + 10  # for its ray:// server
for cores in {cores}[1:]:
    cluster.add_node(num_cpus=cores)
while socket.socket().connect_ex(("127.0.0.1", {port})) and time.monotonic() < deadline:
    time.sleep(0.1)
print("ADDRESS", cluster.address, flush=True)
for line in sys.stdin:
    exec(line)
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running_cluster(
    environment: dict[str, str],
    prelude: str = "",
    *,
    cores: Sequence[int] = (1, 1),
    jobs: bool = False,
    wrapper: Sequence[Any] = (),
) -> Iterator[dict[str, Any]]:
    """With a node for each of `cores`. Yields its addresses, its process, and a way to add nodes.

    `environment` must be a `private_environment`.
    """
    port, jobs_port = free_port(), free_port()
    dashboard = {"include_dashboard": jobs, "dashboard_host": "127.0.0.1"}
    dashboard |= {"dashboard_port": jobs_port, "dashboard_agent_listen_port": free_port()}
    with tempfile.TemporaryDirectory(prefix="ddm-", ignore_cleanup_errors=True) as folder:
        script = _CLUSTER.format(prelude=prelude, port=port, dashboard=dashboard, cores=cores)
        command = [*wrapper, sys.executable, "-c", script]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # With gRPC's fork handlers, the process that serves a ray:// client now and then dies.
        own = {"RAY_TMPDIR": folder, "GRPC_ENABLE_FORK_SUPPORT": "0"}
        with subprocess.Popen(command, env=environment | own, cwd=folder, **pipes) as process:

            def add_node(cores: int) -> None:
                print(f"cluster.add_node(num_cpus={cores})", file=process.stdin, flush=True)

            try:
                line = next(line for line in process.stdout if line.startswith("ADDRESS"))
                yield {
                    "direct": line.split()[1],
                    "client": f"ray://127.0.0.1:{port}",
                    "jobs": f"http://127.0.0.1:{jobs_port}",
                    "process": psutil.Process(process.pid),
                    "add_node": add_node,
                }
            finally:
                ours = [*psutil.Process(process.pid).children(recursive=True), process]
                for each in ours:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()


def processes(cluster: dict[str, Any], word: str) -> list[psutil.Process]:
    """Those whose title holds the word, the oldest first."""
    found = []
    for each in cluster["process"].children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [each] * (word in " ".join(each.cmdline()[:1]))
    return sorted(found, key=psutil.Process.create_time)


@contextlib.contextmanager
def delayed(address: str, seconds: float) -> Iterator[str]:
    """The address of a relay to a ray:// address, which holds all data back, in each direction."""

    def carry(source: socket.socket, target: socket.socket) -> None:
        line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def hand_over() -> None:
            with contextlib.suppress(OSError), target:
                while (packet := line.get())[1]:
                    time.sleep(max(packet[0] - time.monotonic(), 0))
                    target.sendall(packet[1])

        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=hand_over, daemon=True).start()
        with contextlib.suppress(OSError):
            while data := source.recv(2**20):
                line.put((time.monotonic() + seconds, data))
        line.put((0, b""))

    def serve(server: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while True:
                near = server.accept()[0]
                far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        yield f"ray://127.0.0.1:{server.getsockname()[1]}"
