import pytest
from qtpy.QtCore import Qt

from napari_ddm.gui import streaming, widgets


@pytest.fixture
def viewer(make_napari_viewer, qtbot):
    yield make_napari_viewer(show=True)
    for run in list(streaming._running):
        run.cancel()
    qtbot.waitUntil(lambda: not streaming._running, timeout=60_000)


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
def press(qtbot):
    return lambda button: qtbot.mouseClick(button.native, Qt.MouseButton.LeftButton)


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
        press(widget.run_button)
        wait(lambda: widget.run_button.enabled)
        return widget.status.text.value

    return run


def field(widget, name):
    return next(c for c in widget._fields.basic + widget._fields.advanced if c.name == name)
