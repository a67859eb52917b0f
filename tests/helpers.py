import contextlib
import os
import re
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from napari_ddm.api import run_request
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.readers.opening import open_image
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.run import Run
from napari_ddm.solver.stores.storage import blank_image

ROOT = Path(__file__).parents[1]


def blocks(shape, noise=0.1, seed=0):
    """A ramp and a bright box that touches two borders, with noise."""
    image = np.zeros(shape) + np.linspace(0, 0.3, shape[-1])
    image[tuple(slice(n // 3, None) for n in shape)] += 0.7
    return image + np.random.default_rng(seed).normal(0, noise, shape)


class Lazy:
    """The least that counts as an image. It records reads, and can be made to fail."""

    def __init__(self, array, failing_read=None):
        self._array, self.failing_read = array, failing_read
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.size = array.size
        self.reads = []

    def __getitem__(self, index):
        piece = self._array[index]
        self.reads.append(piece.size)
        if len(self.reads) == self.failing_read:
            raise OSError("the disk is gone")
        return piece


def python_command(script):
    return [sys.executable, "-c", textwrap.dedent(script)]


def run_python(script, **options):
    done = subprocess.run(
        python_command(script), capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def with_own_disk(folder):
    """The start of a command that sees an empty disk of 8 MB at `folder`."""
    mount = 'mount -t tmpfs -o size=8m none "$0" && exec "$@"'
    start = ["unshare", "-rm", "sh", "-c", mount, folder]
    if not shutil.which("unshare") or subprocess.run([*start, "true"]).returncode:
        pytest.skip("needs unshare, for a disk of its own")
    return start


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def opened_run(f, model, **options):
    """A run in float64 that never stops, and its subdomains by position."""
    request = make_request(f, model, tol=0, max_iter=10**9, dtype=float, **options)
    with contextlib.closing(request.backend(RunMonitor())) as backend:
        run = Run(request, backend, WorkFolder(None), blank_image(request))
        yield run, {key.tile: slot.state for key, slot in backend._slots.items()}


def told(image, model, **options):
    """A run's result, and its monitor with all that it found and warned of."""
    monitor = RunMonitor()
    monitor.on_warning = lambda _: None
    *_, result = run_request(make_request(image, model, **options), monitor)
    return result, monitor


def real_file(name):
    """The path of a public image that is not ours to ship. The manual says where it is from."""
    if not (path := Path(os.environ.get("NAPARI_DDM_IMAGES", ""), name)).exists():
        pytest.skip(f"needs {name} in the folder that NAPARI_DDM_IMAGES names")
    return path


def real_image(name):
    return open_image(real_file(name))


def rms(difference):
    """Unlike a standard deviation, it counts a bias."""
    return float(np.sqrt(np.mean(np.square(np.asarray(difference), dtype=float))))


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
