import dataclasses
import http.server
import shutil
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, running_cluster
from napari_ddm.backends.ray.address import Address, private_environment
from napari_ddm.methods.overlap import far_light
from tests.helpers import Lazy, blocks, eventually, is_alive, python_command, run_python

pytestmark = pytest.mark.cluster

IMAGE = blocks((90, 100))
WAYS = ["direct", "client"]


@pytest.mark.usefixtures("token")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usually("client")
def test_two_nodes_give_the_result_of_threads(cluster, way):
    result = ddm.solve(IMAGE, ddm.ROF(), tile=32, backend=cluster[way])
    np.testing.assert_array_equal(result.image, ddm.solve(IMAGE, ddm.ROF()).image)


@pytest.mark.usefixtures("token")
@pytest.mark.parametrize("small", [2**21, 0], ids=["exact tiles", "far light"])
@pytest.mark.exhaustive
def test_two_nodes_deconvolve_with_an_open_border_as_threads_do(cluster, small, monkeypatch):
    monkeypatch.setattr(far_light, "_SMALL", small)
    stack = np.random.default_rng(0).poisson(200 * blocks((5, 60, 150), 0)) + 100
    model = ddm.Deconvolution(ddm.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), planes=11))
    options = {"tile": (5, 60, 40), "max_iter": 32}
    result = ddm.solve(stack, model, backend=cluster["direct"], **options)
    np.testing.assert_allclose(result.image, ddm.solve(stack, model, **options).image, rtol=1e-4)


@pytest.mark.usefixtures("token")
@pytest.mark.exhaustive
def test_the_cluster_runs_our_code_rather_than_its_own(cluster, tmp_path):
    copy = tmp_path / "napari_ddm"
    shutil.copytree(Path(ddm.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    method = copy / "local_solvers/tile_state.py"
    method.write_text(method.read_text().replace("= np.asarray(", "= 0 * np.asarray("))
    script = f"""
        import numpy as np, napari_ddm as ddm
        print(ddm.solve(np.eye(20), ddm.ROF(0.1), backend={cluster["client"]!r}).image.max())
    """
    assert run_python(script, cwd=tmp_path).stdout == "0.0\n"


@pytest.mark.usefixtures("token")
@pytest.mark.exhaustive
def test_a_killed_application_frees_the_cluster_and_leaves_it_up(cluster):
    script = f"""
        import numpy as np, napari_ddm as ddm
        options = dict(tile=50, backend={cluster["direct"]!r}, tol=0, max_iter=10**9)
        for update in ddm.iterate(np.eye(99), ddm.ROF(1), **options):
            print(update.iterations, flush=True)
    """
    with subprocess.Popen(python_command(script), stdout=subprocess.PIPE) as application:
        assert application.stdout.readline()
        started = psutil.Process(application.pid).children(recursive=True)
        application.kill()
    assert eventually(lambda: not any(map(is_alive, started)))
    assert ddm.solve(IMAGE, ddm.ROF(), backend=cluster["direct"]).converged


@pytest.mark.parametrize("way", WAYS)
def test_a_wrong_token_is_named_and_never_shown(cluster, token, monkeypatch, way):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "wrong" * 8)
    image = Lazy(IMAGE)
    with pytest.raises(ConnectionError, match="RAY_AUTH_TOKEN") as failure:
        ddm.solve(image, ddm.ROF(), backend=cluster[way])
    assert token not in str(failure.value)
    assert "wrong" * 8 not in str(failure.value)
    assert not image.reads


@pytest.mark.exhaustive
def test_two_clusters_on_one_host_are_joined_at_once(tmp_path, monkeypatch):
    """Their ray:// servers give both clients the same inner port, which mixes the tokens up."""
    monkeypatch.setenv("RAY_CLIENT_RECONNECT_GRACE_PERIOD", "1")  # or the refusal takes 30 s
    environments = [private_environment(tmp_path) for _ in range(2)]

    def solve(cluster, environment):
        address = Address.parse(cluster["client"])
        backend = dataclasses.replace(address, token=environment["RAY_AUTH_TOKEN"])
        return ddm.solve(IMAGE, ddm.ROF(0.1), backend=backend).converged

    with (
        running_cluster(environments[0]) as one,
        running_cluster(environments[1]) as other,
        ThreadPoolExecutor(2) as clients,
    ):
        assert all(clients.map(solve, (one, other), environments))


def test_the_probe_works_under_the_rules_of_windows_sockets(cluster, monkeypatch):
    flags, receive = [], socket.socket.recv_into
    monkeypatch.setattr(socket.socket, "recv", None)
    monkeypatch.setattr(
        socket.socket, "recv_into", lambda *given: flags.append(given[3:]) or receive(*given)
    )
    Address.parse(cluster["client"]).probe()
    assert set(flags) == {()}


@pytest.mark.usefixtures("token")
@pytest.mark.parametrize(
    ("prelude", "theirs"),
    [
        ("ray.__version__ = '2.0.7'", "2.0.7"),
        ("ray._private.utils.compute_version_info = lambda: (ray.__version__, '3.99')", "3.99"),
    ],
)
@pytest.mark.exhaustive
def test_another_version_is_named_with_ours(ray_environment, prelude, theirs):
    image = Lazy(IMAGE)
    with (
        running_cluster(ray_environment, prelude) as other,
        pytest.raises(ConnectionError) as failure,
    ):
        ddm.solve(image, ddm.ROF(), backend=other["direct"])
    assert theirs in str(failure.value)
    assert version("ray") in str(failure.value)
    assert not image.reads


@pytest.mark.parametrize("scheme", ["", "ray://"])
def test_a_dead_address(scheme):
    address = f"{scheme}127.0.0.1:{free_port()}"
    with pytest.raises(ValueError, match=f"No Ray cluster answers at {address}"):
        ddm.solve(IMAGE, ddm.ROF(), backend=address)


def test_an_address_where_something_else_listens():
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request).start()
        with pytest.raises(ValueError, match="is not a Ray cluster"):
            ddm.solve(IMAGE, ddm.ROF(), backend=f"127.0.0.1:{server.server_port}")
