"""The convergence plot. It is painted by Qt, as a plotting library would take a second to load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_ddm.solver.result import Record

_CURVE, _MOST_POINTS = QColor("#2a9df4"), 400
_LEFT, _LINE = 46, 16  # room for text


class ConvergencePlot(QWidget):
    """A plot of duality gap by iteration; with a PSF, which has none, of energy drop by round."""

    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(116)
        self.setToolTip("How far the run is from its end. It stops near the dashed line.")
        self.points: list[tuple[int, float]] = []
        self._title, self._tol = "", 1.0

    def show_history(self, history: Sequence[Record], tol: float) -> None:
        self._title, self._tol = "Gap", tol
        values = [record.gap for record in history]
        if None in values:
            energies = np.array([record.energy for record in history])
            falls = np.abs(np.diff(energies)) / np.maximum(np.abs(energies[1:]), 1e-300)
            self._title, values = "Change of the energy in a round", [None, *falls.tolist()]
        points = [(r.iterations, value) for r, value in zip(history, values, strict=True) if value]
        self.points = points[::-1][:: len(points) // _MOST_POINTS + 1][::-1]
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter, ink = QPainter(self), self.palette().windowText().color()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(ink)
        if self.points:
            self._draw(painter, ink)
        else:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "No run to plot yet")
        painter.end()

    def _draw(self, painter: QPainter, ink: QColor) -> None:
        area = QRectF(_LEFT, _LINE + 4, self.width() - _LEFT - 6, self.height() - 2 * _LINE - 6)
        steps, decades = np.array(self.points)[:, 0], np.log10(np.array(self.points)[:, 1])
        goal = np.log10(self._tol)
        low, high = np.floor(min(decades.min(), goal) - 0.05), np.ceil(max(decades.max(), goal))

        def at(step: float, decade: float) -> QPointF:
            up = (decade - low) / (high - low) * area.height()
            return QPointF(area.left() + step / steps[-1] * area.width(), area.bottom() - up)

        right = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        painter.drawText(QPointF(area.left(), _LINE - 3), self._title)
        last = QRectF(0, area.bottom() + 2, area.right(), _LINE)
        painter.drawText(last, right, f"{steps[-1]:.0f} steps")
        for decade in (low, high):
            place = QRectF(0, at(0, decade).y() - _LINE / 2, _LEFT - 4, _LINE)
            label = f"{10**decade:.0e}".replace("e-0", "e-").replace("e+00", "")
            painter.drawText(place, right, label)
        painter.drawPolyline(QPolygonF([area.topLeft(), area.bottomLeft(), area.bottomRight()]))
        painter.setPen(QPen(ink, 1, Qt.PenStyle.DashLine))
        painter.drawLine(at(0, goal), at(steps[-1], goal))
        painter.setPen(QPen(_CURVE, 2))
        painter.drawPolyline(QPolygonF(list(map(at, steps, decades))))
        painter.drawEllipse(at(steps[-1], decades[-1]), 2, 2)
