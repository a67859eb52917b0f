"""In a real viewer: how soon a widget opens and previews, and what streaming costs.

Run `python -m benchmarks.viewer`, which needs a display, or add `--small` for a quick look.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtTest import QTest

import napari_ddm as ddm
from benchmarks.common import noisy_image, seconds, spread
from benchmarks.tables import print_table, size

Row = tuple[str, str]


def wait(condition: Callable[[], object], interval: int = 2) -> float:
    """Run the event loop until then. Returns its longest stall."""
    loop, ticks = QEventLoop(), [time.perf_counter()]

    def tick() -> None:
        ticks.append(time.perf_counter())
        if condition():
            loop.quit()

    timer = QTimer(interval=interval, timeout=tick)
    timer.start()
    loop.exec()
    timer.stop()
    return max(np.diff(ticks))


def draw(viewer: napari.Viewer) -> None:
    viewer.window._qt_viewer.canvas.native.repaint()


def first_result() -> Iterator[Row]:
    """Each in a new process, which is timed whole."""
    opening = "import napari; napari.Viewer().close()"
    solving = "import numpy, napari_ddm as d; d.solve(numpy.random.rand(512, 512), d.ROF())"
    with tempfile.TemporaryDirectory() as cache:

        def run(script: str, **environment: str) -> float:
            command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
            return seconds(lambda: subprocess.run(command, env=environment, check=True))

        first, second = (run(solving, NUMBA_CACHE_DIR=cache) for _ in range(2))
        viewer = run(opening)
    name = "A first ROF result with an empty compile cache, in the time to open a viewer"
    yield name, f"{first / viewer:.1f}; at the next launch {second / viewer:.1f}"


def preview(viewer: napari.Viewer, widget, edge: int) -> Iterator[Row]:
    source = viewer.add_image(noisy_image((4 * edge,) * 2), contrast_limits=(0, 1))
    QTest.qWait(300)
    width, height = (
        getattr(viewer.window._qt_viewer.canvas.native, n)() for n in ("width", "height")
    )
    viewer.scene.camera.zoom = np.sqrt(width * height) / edge
    QTest.qWait(300)
    widget.preview.box.value = True
    wait(lambda: not widget.preview.busy)
    [layer], shown, slider = widget.preview.layers, [], widget.form.fields.weight.slider
    layer.events.set_data.connect(lambda: shown.append(time.perf_counter()))
    view = source.data[tuple(map(slice, source.corner_pixels[0], source.corner_pixels[1] + 1))]
    given, plain, drawing = [], [], []
    for place in (1, 0) * 6:
        QTest.qWait(600)
        shown.clear()
        start = time.perf_counter()
        slider.value = place
        wait(lambda: shown)
        QTest.qWait(600)
        model = ddm.ROF(float(widget.form.fields.weight.text.native.placeholderText()))
        plain.append(seconds(lambda model=model: ddm.solve(view, model)))
        given.append((shown[0] - start) / plain[-1])
        drawing.append(seconds(lambda: draw(viewer)))
    name = f"From the slider to a preview of {size(layer.data.shape)}, in plain solves of that view"
    frame = statistics.median(drawing) / statistics.median(plain)
    yield name, f"{spread(given)}; drawing any frame adds {frame:.1f}"
    widget.preview.box.value = False
    viewer.layers.clear()


def streaming(viewer: napari.Viewer, image: np.ndarray, model: ddm.ROF, **options) -> Iterator[Row]:
    source = viewer.add_image(image, contrast_limits=(0, 1))
    QTest.qWait(500)
    stalls, added = [], []
    for _ in range(3):
        refresh = seconds(lambda: (source.refresh(), draw(viewer)))
        start = time.perf_counter()
        solved = ddm.solve(image, model, **options).image
        adding = seconds(
            lambda u=solved: (viewer.add_image(u, contrast_limits=(0, 1)), draw(viewer))
        )
        plain = time.perf_counter() - start
        del viewer.layers[1]
        QTest.qWait(500)
        start = time.perf_counter()
        run = ddm.stream(source, model, **options)
        calling, during = time.perf_counter() - start, wait(lambda run=run: run._done, 20)
        stalls.append(max(calling, during, seconds(lambda: draw(viewer))) / refresh)
        added.append((time.perf_counter() - start) / plain)
        del viewer.layers[1]
        QTest.qWait(500)
    name = f"Streaming {run.result.iterations} steps at {size(image.shape)}"
    yield f"{name}, against solving and then adding the layer", spread(added)
    by_hand = f"adding such a layer by hand takes {adding / refresh:.1f}"
    yield "Its longest stall, in plain refreshes of that layer", f"{spread(stalls)}; {by_hand}"
    viewer.layers.clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    edge = 64 if parser.parse_args().small else 1024
    viewer = napari.Viewer()
    viewer.window.resize(1500, 900)
    start = time.perf_counter()
    _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Denoise (ROF)")
    rows = [("Opening a widget", f"{time.perf_counter() - start:.1f} s")]
    if edge > 64:
        rows += [*first_result(), *preview(viewer, widget, edge)]
    image = noisy_image((8 * edge,) * 2)
    for options in ({}, {"tol": 1e-5})[: 1 + (edge > 64)]:
        rows += streaming(viewer, image, ddm.ROF(0.1), **options)
    viewer.close()
    print_table(None, ["", "Time"], rows)
