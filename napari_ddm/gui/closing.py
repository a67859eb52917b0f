"""The question that a dock asks when it is closed during a run."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QDockWidget, QMessageBox, QWidget


def ask_before_closing(widget: QWidget, is_busy: Callable[[], bool]) -> None:
    """Have the close button of the widget's dock ask first, whenever `is_busy()`.

    The widget need not be in a dock yet. `remove_dock_widget` never asks.
    """
    _CloseGuard(widget, is_busy)


class _CloseGuard(QObject):
    """An event filter that takes over the close button of each dock that its widget is put in."""

    def __init__(self, widget: QWidget, is_busy: Callable[[], bool]) -> None:
        super().__init__(widget)
        self._is_busy = is_busy
        widget.installEventFilter(self)
        self._take_over(widget)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.ParentChange, QEvent.Type.Show):
            self._take_over(watched)
        return False

    def _take_over(self, widget: Any) -> None:
        while widget is not None and not isinstance(widget, QDockWidget):
            widget = widget.parentWidget()
        # napari makes a new title bar whenever a dock moves, and each one's button calls this.
        if widget is not None and hasattr(widget, "destroyOnClose"):
            widget.destroyOnClose = partial(_close, weakref.ref(widget), self._is_busy)


def _close(reference: Callable[[], Any], is_busy: Callable[[], bool]) -> None:
    dock = reference()
    if not is_busy() or _agrees_to_stop(dock):
        type(dock).destroyOnClose(dock)


def _agrees_to_stop(dock: QWidget) -> bool:
    box = QMessageBox(dock)
    box.setWindowTitle("Stop the run?")
    box.setText("This panel is still running. Closing it stops the run.")
    stop = box.addButton("Stop and close", QMessageBox.ButtonRole.DestructiveRole)
    box.setDefaultButton(box.addButton("Keep running", QMessageBox.ButtonRole.RejectRole))
    box.exec()
    box.deleteLater()
    return box.clickedButton() is stop
