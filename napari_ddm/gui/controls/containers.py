"""Groups of controls, folding sections and wrapping text."""

from collections.abc import Callable, Mapping
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Slider, Widget
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QAbstractSlider, QComboBox, QMenu, QSizePolicy, QVBoxLayout, QWidget
from superqt import QCollapsible

_LABEL_WIDTH = 86  # pixels, the same in every group so that controls line up
_SPACING = 4  # pixels between controls
_FEWEST_LETTERS = 8  # that a drop-down list keeps room for


def group(*widgets: Widget, **options: Any) -> Container[Widget]:
    container = Container(widgets=list(widgets), **options)
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(_SPACING)
    align_labels(container)
    return container


def row(*widgets: Widget, **options: Any) -> Container[Widget]:
    return group(*widgets, layout="horizontal", labels=False, **options)


def align_labels(container: Container[Any]) -> None:
    for control in container:
        if isinstance(box := control.native, QComboBox):  # or its longest choice widens the dock
            box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(_FEWEST_LETTERS)
        if isinstance(control, Slider | ComboBox) and not box.findChild(_NoWheel):
            sliders = box.findChildren(QAbstractSlider) if isinstance(control, Slider) else []
            for each in (box, *sliders):
                each.installEventFilter(_NoWheel(box))
        if labelled := control._labeled_widget():
            labelled.label_width = _LABEL_WIDTH


class _NoWheel(QObject):
    """An event filter that leaves the wheel to the panel, so that scrolling changes no setting."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True


def stack(parent: QWidget, *parts: QWidget) -> QVBoxLayout:
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(_SPACING, _SPACING, _SPACING, _SPACING)
    layout.setSpacing(_SPACING)
    for part in parts:
        layout.addWidget(part)
    return layout


def set_visible(control: Widget, visible: bool) -> None:
    """Show or hide a control. One with no parent yet is not shown: it would open as a window."""
    if not visible or control.native.parent() is not None:
        control.visible = visible


def unfold(widget: Any) -> None:
    """Open every folding section or step that holds a widget."""
    while (widget := widget.parentWidget()) is not None:
        if hasattr(widget, "expand"):
            widget.expand(animate=False)


class Section(QCollapsible):
    """A folding section. Its arrow is text, since an icon would not follow the theme."""

    def __init__(self, title: str, tooltip: str, *contents: QWidget) -> None:
        super().__init__(title)
        self.setDuration(0)
        button = self.toggleButton()
        button.setIconSize(QSize(0, 0))  # superqt cannot be given an empty icon under PySide6
        button.setToolTip(tooltip)
        button.setStyleSheet("QPushButton {text-align: left; background: transparent}")
        button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        if layout := self.layout():
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(0)
        for each in contents:
            self.addWidget(each)
        self.toggled.connect(self._show_title)
        self.rename(title)

    def rename(self, title: str) -> None:
        self._title = title
        self._show_title()

    def _show_title(self) -> None:
        self.setText(f"{'▾' if self.isExpanded() else '▸'}  {self._title}")


class Text(Label):
    """A label that wraps, never widens the dock, and takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        label = self.native
        label.setWordWrap(True)
        label.setTextFormat(Qt.TextFormat.PlainText)  # messages quote what users typed
        label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
        policy.setHeightForWidth(True)
        label.setSizePolicy(policy)

    def show_text(self, text: str) -> None:
        self.value = text
        set_visible(self, bool(text))

    def show_error(self, error: Exception) -> None:
        self.show_text(f"Error: {error}")


class MenuButton(PushButton):
    """A button that opens a menu of actions, each given by its text."""

    def __init__(
        self, text: str, tooltip: str, actions: Mapping[str, Callable[[], object]]
    ) -> None:
        super().__init__(text=text, tooltip=tooltip)
        self.menu = QMenu(self.native)
        self.actions = add_actions(self.menu, actions)
        self.native.setMenu(self.menu)


def add_actions(menu: Any, actions: Mapping[str, Callable[[], object]]) -> dict[str, Any]:
    """Add calls to a menu, and return their Qt actions by their texts."""
    added = {text: menu.addAction(text) for text in actions}
    for text, action in added.items():
        action.triggered.connect(lambda _=False, call=actions[text]: call())
    return added
