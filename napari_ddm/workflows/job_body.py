"""The code of every cluster job: it runs a batch on the head, and makes previews for clients."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.api import run_request
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_record import JobMonitor, JobRecord
from napari_ddm.io.notes import as_notes
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location, located
from napari_ddm.io.remote.sharing import Probe
from napari_ddm.io.work_folder.stored_image import StoredImage, Subsampled
from napari_ddm.io.writers.output import Output
from napari_ddm.io.writers.table import read_table
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.stores.storage import blank_image
from napari_ddm.solver.stores.writing import written_levels
from napari_ddm.workflows.batch import Batch
from napari_ddm.workflows.image_result import result_files
from napari_ddm.workflows.provenance import history_of
from napari_ddm.workflows.report import Console, Reporter
from napari_ddm.workflows.rows import FileRow
from napari_ddm.workflows.step import Placement

_PREVIEW_PIXELS, _LEAST_PREVIEW_EDGE = 2**21, 512
_PAUSE_TO_COST = 12  # between previews


@dataclass(frozen=True)
class JobBody:
    """The callable that a cluster's head runs for a job: it makes the batch, and runs it."""

    make_batch: Callable[[], Batch]  # called on the head, as the client may see none of the files
    placement: Placement
    probes: Sequence[tuple[str, Probe]] = ()  # by file: whether the head sees what the client does

    def __call__(self, monitor: JobMonitor) -> "JobOutcome | None":
        """Run the batch, and return its result if it has just one. The first error is raised."""
        for name, probe in () if monitor.record.is_checked else self.probes:
            if not probe():
                raise ValueError(
                    f"The cluster's head cannot reach {name!r} as this computer does. Use shared "
                    "storage, or give the image by its path on the cluster."
                )
        reporter = _JobReporter(batch := self.make_batch(), monitor)
        monitor.record.exit_code = reporter.run(self.placement._replace(backend="ray"), monitor)
        for row in reporter.rows:
            if row.error:
                raise row.error
        if batch.is_recipe:
            monitor.record.results = _results_of(batch, reporter.rows)
            monitor.record.folder = str(batch.output)
        return reporter.outcome if len(reporter.rows) == 1 and not batch.is_recipe else None


def _results_of(batch: Batch, rows: Sequence[FileRow]) -> dict[str, str]:
    """The images and labels that a recipe has left for its only image, each with its key."""
    own = [row.target for row in rows if row.state in ("done", "skipped") and row.target]
    files = result_files(batch.recipe.steps, own[0]) if len(own) == 1 else []
    return {str(file.location): _key_of(file.location) for file in files if file.role == "image"}


def _key_of(path: Location) -> str:
    """The digest of all that a recipe's result was made from, or "" if the file has none."""
    return str((history_of(path) or [{}])[-1].get("key", ""))


def visible_results(record: JobRecord) -> list[str]:
    """The images and labels of a finished job, if this computer sees those very files."""
    if not record.folder:
        return [record.output] if is_written_by(record.output, record.id) else []
    with contextlib.suppress(ValueError, OSError):
        if all(key and _key_of(located(path)) == key for path, key in record.results.items()):
            return list(record.results)
    return []


class _JobReporter(Reporter):
    """A reporter that writes to a job's record, and makes previews while a client watches."""

    def __init__(self, batch: Batch, monitor: JobMonitor) -> None:
        super().__init__(batch, Console(monitor.record.lines.append))
        self._job, self._record = monitor, monitor.record
        self.rows: list[FileRow] = []
        self.outcome: JobOutcome | None = None  # of the latest step

    def on_opened(self, rows: list[FileRow]) -> None:
        self.rows = rows
        self._record.is_checked |= len(rows) > 1  # a single image waits for its request

    def has_written(self, target: Location) -> bool:
        if not (self._record.starts > 1 and is_written_by(target, self._record.id)):
            return False
        self.outcome = kept if isinstance(kept := self._job.kept(), JobOutcome) else None
        return True

    def solve(self, row: FileRow, request: Request, monitor: RunMonitor) -> Result:
        self._report_messages(row)
        assert request.output
        output, job, canvas, next_preview = request.output, self._job, blank_image(request), 0.0
        assert row.target
        path = row.target.with_name(output.path.name) if self._batch.is_recipe else output.path
        self._record.is_checked, self._record.output = True, str(path)
        self._record.stage = row.detail if self._batch.is_recipe else ""
        job.preview = _Previews(request, canvas)
        # If the job is lost once the file is there, its next start has nothing left but to say so.
        monitor.on_solved = lambda result: job.keep(JobOutcome.of(result, output))
        request = replace(request, link=request.link | {"job": self._record.id})
        with contextlib.closing(run_request(request, monitor, canvas)) as results:
            for result in results:
                job.note_round(result.iterations, result.gap)
                is_last = bool(result._notes and result._notes["finished"])
                if job.is_watched and (start := time.monotonic()) > next_preview and not is_last:
                    result._fetch_now()
                    next_preview = start + max(_PAUSE_TO_COST * (time.monotonic() - start), 1)
        job.preview = lambda: None
        self.outcome = JobOutcome.of(result, output)
        return result


