"""The line that foretells a run. The times that it learns from are given, never measured."""

import os
import re
from dataclasses import replace

import numba
import numpy as np
import pytest
from qtpy.QtCore import QObject, Signal

import napari_ddm as ddm
from napari_ddm.gui import forecast, remembered
from napari_ddm.gui.forecast import NEEDS_A_PATH, ForecastLine
from napari_ddm.gui.forecast_kernels import main_kernel
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.sources import Sources
from napari_ddm.models.catalogue import MODELS
from napari_ddm.solver.request.options import make_request
from napari_ddm.tiling.boxes import Box
from tests.helpers import blocks, run_python

LARGE = 9000, 9000


class Dock(QObject):
    changed = Signal()
    steps = ()


@pytest.fixture
def step(viewer):
    def step(shape=LARGE, kind=ddm.ROF, psf_values=None, **options):
        data = np.broadcast_to(np.uint16(1), shape)
        layer = viewer.add_image(data, visible=False, contrast_limits=(0, 1))
        usual = {"axes": "ZYX"[-len(shape) :], "spacing": None, "backend": "threads", "workers": 1}
        options = usual | {"memory": "2GB"} | options
        return Settings(Sources(layer), kind, {}, options, Box.of_shape(shape), psf_values or {})

    return step


@pytest.fixture
def line(viewer):
    dock = Dock()
    line = ForecastLine(lambda: dock.steps, dock.changed)
    line.dock = dock
    viewer.window.add_dock_widget(line.text.native)
    return line


@pytest.fixture
def foretell(line, wait):
    def foretell(*steps):
        line.dock.steps = steps
        line.dock.changed.emit()
        wait(lambda: not (line._timer.isActive() or line.background.monitor))
        return line.text.value

    return foretell


@pytest.fixture
def correct(line, wait):
    def correct(settings, seconds):
        wait(lambda: not line._timer.isActive())
        line.correct(settings, seconds)
        wait(line._timer.isActive)

    return correct


@pytest.fixture
def warm(monkeypatch):
    """ROF is in the cache, and runs that are said to end now began after it got there."""
    ddm.solve(blocks((40, 40)).astype(np.float32), ddm.ROF(0.3))
    now = forecast.time.time
    monkeypatch.setattr(forecast, "time", type("Later", (), {"time": lambda: now() + 10**6}))


@pytest.fixture
def cold(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "kernels"))
    monkeypatch.setattr(forecast, "_compiled", set())


def seconds_in(text):
    number, unit = re.match(r"About (\d+) (s|min)", text).groups()
    return int(number) * {"s": 1, "min": 60}[unit]


@pytest.mark.usefixtures("cold")
def test_steps_add_up_and_a_kernel_is_compiled_once(step, foretell):
    one = foretell(large := step())
    assert re.fullmatch(r"About \d+ s \(3 to compile\), [\d.]+ GB", one)
    three = foretell(large, large, large)
    assert seconds_in(three) - 3 == pytest.approx(3 * (seconds_in(one) - 3), abs=2)
    assert three.split(", ")[1] == one.split(", ")[1]
    small = step((64, 64))
    assert "(6 to compile)" in foretell(small, replace(small, kind=ddm.HessianL2))
    assert foretell() == ""


@pytest.mark.usefixtures("warm")
def test_it_learns_for_each_kind_of_model_and_from_this_computer_only(
    step, foretell, correct, line
):
    large, other = step(), step(kind=ddm.Poisson, memory="9GB", out="unwritten.ome.zarr")
    assert "compile" not in foretell(large)
    before = foretell(other)
    correct(large, 40)
    assert seconds_in(foretell(large)) == 40
    correct(large, 10)
    assert seconds_in(foretell(large)) == 20
    correct(step((64, 64)), 0.1)
    line.correct(replace(large, options=large.options | {"backend": "ray"}), 900)
    assert seconds_in(foretell(large)) == 20
    assert foretell(other) == before
    for spoilt in ("junk", "nan", "-1"):
        remembered.remember({"forecast/ROF_2d": spoilt})
        assert 0 < seconds_in(foretell(large)) < 20


@pytest.mark.usefixtures("cold")
def test_a_run_that_compiled_leaves_the_pace_alone(step, correct):
    correct(step(), 500)
    assert not remembered.recalled("forecast/ROF_2d")


def test_the_fit_of_a_psf_counts_until_it_is_made(step, foretell, line):
    optics = {"psf": "widefield", "na": 1.4, "medium": 1.515, "emission": (520,)}
    stated = step((12, 64, 64), ddm.Deconvolution, optics, spacing=(0.3, 0.1, 0.1))
    fitted = replace(stated, psf_values=optics | {"fit_psf": True})
    assert seconds_in(foretell(fitted)) > seconds_in(foretell(stated)) + 1
    line.correct(replace(fitted, options=fitted.options | {"backend": "ray"}), 1)
    assert foretell(fitted) == foretell(stated)


@pytest.mark.binding
@pytest.mark.usefixtures("cold")
def test_every_form_of_it_is_one_line_in_a_narrow_dock(step, foretell, line, tmp_path):
    on_disk = step(memory="300MB", out=str(tmp_path / "a.ome.zarr"))
    texts = [foretell(each) for each in (step(), step((10**6,) * 2), on_disk)]
    assert texts[1] == NEEDS_A_PATH
    assert texts[2].endswith("from the disk")
    assert "works from the disk" in line.text.tooltip
    longest = "About 20 min (88 s to compile), 880 MB", "Here it would take 20 min, 880 MB"
    for text in (*texts, *longest):
        assert 0 < line.text.native.fontMetrics().horizontalAdvance(text) <= 284, text


@pytest.mark.usually("rof")
@pytest.mark.parametrize("shape", [(48, 48), (12, 32, 32)])
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_that_is_foretold_is_the_one_that_a_run_caches(name, shape):
    needed = {
        "deconvolution": {"psf": ddm.psf.gaussian((2,) * len(shape))},
        "inpainting": {"mask": blocks(shape) > 1},
    }
    image, model = blocks(shape).astype(np.float32) + 1, MODELS[name](**needed.get(name, {}))
    ddm.solve(image, model, max_iter=16)
    assert main_kernel(make_request(image, model)).was_cached()


@pytest.mark.exhaustive
def test_compiling_is_seen_and_timed_from_an_empty_cache(tmp_path):
    script = """
        import time, numpy as np, napari_ddm as ddm
        from napari_ddm.gui.forecast_kernels import main_kernel, seconds_compiling
        from napari_ddm.solver.request.options import make_request

        image, start = np.eye(40), time.time()
        kernel, other = (main_kernel(make_request(image, m())) for m in (ddm.ROF, ddm.HessianL2))
        assert not kernel.was_cached()
        ddm.solve(image, ddm.ROF(0.3))
        assert kernel.was_cached() and not (kernel.was_cached(start) or other.was_cached())
        assert 0 < seconds_compiling(start, end := time.time()) < end - start
        ddm.solve(image, ddm.ROF(0.3))
        assert seconds_compiling(end, time.time()) == 0
    """
    run_python(script, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
