"""A dock's status: two lines, any warnings, a progress bar, and a button for the details."""

import contextlib
from typing import Any

from magicgui.widgets import ProgressBar, PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QDialog,
    QFrame,
    QHBoxLayout,
    QPlainTextEdit,
    QScrollArea,
    QVBoxLayout,
)

from napari_ddm.gui.controls.containers import Text, group, set_visible, stack
from napari_ddm.gui.controls.reports import Reporter

_STATUS_LINES, _WARNING_LINES, _ERROR_LINES = 2, 4, 5
_PADDING = 10  # pixels: more than napari's style puts around a label, and less than a line
_WARNING_STYLE = "QLabel {background: #f5c542; color: black; padding: 0 3px}"
_ERROR_STYLE = "QLabel {background: #b3261e; color: white; padding: 0 3px}"


class Status(Reporter):
    """A reporter that shows its reports in `widget`, whose height is bounded whatever they say."""

    def __init__(self) -> None:
        super().__init__()
        # An animated bar would take a core if there is no GPU.
        self.bar = ProgressBar(max=100, tooltip="How far the run has come.")
        self.bar.native.setTextVisible(False)
        self.bar.native.setFixedHeight(6)
        self.text, self.warnings = Text(), Text()
        self.warnings.native.setStyleSheet(_WARNING_STYLE)
        self.details_button = PushButton(
            text="Details", visible=False, tooltip="All that was measured, assumed and chosen."
        )
        self._text_area = _BoundedArea(self.text, _STATUS_LINES)
        self._warning_area = _BoundedArea(self.warnings, _WARNING_LINES)
        self.widget = group(self.bar, labels=False)
        self._details: QPlainTextEdit | None = None
        self._lay_out()
        self.changed.connect(self._paint_if_there)
        self.details_button.changed.connect(self._open_details)

    def _lay_out(self) -> None:
        line, layout = QHBoxLayout(), self.widget.native.layout()
        line.addWidget(self._text_area, 1)
        line.addWidget(self.details_button.native, 0, Qt.AlignmentFlag.AlignBottom)
        assert isinstance(layout, QVBoxLayout)
        layout.insertLayout(0, line)
        layout.insertWidget(0, self._warning_area)

    def _paint_if_there(self) -> None:
        with contextlib.suppress(RuntimeError):  # Qt has deleted the controls, with their window
            self._paint()

    def _paint(self) -> None:
        report = self.report
        self.bar.value = report.percent
        set_visible(self.details_button, bool(report.details or report.warnings))
        self.text.native.setStyleSheet(_ERROR_STYLE if report.is_error else "")
        self._text_area.most_lines = _ERROR_LINES if report.is_error else _STATUS_LINES
        self._text_area.show_text(report.text)
        count = len(report.warnings)
        marks = ["⚠"] if count == 1 else [f"⚠ {n} of {count}:" for n in range(1, count + 1)]
        lines = (f"{mark} {text}" for mark, text in zip(marks, report.warnings, strict=True))
        self._warning_area.show_text("\n".join(lines))
        if self._details is not None and self._details.isVisible():
            self._fill_details(self._details)

    def _open_details(self) -> None:
        """Show everything in a window of its own, which pushes no control out of view."""
        if self._details is None:
            dialog, self._details = QDialog(self.widget.native), QPlainTextEdit()
            self._details.setReadOnly(True)
            dialog.setWindowTitle("Details")
            dialog.resize(520, 360)
            stack(dialog, self._details)
        self._fill_details(self._details)
        if window := self._details.window():
            window.show()
            window.raise_()

    def _fill_details(self, details: QPlainTextEdit) -> None:
        warnings = (f"⚠ {each}" for each in self.report.warnings)
        details.setPlainText("\n\n".join((self.report.text, *warnings, *self.report.details)))


class _BoundedArea(QScrollArea):
    """An area as high as its text, up to so many lines. A longer text scrolls."""

    def __init__(self, text: Text, most_lines: int) -> None:
        super().__init__()
        self._text, self.most_lines = text, most_lines
        text.native.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setWidget(text.native)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setFixedHeight(0)

    def show_text(self, text: str) -> None:
        self._text.show_text(text)
        self._fit()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        label = self._text.native
        label.ensurePolished()  # napari's style sheet sets the font
        needed = label.heightForWidth(self.width()) if self._text.value else 0
        lines = "\n".join("x" * self.most_lines)
        most = label.fontMetrics().size(0, lines).height() + _PADDING
        policies = Qt.ScrollBarPolicy
        self.setVerticalScrollBarPolicy(
            policies.ScrollBarAlwaysOn if needed > most else policies.ScrollBarAlwaysOff
        )
        self.setFixedHeight(min(needed, most))
