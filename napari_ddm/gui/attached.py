"""A cluster's job in the viewer: a coarse layer while it runs, and its files in the end."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels, Layer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_client import JobClient
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.gui.display import replace_data
from napari_ddm.gui.layer_files import unlisted
from napari_ddm.gui.reader import LayerData, geometry, read
from napari_ddm.gui.viewers import guard_removals
from napari_ddm.io.notes import from_notes
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import located
from napari_ddm.io.writers.table import read_table
from napari_ddm.solver.result import labels_of
from napari_ddm.workflows.job_body import Preview, visible_results
from napari_ddm.workflows.report import SHORT


class News(NamedTuple):
    """What one poll of a job has found."""

    record: JobRecord
    preview: Preview | None  # if there is a new one
    layers: LayerData  # once it is done, if this computer sees its results

    @property
    def line(self) -> str:
        """The job's state, in one line of plain words."""
        record = self.record
        if record.status == "done":
            ending = "Done, but not fully settled." if record.exit_code == SHORT else "Done."
            where = f" On the cluster, see {record.folder or record.output}."
            return ending if self.layers else ending + where
        if record.has_ended:
            return f"Error: {record.error}" if record.error else "Cancelled."
        doing = record.activity.partition(";")[0] or f"{record.steps:,} iterations"
        stage = f", step {record.stage}" if record.stage else ""
        return f"On the cluster{stage}. {doing}…"


def news_of(backend: object, job: str, monitor: RunMonitor) -> Iterator[News]:
    """Poll a job, yielding its record, any new preview, and at the end its layers if readable."""
    shown = 0
    with contextlib.closing(JobClient(backend, monitor)) as client:
        for record in client.follow(job, watching=True):
            preview, layers = client.preview(job) if record.previews > shown else None, LayerData()
            shown = record.previews
            if record.status == "done":
                layers = [each for path in visible_results(record) for each in _layers_of(path)]
            yield News(record, preview, layers)


def _layers_of(path: str) -> LayerData:
    """The layers of one of a job's results. Labels have the table beside them as features."""
    layers = read(path)
    for _, settings, kind in layers:
        settings["name"] = f"{'Labels' if kind == 'labels' else 'Result'} · {settings['name']}"
        if notes := settings.get("metadata", {}).get("napari_ddm"):
            notes["source"] = notes["source"] | {"group": path}  # so its channels stay one image
    labels, file = [each[1] for each in layers if each[2] == "labels"], located(path)
    with contextlib.suppress(OSError, ValueError, KeyError):  # not every model makes a table
        table = read_table(file.with_name(f"{without_ending(file.name)}.csv")) if labels else {}
        for number, settings in enumerate(labels):
            is_own = table["channel"] == number if labels[1:] else slice(None)
            rows = {name: column[is_own] for name, column in table.items()}
            settings["features"] = {"index": rows["label"], **rows}
    return layers


class AttachedLayer:
    """The viewer's layer for one job on a cluster: its preview, until the output replaces it."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Layer | None = None
        guard_removals(viewer)

    @property
    def was_removed(self) -> bool:
        return self.layer is not None and self.layer not in self._viewer.layers

    def show(self, news: News) -> list[Layer]:
        """Update the job's preview, and return any layers of results that have been added."""
        record, preview, layers = news
        if preview and not self.was_removed:
            self._paint(record, preview)
        if layers and self.layer is not None and not self.was_removed:
            self._viewer.layers.remove(self.layer)
        return [self._viewer.add_layer(Layer.create(*each)) for each in layers]

    def _paint(self, record: JobRecord, preview: Preview) -> None:
        data = labels_of(preview.pixels) if preview.is_labels else np.array(preview.pixels)
        is_alike = isinstance(self.layer, Labels) == preview.is_labels
        if self.layer is not None and is_alike and self.layer.data.shape == data.shape:
            replace_data(self.layer, data)
            return
        if self.layer is not None:  # a batch has gone on to another file or step
            self._viewer.layers.remove(self.layer)
        place = geometry(from_notes(preview.image), data.ndim)
        place["scale"] = np.multiply(place["scale"], preview.strides)
        place["name"] = f"Preview · job {record.id}"
        place |= {} if preview.is_labels else {"rgb": False}
        kind = "labels" if preview.is_labels else "image"
        self.layer = Layer.create(data, place, kind)
        unlisted.add(self.layer)
        self._viewer.add_layer(self.layer)
