import gc
import time

import napari
import numpy as np
import pytest
from napari.qt import QtViewer
from qtpy.QtCore import QEvent, QSettings
from qtpy.QtWidgets import QApplication, QDockWidget, QFileDialog

from napari_ddm.gui import streaming, warm_up, widgets
from napari_ddm.solver.run import Run


@pytest.fixture(autouse=True)
def settings(tmp_path):
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(tmp_path))
    return tmp_path / "napari-ddm/napari-ddm.ini"


@pytest.fixture(autouse=True)
def _no_warm_up(monkeypatch):
    """It would compile in the background of whichever test comes next. It has a test of its own."""
    monkeypatch.setattr(warm_up, "_QUIET_MILLISECONDS", 10**9)


@pytest.fixture(scope="package")
def shared_viewer(qapp):
    """One for all these tests, since opening and closing it takes longer than most of them."""
    viewer = napari.Viewer(show_welcome_screen=False)
    yield viewer
    viewer.close()
    del viewer
    gc.collect()
    QtViewer._instances.clear()  # or napari's own fixture would take it for a leak


@pytest.fixture
def viewer(shared_viewer, qtbot):
    """The shared viewer, which each test leaves as it found it."""
    window = shared_viewer.window
    size, own_docks = window._qt_window.size(), set(window._qt_window.findChildren(QDockWidget))
    yield shared_viewer
    for run in list(streaming._running):
        run.cancel()
    qtbot.waitUntil(lambda: not streaming._running, timeout=60_000)
    for dock in set(window._qt_window.findChildren(QDockWidget)) - own_docks:
        widget = dock.widget()
        window.remove_dock_widget(dock)
        if widget is not None:
            widget.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    shared_viewer.layers.clear()
    shared_viewer.dims.reset()
    shared_viewer.dims.axis_labels = "-2", "-1"
    window._qt_window.resize(size)
    QApplication.clipboard().clear()


@pytest.fixture
def wait(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=120_000)


@pytest.fixture
def finish(wait):
    def finish(run):
        wait(lambda: run.done)
        return run

    return finish


@pytest.fixture
def press():
    return lambda button: button.native.click()


@pytest.fixture
def widget(dock):
    return dock("ROF")


@pytest.fixture
def dock(viewer):
    def dock(name):
        widget = getattr(widgets, f"{name}Widget")(viewer)
        viewer.window.add_dock_widget(widget)
        return widget

    return dock


@pytest.fixture
def run(press, wait):
    def run(widget):
        press(widget.bar.run_button)
        wait(lambda: widget.bar.run_button.enabled)
        return str(widget.status.report)

    return run


@pytest.fixture
def drawn(viewer, qtbot):
    """napari works out what is in view when it draws."""

    def drawn():
        qtbot.wait(30)
        viewer.window._qt_viewer.canvas.on_draw(None)

    return drawn


@pytest.fixture(autouse=True)
def _hopeless_runs_last(monkeypatch):
    """Or one that is to be cancelled might stall, and end, before the test gets to it."""
    take_round = Run.take_round

    def slowly(run):
        if 0 < run._request.tol < 1e-8:
            time.sleep(2 if run._request.model._is_filter else 0.2)  # a filter has only one round
        take_round(run)

    monkeypatch.setattr(Run, "take_round", slowly)


@pytest.fixture
def previewed(wait, drawn):
    def previewed(widget):
        widget.preview.box.value = True
        drawn()
        wait(lambda: widget.preview._seen == widget.preview._scene() and not widget.preview.busy)
        assert widget.status.text.value.startswith("Preview of"), widget.status.text.value
        return widget.preview.layers[-1]

    return previewed


@pytest.fixture
def copy(press, wait):
    def copy(widget, button):
        press(button)
        wait(lambda: widget.status.text.value.startswith(("Copied", "Error")))
        return QApplication.clipboard().text()

    return copy


def field(widget, name):
    return widget.form.fields.controls[name]


def pixels_under(layer, source):
    """The index of the source's pixels that a layer covers."""
    start = np.round(source.world_to_data(layer.data_to_world((0,) * layer.ndim))).astype(int)
    return tuple(slice(at, at + n) for at, n in zip(start, layer.data.shape, strict=False))


def ticks(form):
    return [row.tick for row in form.channels.rows]


def wavelengths(form):
    return [row.wavelength for row in form.channels.rows]


def only(form, layer):
    """Choose one channel of an image, and untick the others."""
    form.layer.value = layer
    for tick, each in zip(ticks(form), form.offered, strict=True):
        tick.value = each is layer


@pytest.fixture
def accept_dialogs(monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *given: (given[2], ""))
