"""A cluster's job in the viewer: a coarse layer while it runs, and its file in the end."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_client import JobClient
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.gui.display import replace_data
from napari_ddm.gui.reader import LayerData, geometry, read
from napari_ddm.io.notes import from_notes
from napari_ddm.solver.result import labels_of
from napari_ddm.workflows.job_body import Preview, is_written_by
from napari_ddm.workflows.report import SHORT

News = tuple[JobRecord, Preview | None, LayerData]


def news_of(backend: object, job: str, monitor: RunMonitor) -> Iterator[News]:
    """Poll a job, yielding its record, any new preview, and at the end its layers if readable."""
    shown = 0
    with contextlib.closing(JobClient(backend, monitor)) as client:
        for record in client.follow(job, watching=True):
            preview, layers = client.preview(job) if record.previews > shown else None, LayerData()
            shown = record.previews
            if record.status == "done" and is_written_by(record.output, job):
                layers = read(record.output)
            yield record, preview, layers


class AttachedLayer:
    """The viewer's layer for one job on a cluster: its preview, until the output replaces it."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Layer | None = None

    @property
    def was_removed(self) -> bool:
        return self.layer is not None and self.layer not in self._viewer.layers

    def show(self, news: News) -> str:
        """Update the job's layers, and return its status as a message."""
        record, preview, layers = news
        if preview and not self.was_removed:
            self._paint(record, preview)
        if layers and self.layer is not None and not self.was_removed:
            self._viewer.layers.remove(self.layer)
        for each in layers:
            self._viewer.add_layer(Layer.create(*each))
        if record.status != "done":
            return " ".join([f"{record.progress.rstrip('.').capitalize()}.", *record.notices])
        ending = "Written, but short of the tolerance." if record.exit_code == SHORT else "Done."
        where = [] if layers else [f"On the cluster, see {record.output}."]
        return " ".join([ending, *where, *record.notices])

    def _paint(self, record: JobRecord, preview: Preview) -> None:
        data = labels_of(preview.pixels) if preview.is_labels else np.array(preview.pixels)
        if self.layer is not None and self.layer.data.shape == data.shape:
            replace_data(self.layer, data)
            return
        if self.layer is not None:  # a batch has gone on to another file
            self._viewer.layers.remove(self.layer)
        place = geometry(from_notes(preview.image), data.ndim)
        place["scale"] = np.multiply(place["scale"], preview.strides)
        place["name"] = f"job {record.id} (preview)"
        place |= {} if preview.is_labels else {"rgb": False}
        kind = "labels" if preview.is_labels else "image"
        self.layer = self._viewer.add_layer(Layer.create(data, place, kind))