class Preview(NamedTuple):
    """A subsampled preview of a running job's current image."""

    pixels: NDArray[Any]
    strides: tuple[int, ...]
    image: dict[str, Any]  # its metadata, as in the notes
    is_labels: bool


class _Previews:
    """A callable that gives a job's preview, or None until its stored image has changed."""

    def __init__(self, request: Request, canvas: StoredImage) -> None:
        self._request, self._canvas, self._shown, self._next = request, canvas, 0, 0.0

    def __call__(self) -> Preview | None:
        if self._shown == self._canvas.changes or (start := time.monotonic()) < self._next:
            return None
        self._shown, request = self._canvas.changes, self._request
        strides = _preview_strides(request.axes.names, request.axes.shape)
        pixels = Subsampled(self._canvas, strides)[()]
        self._next = start + _PAUSE_TO_COST * (time.monotonic() - start)
        is_labels = request.model._result_kind.labels
        return Preview(pixels, strides, as_notes(request.metadata), is_labels)


def _preview_strides(names: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A preview's stride along each axis: planes shrink to screen size first, then are skipped."""
    strides = np.ones(len(shape), int)
    in_plane, is_channel = np.isin(list(names), list("YX")), np.isin(list(names), list("CS"))
    while math.prod(lengths := np.ceil(shape / strides)) > _PREVIEW_PIXELS:
        others = lengths * ~(in_plane | is_channel)
        if lengths[in_plane].max(initial=0) > _LEAST_PREVIEW_EDGE or others.max() <= 1:
            strides[in_plane if in_plane.any() else ...] *= 2
        else:
            strides[others.argmax()] *= 2
    return tuple(strides.tolist())


class JobOutcome(NamedTuple):
    """A job's outcome: its result without the pixels, and the output that has them."""

    result: Result
    output: Output  # its path is text here, which any system can unpickle

    @classmethod
    def of(cls, result: Result, output: Output) -> "JobOutcome":
        bare = Result.__new__(Result)  # copying it would fetch its image
        vars(bare).update(vars(result), _fetch=None, _image=None, _labels=None, _table=None)
        return cls(bare, replace(output, path=str(output.path)))  # type: ignore[arg-type]

    def restored(self, job: str) -> Result:
        """The result on the client, which reads its pixels and its table from the output."""
        result, output = self.result, replace(self.output, path=located(str(self.output.path)))
        result._fetch = partial(_read, output, job)
        if result.model._result_kind.numbered:
            with contextlib.suppress(OSError, ValueError):  # this computer may not see them
                result._labels, result._table = result.image, read_table(output.table_path)
        return result


def is_written_by(path: str | Location, job: str) -> bool:
    """Whether the file at a path, as this computer sees it, is the output of this job."""
    with contextlib.suppress(ValueError, OSError, LookupError):
        return bool(path) and ImageFile(path).open()._notes["chain"][-1]["job"] == job
    return False


def _read(output: Output, job: str) -> Any:
    if not is_written_by(output.path, job):
        raise FileNotFoundError(
            f"The job wrote {str(output.path)!r} on the cluster. This computer does not see that "
            "file, or it has been replaced."
        )
    return written_levels(output)[0]
