import contextlib
import socket
import subprocess
import tempfile

import psutil
import pytest

from tests.helpers import python_command

CLUSTER = """
    import sys, ray, ray.cluster_utils
    {prelude}
    cluster = ray.cluster_utils.Cluster()
    cluster.add_node(num_cpus=1, ray_client_server_port={port}, **{dashboard})
    cluster.add_node(num_cpus=1)
    print("ADDRESS", cluster.address, flush=True)
    sys.stdin.read()
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running_cluster(environment, prelude="", *, jobs=False, wrapper=()):
    """Two nodes of one core each, on loopback. Yields its addresses, and the parent process."""
    port, jobs_port = free_port(), free_port()
    dashboard = {"include_dashboard": jobs, "dashboard_host": "127.0.0.1"}
    dashboard |= {"dashboard_port": jobs_port, "dashboard_agent_listen_port": free_port()}
    with tempfile.TemporaryDirectory(prefix="ddm-") as folder:
        script = CLUSTER.format(prelude=prelude, port=port, dashboard=dashboard)
        command = [*wrapper, *python_command(script)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # With gRPC's fork handlers, the process that serves a ray:// client now and then dies.
        own = {"RAY_TMPDIR": folder, "GRPC_ENABLE_FORK_SUPPORT": "0"}
        with subprocess.Popen(command, env=environment | own, cwd=folder, **pipes) as process:
            try:
                line = next(line for line in process.stdout if line.startswith("ADDRESS"))
                yield {
                    "direct": line.split()[1],
                    "client": f"ray://127.0.0.1:{port}",
                    "jobs": f"http://127.0.0.1:{jobs_port}",
                    "process": psutil.Process(process.pid),
                }
            finally:
                ours = [*psutil.Process(process.pid).children(recursive=True), process]
                for each in ours:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()


@pytest.fixture(scope="module")
def cluster(ray_environment):
    with running_cluster(ray_environment) as addresses:
        yield addresses


@pytest.fixture
def token(ray_environment, monkeypatch):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, ray_environment[name])
    return ray_environment["RAY_AUTH_TOKEN"]
