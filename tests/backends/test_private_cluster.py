import ipaddress
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_ddm as ddm
from tests.examples import METHODS, MODELS, SPECIALISTS, example
from tests.helpers import Lazy, blocks, eventually, is_alive, python_command, run_python
from tests.methods.test_overlap import tilings

pytestmark = pytest.mark.cluster

IMAGE = blocks((90, 100))


def ray_processes(parent=None):
    return [child for child in psutil.Process(parent).children(recursive=True) if is_alive(child)]


def named(word):
    return {each for each in ray_processes() if word in " ".join(each.cmdline()[:3])}


@settings(max_examples=12)
@given(tilings(), st.integers(1, 3), st.integers(1, 45))
def test_ray_gives_the_one_tile_result(tiling, workers, steps):
    shape, tile = tiling
    f, options = blocks(shape), {"tol": 0, "max_iter": steps, "axes": "ZYX"[-len(shape) :]}
    whole = ddm.solve(f, ddm.ROF(), tile=shape, workers=1, **options)
    tiled = ddm.solve(f, ddm.ROF(), tile=tile, workers=workers, backend="ray", **options)
    np.testing.assert_array_equal(tiled.image, whole.image)


def test_hot_pixels_and_joined_frames_are_as_on_threads():
    movie = blocks((6, 40, 50))
    movie[:, ::7, ::9] = 50
    for model, options in (ddm.HotPixels(), {}), (ddm.ROF(), {"time_step": "auto"}):
        tiled = ddm.solve(movie, model, axes="TYX", tile=21, backend="ray", **options)
        movie = ddm.solve(movie, model, axes="TYX", **options).image
        np.testing.assert_array_equal(tiled.image, movie)
        assert movie.max() < 2


def test_channels_of_a_big_endian_image_and_two_runs_at_once():
    image = (blocks((3, 40, 50)) * 100 + 200).astype(">u2")
    first, second = (
        ddm.iterate(image, ddm.ROF(), axes="CYX", tile=20, backend="ray") for _ in "12"
    )
    expected = ddm.iterate(image, ddm.ROF(), axes="CYX")
    for one, other, threads in zip(first, second, expected, strict=True):
        np.testing.assert_array_equal(one.image, threads.image)
        np.testing.assert_array_equal(other.image, threads.image)


