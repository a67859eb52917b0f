"""The table of a run's objects, in which a click goes to the object."""

import weakref
from typing import Any

import numpy as np
from napari.layers import Labels
from numpy.typing import NDArray
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_ddm.gui.layers import in_units
from napari_ddm.solver.request.options import Request

_HEIGHT = 190


class _Rows(QAbstractTableModel):
    """Qt's model of an object table of any length. Only the cells in view become text."""

    def __init__(self, table: dict[str, NDArray[Any]]) -> None:
        super().__init__()
        self.table, self.order = table, np.arange(len(table["label"]))
        # A dock is narrow, so what is the same in every row is left out, and places come last.
        constant = {name for name in ("frame", "channel") if len(set(table[name])) < 2}
        names = (name for name in table if name not in {*constant, "unit"})
        self._names = sorted(names, key=lambda name: name.startswith("centre"))

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return len(self._names)

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.table[self._names[index.column()]][self.order[index.row()]].item()
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else f"{value:.0f}"

    def headerData(
        self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole
    ) -> str | None:
        if (role, orientation) != (Qt.ItemDataRole.DisplayRole, Qt.Orientation.Horizontal):
            return None
        name, unit = self._names[section], "".join(self.table["unit"][:1]).replace("pixel", "px")
        power = {"area": "²", "volume": "³", "centre": ""}.get(name.partition("_")[0])
        return name.replace("_", " ") + ("" if power is None else f" ({unit}{power})")

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        rising = np.argsort(self.table[self._names[column]], kind="stable")
        self.order = rising if order == Qt.SortOrder.AscendingOrder else rising[::-1]
        self.endResetModel()


class ObjectTable(QTableView):
    """A sortable table of a run's objects, hidden until there is one."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._shown: tuple[weakref.ref[Labels], _Rows, NDArray[Any]] | None = None
        self.setToolTip("Click a row to go to its object, and a heading to sort.")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setFixedHeight(_HEIGHT)
        if (header := self.verticalHeader()) is not None:
            header.hide()
        self.hide()

    def show_objects(self, layer: Labels, table: dict[str, NDArray[Any]], request: Request) -> None:
        rows = _Rows(table)
        self._shown = weakref.ref(layer), rows, _pixel_centres(table, request)
        self.setModel(rows)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        self.show()

    def forget(self, layer: object) -> None:
        if self._shown and self._shown[0]() is layer:
            self.setModel(None)
            self._shown = None
            self.hide()

    def currentChanged(self, current: Any, previous: Any) -> None:
        super().currentChanged(current, previous)
        if not (self._shown and current.isValid() and (layer := self._shown[0]()) is not None):
            return
        _, rows, places = self._shown
        row, dims = rows.order[current.row()], self._viewer.dims
        own = in_units(layer.data_to_world(places[row]), layer.units, dims.units or ())
        point = [*dims.point[: dims.ndim - layer.ndim], *own]
        dims.point, layer.selected_label = point, int(rows.table["label"][row])
        self._viewer.scene.camera.center = [point[axis] for axis in dims.displayed]


def _pixel_centres(table: dict[str, NDArray[Any]], request: Request) -> NDArray[Any]:
    """The objects' centres, in the layer's pixels."""
    axes = request.axes
    places = np.zeros((len(table["label"]), len(axes.shape)))
    for channel in range(axes.channels):
        own = table["channel"] == channel + request.companions.before
        frames = [each.index for each in axes.solved_slices() if each.channel == channel]
        places[own] = np.nan_to_num(np.array(frames, float))[table["frame"][own]]
    steps = dict(zip(axes.named_space, request.spacing or (), strict=False))
    for axis in axes.space:
        places[:, axis] = table[f"centre_{axes.names[axis].lower()}"] / steps.get(axis, 1)
    return places
