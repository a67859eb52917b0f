import os

import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port
from tests.gui.conftest import field
from tests.helpers import Lazy, blocks, run_python

IMAGE = blocks((80, 90))


def start_long_run(viewer, widget, press, wait):
    viewer.add_image(blocks((700, 700)))
    field(widget, "weight").value, widget.form.tolerance.value = "30", "1e-9"
    press(widget.bar.run_button)
    wait(lambda: widget.runner.run and widget.runner.run.layer.visible)


@pytest.mark.parametrize("backend", ["threads", pytest.param("ray", marks=pytest.mark.cluster)])
@pytest.mark.binding
def test_run_at_the_defaults(viewer, widget, run, backend):
    source = viewer.add_image(IMAGE)
    widget.form.cluster.backend.value = backend
    status, expected = run(widget), ddm.solve(IMAGE, ddm.ROF())
    np.testing.assert_array_equal(viewer.layers[-1].data, expected.image)
    assert status.startswith("Done")
    assert f"{expected.model.weight:.3g}" in status
    assert f"{expected.gap:.1e}" in status
    assert (widget.status.bar.value, widget.form.layer.value) == (100, source)


@pytest.mark.binding
def test_every_control_reaches_the_solver(viewer, widget, run):
    image = blocks((2, 6, 30, 34))
    viewer.add_image(image, scale=(1, 3, 1, 1))
    assert [box.value for box in widget.form.image.axes.boxes] == list("CZYX")
    field(widget, "weight").value = "0.1, 2e-1"
    field(widget, "isotropic").value, field(widget, "beta").value = False, "0.01"
    widget.form.tolerance.value = "1e-4"
    model = ddm.ROF((0.1, 0.2), False, 0.01)
    for change, options in [
        (lambda: None, {"spacing": (3, 1, 1)}),
        (lambda: setattr(widget.form.use_scale, "value", False), {}),
        (lambda: setattr(widget.form.image.axes[1], "value", "T"), {"axes": "CTYX"}),
    ]:
        change()
        run(widget)
        expected = ddm.solve(image, model, tol=1e-4, **options)
        np.testing.assert_array_equal(viewer.layers[-1].data, expected.image)


@pytest.mark.binding
@pytest.mark.slow
def test_cancel_and_run_again(viewer, widget, press, wait, run):
    start_long_run(viewer, widget, press, wait)
    assert not widget.bar.run_button.enabled
    assert "of the exact result" in str(widget.status.report)
    press(widget.bar.cancel_button)
    wait(lambda: widget.bar.run_button.enabled)
    assert widget.status.text.value.startswith("Cancelled")
    assert viewer.layers[-1].name.endswith("(unfinished)")
    field(widget, "weight").value = widget.form.tolerance.value = ""
    assert run(widget).startswith("Done")


@pytest.mark.binding
def test_closing_the_dock_stops_the_run(viewer, widget, press, wait, finish):
    start_long_run(viewer, widget, press, wait)
    viewer.window.remove_dock_widget(widget)
    assert finish(widget.runner.run).layer.name.endswith("(unfinished)")


def test_a_failing_read_is_shown_and_the_controls_work_again(viewer, widget, run):
    image = Lazy(blocks((6, 30, 30)))
    viewer.add_image(image, axis_labels="tyx", visible=False)
    image.failing_read = len(image.reads) + 5
    assert "Error: the disk is gone" in run(widget)
    assert len(viewer.layers) == 1
    assert run(widget).startswith("Done")


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("-1", "must not be negative"),
        ("0,5,", "such as 12.5"),
        ("<b>x", "not '<b>x'"),
        ("1 2", "2 values"),
    ],
)
def test_a_bad_weight_is_explained(viewer, widget, run, typed, words):
    viewer.add_image(IMAGE)
    field(widget, "weight").value = typed
    assert words in run(widget)
    assert widget.status.text.native.textFormat() == Qt.TextFormat.PlainText
    assert len(viewer.layers) == 1


@pytest.mark.cluster
def test_other_mistakes_are_explained(viewer, widget, run):
    assert "Open an image" in run(widget)
    viewer.add_image(IMAGE)
    widget.form.cluster.backend.value = "address"
    assert not widget.form.cluster.address.native.isHidden()
    assert "Type the cluster's address" in run(widget)
    widget.form.cluster.address.value = f"ray://127.0.0.1:{free_port()}"
    assert "No Ray cluster answers" in run(widget)
    widget.form.image.axes[0].value = "X"
    assert "X more than once" in run(widget)
    assert len(viewer.layers) == 1


def test_selecting_a_layer_reads_nothing(viewer, widget):
    viewer.add_image(IMAGE)
    image = Lazy(blocks((5, 30, 30)))
    layer = viewer.add_image(image, name="lazy", visible=False)
    image.reads.clear()
    widget.form.layer.value = layer
    layer.name = "renamed"
    assert (len(widget.form.image.axes.boxes), widget.form.layer.current_choice, image.reads) == (
        3,
        "renamed",
        [],
    )


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_a_cold_start_leaves_the_window_alive_and_says_what_it_does(tmp_path):
    script = """
        import sys, napari
        from numba.core import event
        from qtpy.QtCore import QTimer
        from qtpy.QtTest import QTest
        viewer = napari.Viewer()
        viewer.open_sample("napari-ddm", "noisy_camera")
        with event.install_recorder("numba:compile") as compiled:
            _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Denoise (ROF)")
        assert not compiled.buffer and "ray" not in sys.modules
        timer = QTimer(interval=50, timeout=lambda: print(widget.status.text.value))
        timer.start()
        widget.form.cluster.backend.value = "ray"
        widget.bar.run_button.native.click()
        while not widget.bar.run_button.enabled:
            QTest.qWait(20)
        assert widget.runner.run.result.converged
        viewer.close()
    """
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path), "NAPARI_CONFIG": str(tmp_path / "settings.yaml")}
    said = run_python(script, env={**os.environ, **fresh}).stdout
    assert said.count("Starting Ray") > 5
    assert said.count("compiles") > 5
