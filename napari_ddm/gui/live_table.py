"""A Labels layer's table of objects, which follows whatever is painted on the layer."""

import functools
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.events import EventEmitter
from qtpy.QtCore import QTimer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.layer_files import finest_data, notes_of
from napari_ddm.gui.layers import edition
from napari_ddm.objects.measure_request import run_measurement
from napari_ddm.objects.measuring import Measurement
from napari_ddm.objects.table import Table

_POLL_MILLISECONDS = 100

_tables: "weakref.WeakKeyDictionary[Layer, LiveTable]" = weakref.WeakKeyDictionary()


class LayerPixels:
    """An array of what a layer holds now. It does not keep the layer alive."""

    def __init__(self, layer: Labels) -> None:
        self._layer, self._last = weakref.ref(layer), finest_data(layer)
        self.shape, self.dtype = self._last.shape, self._last.dtype

    def __getitem__(self, index: Any) -> Any:
        if (layer := self._layer()) is not None:
            self._last = finest_data(layer)
        if self._last.shape != self.shape:
            raise ValueError("The labels have another shape now. Measure them again.")
        return self._last[index]


class LiveTable:
    """The table of a Labels layer. It lasts as long as the layer, and is its `features` too.

    It holds no Qt object, since any thread may be the one to free it with its layer.
    """

    _background: Background

    def __init__(
        self, layer: Labels, measurement: Measurement, table: Table, others: Sequence[Layer] = ()
    ) -> None:
        """Take over from any earlier table of the layer. `others` are its parents and children."""
        self.changed = EventEmitter(type_name="changed")
        self.replaced = EventEmitter(type_name="replaced")  # by a newer `table` of the same layer
        self.measurement, self.table, self.warnings = measurement, table, list[str]()
        self.error: Exception | None = None
        self._layers = [weakref.ref(each) for each in (layer, *others)]
        self._first, self._was_edited = _outline(table), bool(notes_of(layer).get("edited"))
        if earlier := _tables.get(layer):
            earlier._background.cancel()
        _tables[layer], self._lock = self, threading.Lock()
        self._seen, self._background = self._state(), Background(self._fail)
        _timer().start(_POLL_MILLISECONDS)
        self._show((table, []))
        if earlier:
            earlier.replaced(table=self)

    @staticmethod
    def of(data: Any) -> "LiveTable | None":
        """The table of the layer that holds this array. A writer gets no more than that."""
        return next((own for layer, own in _tables.items() if finest_data(layer) is data), None)

    @property
    def layer(self) -> Labels | None:
        return self._layers[0]()

    def up_to_date(self) -> Table:
        """The table of the labels as they are, even if a script has changed them in silence."""
        if (layer := self.layer) is not None and isinstance(finest_data(layer), np.ndarray):
            self._seen = None
        if self._seen != (state := self._state()) or self._background.monitor or self.error:
            self._background.cancel()
            self._seen, (monitor := RunMonitor()).on_warning = state, lambda _: None
            self._show(self._measure(monitor))
        return self.table

    def _state(self) -> object:
        """A change token. It has the layers' tools, so that measuring starts before a stroke."""
        layers = (each() for each in self._layers)
        return [each is not None and (edition(each), each.mode == "pan_zoom") for each in layers]

    def _poll(self) -> None:
        if not self._background.monitor and self._seen != (state := self._state()):
            self._seen = state
            self._background.submit(self._measure, self._show)

    def _measure(self, monitor: RunMonitor) -> tuple[Table, list[str]]:
        with self._lock:
            return run_measurement(self.measurement, monitor), monitor.warnings

    def _show(self, measured: tuple[Table, list[str]]) -> None:
        (self.table, self.warnings), self.error = measured, None
        if (layer := self.layer) is not None:
            layer.features = {"index": self.table["label"], **self.table}
            is_edited = self._was_edited or not np.array_equal(_outline(self.table), self._first)
            if is_edited or notes_of(layer).keys() & {"chain", "edited"}:
                layer.metadata["napari_ddm"] = notes_of(layer) | {"edited": is_edited}
        self.changed()

    def _fail(self, error: Exception) -> None:
        self.error = error
        if (layer := self.layer) is not None:
            layer.features = {}
        self.changed()


@functools.cache
def _timer() -> QTimer:
    """The one timer that has every layer's table look for changes."""
    timer = QTimer()
    timer.timeout.connect(_poll_all)
    return timer


def _poll_all() -> None:
    if not _tables:
        _timer().stop()
    for table in list(_tables.values()):
        table._poll()


def _outline(table: Table) -> Any:
    """The columns that tell whether labels have changed."""
    kinds = "label", "area", "volume", "centre"
    return np.array([column for name, column in table.items() if name.split("_")[0] in kinds])
