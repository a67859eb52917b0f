import http.server
import shutil
import subprocess
import threading
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest

import napari_ddm as ddm
from tests.backends.conftest import free_port, running_cluster
from tests.helpers import Lazy, blocks, eventually, is_alive, python_command, run_python

IMAGE = blocks((90, 100))
WAYS = ["direct", "client"]


@pytest.mark.usefixtures("token")
@pytest.mark.parametrize("way", WAYS)
def test_two_nodes_give_the_result_of_threads(cluster, way):
    result = ddm.solve(IMAGE, ddm.ROF(), tile=32, backend=cluster[way])
    np.testing.assert_array_equal(result.image, ddm.solve(IMAGE, ddm.ROF()).image)


@pytest.mark.usefixtures("token")
def test_the_cluster_runs_our_code_rather_than_its_own(cluster, tmp_path):
    copy = tmp_path / "napari_ddm"
    shutil.copytree(Path(ddm.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    method = copy / "methods/tile_state.py"
    method.write_text(method.read_text().replace("return np.asarray(", "return 0 * np.asarray("))
    script = f"""
        import numpy as np, napari_ddm as ddm
        print(ddm.solve(np.eye(20), ddm.ROF(0.1), backend={cluster["client"]!r}).image.max())
    """
    assert run_python(script, cwd=tmp_path).stdout == "0.0\n"


@pytest.mark.usefixtures("token")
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


@pytest.mark.usefixtures("token")
@pytest.mark.parametrize(
    ("prelude", "theirs"),
    [
        ("ray.__version__ = '2.0.7'", "2.0.7"),
        ("ray._private.utils.compute_version_info = lambda: (ray.__version__, '3.99')", "3.99"),
    ],
)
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
