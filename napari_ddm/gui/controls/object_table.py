"""The table of a run's objects, in which a click goes to the object."""

import re
import textwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_ddm.gui.layers import in_units
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.objects.measuring import Measurement

_HEIGHT, _ROW_HEIGHT, _HEADING_LETTERS = 220, 20, 11
_POWERS = {"area": "²", "volume": "³", "centre": "", "axis": ""}


def _rank(name: str) -> int:
    """The order of a column: what people came for goes first, and places and sources last."""
    if name in ("label", "frame", "channel", "area", "volume", "parent") or name.startswith(
        "count"
    ):
        return 0
    return 1 if name.startswith("mean_less") else 2 + name.startswith(("centre", "source"))


class _Rows(QAbstractTableModel):
    """Qt's model of an object table of any length. Only the cells in view become text."""

    def __init__(self, table: dict[str, NDArray[Any]]) -> None:
        super().__init__()
        self.table, self.order = table, np.arange(len(table["label"]))
        # A dock is narrow, so what is the same in every row is left out, and places come last.
        constant = {name for name in ("frame", "channel") if len(set(table[name])) < 2}
        names = (name for name in table if name not in {*constant, "unit"})
        self._names, self._sorting = sorted(names, key=_rank), (0, Qt.SortOrder.AscendingOrder)

    def take(self, table: dict[str, NDArray[Any]]) -> None:
        """Show a newer table of the same columns, sorted as before."""
        self.table = table
        self.sort(*self._sorting)

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return len(self._names)

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.table[self._names[index.column()]][self.order[index.row()]].item()
        if isinstance(value, str) or value != value:  # NaN is an empty cell
            return value if isinstance(value, str) else ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else f"{value:.0f}"

    def headerData(
        self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole
    ) -> str | None:
        if (role, orientation) != (Qt.ItemDataRole.DisplayRole, Qt.Orientation.Horizontal):
            return None
        name, unit = self._names[section], "".join(self.table["unit"][:1]).replace("pixel", "px")
        power = _POWERS.get(re.sub(r"^(ring|major|minor)_", "", name).partition("_")[0])
        text = name.replace("_", " ") + ("" if power is None else f" ({unit}{power})")
        return textwrap.fill(text, _HEADING_LETTERS, break_long_words=False)

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        self._sorting = column, order
        rising = np.argsort(self.table[self._names[column]], kind="stable")
        self.order = rising if order == Qt.SortOrder.AscendingOrder else rising[::-1]
        self.endResetModel()


class ObjectTable(QTableView):
    """A sortable view of a `LiveTable`, hidden until there is one."""

    def __init__(self, viewer: Any, *, is_stretched: bool = False) -> None:
        super().__init__()
        self._viewer, self._live, self._rows = viewer, list[LiveTable](), list[_Rows]()
        self.setToolTip("Click a row to go to its object, and a heading to sort.")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        if not is_stretched:
            self.setFixedHeight(_HEIGHT)
        if (header := self.verticalHeader()) is not None:
            header.hide()
            header.setMinimumSectionSize(_ROW_HEIGHT)
            header.setDefaultSectionSize(_ROW_HEIGHT)
        self.hide()

    def follow(self, live: LiveTable) -> None:
        if [live] == self._live:
            return
        self.let_go()
        self._live, self._rows = [live], [_Rows(live.table)]
        live.changed.connect(self._update)
        live.replaced.connect(self._follow_newer)
        self.setModel(self._rows[0])
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        self.show()

    def forget(self, layer: object) -> None:
        if self._live and self._live[0].layer is layer:
            self.let_go()

    def _follow_newer(self, event: Any) -> None:
        self.follow(event.table)

    def let_go(self) -> None:
        """Show no table."""
        for live in self._live:
            live.changed.disconnect(self._update)
            live.replaced.disconnect(self._follow_newer)
        self.setModel(None)
        self._live, self._rows = [], []
        self.hide()

    def _update(self) -> None:
        self.setEnabled(not self._live[0].error)
        self._rows[0].take(self._live[0].table)

    def currentChanged(self, current: Any, previous: Any) -> None:
        super().currentChanged(current, previous)
        if not (self._live and current.isValid() and (layer := self._live[0].layer) is not None):
            return
        [rows], dims = self._rows, self._viewer.dims
        row = {name: column[rows.order[current.row()]] for name, column in rows.table.items()}
        centre = layer.data_to_world(_pixel_centre(row, self._live[0].measurement))
        own = in_units(centre, layer.units, dims.units or ())
        point = [*dims.point[: dims.ndim - layer.ndim], *own]
        dims.point, layer.selected_label = point, int(row["label"])
        self._viewer.scene.camera.center = [point[axis] for axis in dims.displayed]


def _pixel_centre(row: dict[str, Any], measurement: Measurement) -> list[float]:
    """An object's centre, in its layer's pixels."""
    labels, space = (
        measurement.labels[row["channel"] - measurement.first_channel],
        measurement.space,
    )
    pairs = zip(space.letters.lower(), space.steps, strict=True)
    centre = (row[f"centre_{letter}"] / step for letter, step in pairs)
    return [next(centre) if at is None else at for at in labels.frames[row["frame"]].index]
