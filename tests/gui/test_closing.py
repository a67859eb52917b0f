import threading

import numpy as np
import pytest
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QMessageBox, QWidget

from napari_ddm.gui.closing import ask_before_closing
from napari_ddm.gui.folder_widget import FolderWidget
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import STEPS, Step
from tests.helpers import blocks

pytestmark = pytest.mark.binding


def close(dock, answer="Keep running"):
    """Press the title bar's button, answer any question, and return whether there was one."""
    asked = []

    def reply():
        if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
            asked.append(box.text())
            next(each for each in box.buttons() if each.text() == answer).click()

    timer = QTimer()
    timer.timeout.connect(reply)
    timer.start(10)
    dock.title.close_button.click()
    timer.stop()
    return bool(asked)


def test_a_folders_run_goes_on_unless_its_closing_is_confirmed(viewer, press, wait, tmp_path):
    np.save(tmp_path / "a.npy", blocks((64, 64)))
    dock = viewer.window.add_dock_widget(widget := FolderWidget(viewer))
    endless = Step(STEPS["rof"], {"weight": 0.3, "tol": 1e-12, "max_iter": 10**9})
    widget.take(lambda: Recipe((endless,)), tmp_path / "a.npy")
    press(widget.run_button)
    thread = widget._background.monitor.thread
    assert close(dock, "Keep running")
    assert widget.parent() is dock
    assert widget.cancel_button.enabled
    assert thread in threading.enumerate()
    assert close(dock, "Stop and close")
    assert widget.parent() is None
    wait(lambda: not thread.is_alive())
    assert not (tmp_path / "results/a.tif").exists()


def test_only_the_button_of_a_busy_dock_asks_wherever_the_dock_has_moved(viewer):
    widget, busy = QWidget(), [True]
    ask_before_closing(widget, lambda: bool(busy))
    dock = viewer.window.add_dock_widget(widget)
    dock.setFloating(True)
    assert close(dock)
    viewer.window.remove_dock_widget(dock)  # a question would wait for ever
    assert widget.parent() is None
    dock = viewer.window.add_dock_widget(widget)
    assert close(dock)
    busy.clear()
    assert not close(dock)
    assert widget.parent() is None
