"""A step as the list shows it: a heading with its switch, state and buttons, over its controls."""

import html

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QPushButton, QSizePolicy, QWidget

from napari_ddm.gui.controls.containers import stack

_HEADING_HEIGHT = 21  # pixels
_STATE_COLOURS = {"stale": "#e0a020", "error": "#e0483e", "warning": "#e0a020"}


class StepCard(QWidget):
    """The frame around one step's controls, which it shows only while it is open."""

    opened = Signal()

    def __init__(self, body: QWidget) -> None:
        super().__init__()
        self.body, self._title = body, ""
        self.switch, self.state = QCheckBox(), QLabel()
        self.switch.setChecked(True)
        self.switch.setToolTip("Whether this step is run.")
        self.title = self._button("", "Show or hide this step's settings.")
        self.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.title.setStyleSheet("text-align: left; font-weight: bold; padding: 0 4px")
        self.up = self._button("↑", "Move this step up.")
        self.down = self._button("↓", "Move this step down.")
        self.remove = self._button("✕", "Remove this step. Its layers stay.")
        line = QHBoxLayout(heading := QWidget())
        line.setContentsMargins(0, 0, 0, 0)
        line.setSpacing(2)
        for each in (self.switch, self.title, self.state, self.up, self.down, self.remove):
            line.addWidget(each, int(each is self.title))
        layout = stack(self, heading, body)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        body.hide()
        self.title.clicked.connect(self._toggle)

    @property
    def is_open(self) -> bool:
        return not self.body.isHidden()

    def expand(self, animate: bool = False) -> None:
        """Open the card. It has the name of a folding section's method, for `unfold`."""
        if not self.is_open:
            self.body.show()
            self.rename(self._title)
            self.opened.emit()

    def collapse(self) -> None:
        self.body.hide()
        self.rename(self._title)

    def rename(self, title: str) -> None:
        self._title = title
        self.title.setToolTip(f"<p>{html.escape(title)}: show or hide its settings.</p>")
        self.title.setText(f"{'▾' if self.is_open else '▸'} {title}".replace("&", "&&"))

    def show_state(self, state: str) -> None:
        """Say in a word how the step stands: stale, running, done and so on."""
        self.state.setText(state)
        colour = _STATE_COLOURS.get(state)
        self.state.setStyleSheet(f"color: {colour}; font-weight: bold" if colour else "")

    def set_editable(self, is_editable: bool) -> None:
        for each in (self.switch, self.up, self.down, self.remove):
            each.setEnabled(is_editable)

    def _toggle(self) -> None:
        if self.is_open:
            self.collapse()
        else:
            self.expand()

    @staticmethod
    def _button(text: str, tooltip: str) -> QPushButton:
        button = QPushButton(text)
        button.setToolTip(tooltip)
        button.setFixedHeight(_HEADING_HEIGHT)
        if text:
            button.setFixedWidth(_HEADING_HEIGHT)
            button.setStyleSheet("padding: 0")
        return button