def test_the_cluster_is_kept_and_this_process_is_left_as_it_was(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    before = dict(os.environ), sys.excepthook, signal.getsignal(signal.SIGTERM)
    ddm.solve(IMAGE, ddm.ROF(), backend="ray")
    heads = named("gcs_server")
    ddm.solve(IMAGE, ddm.ROF(), backend="ray")
    assert named("gcs_server") == heads
    assert len(heads) == 1
    assert (dict(os.environ), sys.excepthook, signal.getsignal(signal.SIGTERM)) == before
    assert "ray" not in sys.modules


def test_the_cluster_stays_on_loopback():
    ddm.solve(IMAGE, ddm.ROF(), tile=50, backend="ray")
    ends = [
        ipaddress.ip_address(end.ip.removeprefix("::ffff:"))
        for process in ray_processes()
        for connection in process.net_connections()
        for end in (connection.laddr, connection.raddr)
        if end
    ]
    assert ends
    assert all(address.is_loopback for address in ends)
    [head] = named("gcs_server")
    settings = head.environ()
    assert (Path(settings["HOME"]) / "ray_bootstrap_config.yaml").exists()
    assert (settings["RAY_USAGE_STATS_ENABLED"], settings["RAY_AUTH_MODE"]) == ("0", "token")


def test_errors_leave_the_cluster_usable():
    with pytest.raises(OSError, match="the disk is gone"):
        ddm.solve(Lazy(IMAGE, failing_read=5), ddm.ROF(), tile=30, backend="ray")
    with pytest.raises(ValueError, match="NaN"):
        ddm.solve(IMAGE * np.nan, ddm.ROF(), backend="ray")
    assert ddm.solve(IMAGE, ddm.ROF(), backend="ray").converged


@pytest.mark.parametrize("victim", ["ray::SubdomainWorker", "ray.ray_process"])
@pytest.mark.usually("ray::SubdomainWorker")
def test_a_killed_process_is_replaced_and_the_next_run_works(victim):
    options = {"tile": 50, "tol": 0, "max_iter": 80}
    updates = ddm.iterate(IMAGE, ddm.ROF(), backend="ray", **options)
    next(updates)
    for process in named(victim):
        process.kill()
    with pytest.warns(UserWarning, match=r"worker was lost|ended unexpectedly"):
        *_, last = updates
    np.testing.assert_array_equal(last.image, ddm.solve(IMAGE, ddm.ROF(), **options).image)
    assert ddm.solve(IMAGE, ddm.ROF(), tile=20, workers=3, backend="ray").converged


@pytest.mark.parametrize("ending", ["exit", "kill"])
@pytest.mark.usually("kill")
def test_nothing_outlives_the_application(ending):
    script = """
        import sys, numpy as np, napari_ddm as ddm
        updates = ddm.iterate(np.eye(99), ddm.ROF(1), tile=50, backend="ray", tol=0, max_iter=10**9)
        print(next(updates).iterations, flush=True)
        sys.stdin.read()
    """
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(python_command(script), text=True, **pipes) as application:
        assert application.stdout.readline() == "16\n"
        started = ray_processes(application.pid)
        folder = Path(started[0].environ()["HOME"])
        if ending == "kill":
            application.kill()
        assert application.communicate()[1] == ""
    assert len(started) > 4
    assert eventually(lambda: not any(map(is_alive, started)) and not folder.exists())


@pytest.mark.exhaustive
def test_the_users_own_connection_is_used_and_left_open(ray_environment):
    script = """
        import tempfile, numpy as np, psutil, ray, napari_ddm as ddm
        folder = tempfile.TemporaryDirectory(prefix="ddm-")
        ray.init(address="local", num_cpus=2, include_dashboard=False, _temp_dir=folder.name)
        f = np.random.default_rng(0).random((60, 60))
        for _ in range(2):
            result = ddm.solve(f, ddm.ROF(), tile=25, backend="ray", workers=5)
            assert (result.image == ddm.solve(f, ddm.ROF()).image).all()
        assert ray.get(ray.remote(lambda: 7).remote()) == 7
        print(sum(child.name() == "gcs_server" for child in psutil.Process().children(True)))
        ray.shutdown()
    """
    assert run_python(script, env=ray_environment).stdout.split()[-1] == "1"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.each_value_once
def test_every_model_and_method_gives_what_threads_do(name, method):
    model = example(name, IMAGE.shape, automatic=True)
    options = {"tile": 40, "method": method, "max_iter": 48}
    threads, ray = (ddm.solve(IMAGE, model, backend=b, **options) for b in ("threads", "ray"))
    np.testing.assert_array_equal(ray.image, threads.image)
    assert (ray.gap, ray.model) == (threads.gap, threads.model)


@pytest.mark.parametrize("shape", [(50, 60), (12, 20, 22)])
@pytest.mark.parametrize(
    "method",
    [*SPECIALISTS, ddm.methods.Stitching(False, 1.2), ddm.methods.Schwarz(6, coarse=True)],
    ids=str,
)
@pytest.mark.each_value_once
def test_the_other_methods_give_what_threads_do(method, shape):
    model = SPECIALISTS[getattr(method, "name", method)]
    options = {"tile": shape[1] // 3 + 1, "method": method, "max_iter": 40, "workers": 3}
    threads, ray = (
        ddm.solve(blocks(shape), model, backend=b, **options) for b in ("threads", "ray")
    )
    np.testing.assert_array_equal(ray.image, threads.image)
    assert (ray.gap, ray.model) == (threads.gap, threads.model)
