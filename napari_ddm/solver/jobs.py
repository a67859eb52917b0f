"""The public functions `submit` and `attach`: runs that go on without their client."""

import contextlib
import math
import os
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.cluster.job_client import JobClient
from napari_ddm.backends.cluster.job_record import JobMonitor
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.image_notes import as_notes
from napari_ddm.io.opening import ImageFile, open_image
from napari_ddm.io.output import Output
from napari_ddm.io.remote import Location, full_name, located
from napari_ddm.io.sharing import Probe, writing_probe
from napari_ddm.io.stored_image import StoredImage, Subsampled
from napari_ddm.io.writers.table import read_table
from napari_ddm.models.base import Model
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.storage import blank_image
from napari_ddm.solver.state.writing import written_levels

_PREVIEW_PIXELS, _LEAST_PREVIEW_EDGE = 2**21, 512
_PAUSE_TO_COST = 12  # between previews


class Job:
    """A run on a cluster, from file to file. It goes on whatever becomes of this program.

    Attributes
    ----------
    id : str
        What `attach` takes.
    status : str
        ``"waiting"`` for workers, ``"running"``, ``"done"``, ``"failed"`` or ``"cancelled"``.

    See Also
    --------
    submit, attach
    """

    def __init__(self, client: JobClient, monitor: RunMonitor, job_id: str) -> None:
        self._client, self._monitor, self.id = client, monitor, job_id

    @property
    def status(self) -> str:
        return self._client.record(self.id).status

    def result(self) -> Result:
        """Wait for the end, and return what `solve` would, or raise what it would.

        The result's `image` reads the output, so for that this computer has to see the file.
        """
        for record in self._client.follow(self.id):
            for notice in record.notices:
                self._monitor.notify(notice)
        outcome = self._client.outcome(self.id)
        if not isinstance(outcome, Written):
            raise ValueError(f"The job {self.id} is a command's. Use: napari-ddm follow {self.id}")
        return outcome.restored(self.id)

    def cancel(self) -> None:
        """Stop it soon. Its checkpoint stays, so submitting it again resumes it."""
        self._client.cancel(self.id)

    def __repr__(self) -> str:
        return f"<job {self.id}>"


def submit(
    image: Any, model: Model, *, backend: str, out: str | os.PathLike[str], **options: Any
) -> Job:
    """Start a run from file to file on a cluster, and return once its options are checked.

    Parameters
    ----------
    image : opened image, str or path
        What `open_image` returned, if the cluster's head sees the same file and the folder of
        `out`. Or a path or address, which is opened there: this computer then need see neither.
    model : model
    backend : str
        The cluster's address, or ``"ray"`` for a connection that you have made.
    out : str or path
        The output, as for `solve`.
    **options
        The others of `solve`.

    Returns
    -------
    job
        With `id`, `status`, `result()` and `cancel()`.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> job = ddm.submit("/data/a.nd2", ddm.ROF(), backend=address, out="/data/clean.ome.zarr")
    >>> job.result().converged
    True

    See Also
    --------
    attach, solve
    """
    client = JobClient(backend, monitor := RunMonitor())
    options |= {"progress": False}
    with contextlib.ExitStack() as stack:
        probes: list[tuple[str, Probe]] = []
        if isinstance(image, str | os.PathLike):
            image, out = for_the_cluster(image), for_the_cluster(out)
            name = image
        else:
            request = make_request(image, model, out=out, **options)
            if not (file := request.source.file):
                raise TypeError("A job reads a file. Give its path, or what open_image returns.")
            assert request.output
            name, out = str(file.path), str(request.output.path)
            image = replace(own) if (own := request.source.opened) else file  # without dask's copy
            files = (each.file for each in request.sources if each.file)
            probes = [(str(each.path), probe) for each in files for probe in each.probes()]
            probes.append((out, stack.enter_context(writing_probe(request.output.path))))
        if probes and os.name == "nt":
            raise ValueError("On Windows, give the image by its path on the cluster.")
        work = _Solving(image, model, options | {"out": out}, probes)
        job_id = client.submit(f"{type(model).__name__} of {name}", out, work)
    if not client.record(job_id).is_checked:
        client.outcome(job_id)  # which raises its error
    return Job(client, monitor, job_id)


def attach(job_id: str, backend: str) -> Job:
    """The job that `submit` started, from any program on any computer.

    Parameters
    ----------
    job_id : str
        The job's `id`. ``napari-ddm jobs`` lists them.
    backend : str
        The cluster's address, or ``"ray"`` for a connection that you have made.

    Returns
    -------
    job

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> job = ddm.submit("/data/a.nd2", ddm.ROF(), backend=address, out="/data/other.ome.zarr")
    >>> ddm.attach(job.id, address).result().converged
    True

    See Also
    --------
    submit
    """
    if not isinstance(job_id, str):
        raise TypeError(f"job_id must be a job's id, not {job_id!r}.")
    client = JobClient(backend, monitor := RunMonitor())
    return Job(client, monitor, client.record(job_id.strip()).id)


class Preview(NamedTuple):
    """A job's image so far, at every so many pixels."""

    pixels: NDArray[Any]
    strides: tuple[int, ...]
    image: dict[str, Any]  # its metadata, as in the notes
    is_labels: bool


def solved_in_a_job(request: Request, monitor: JobMonitor) -> Result:
    """While a client watches, it gets previews."""
    canvas, next_preview = blank_image(request), 0.0
    monitor.record.is_checked, monitor.preview = True, _Previews(request, canvas)
    for notice in request.notices:
        monitor.notify(notice)
    with contextlib.closing(rounds(request, monitor, canvas)) as results:
        for result in results:
            monitor.note_round(result.iterations, result.gap)
            is_last = bool(result._notes and result._notes["finished"])
            if monitor.is_watched and (start := time.monotonic()) > next_preview and not is_last:
                result._fetch_now()
                next_preview = start + max(_PAUSE_TO_COST * (time.monotonic() - start), 1)
    monitor.preview = lambda: None
    return result


class _Previews:
    """A maker of previews, whenever the stored image has changed."""

    def __init__(self, request: Request, canvas: StoredImage) -> None:
        self._request, self._canvas, self._shown, self._next = request, canvas, 0, 0.0

    def __call__(self) -> Preview | None:
        if self._shown == self._canvas.changes or (start := time.monotonic()) < self._next:
            return None
        self._shown, request = self._canvas.changes, self._request
        strides = _preview_strides(request.axes.names, request.axes.shape)
        pixels = Subsampled(self._canvas, strides)[()]
        self._next = start + _PAUSE_TO_COST * (time.monotonic() - start)
        return Preview(
            pixels, strides, as_notes(request.metadata), request.model._result_kind.labels
        )


def _preview_strides(names: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Planes shrink to a screen's size first, and then there are fewer of them."""
    strides = np.ones(len(shape), int)
    in_plane, is_channel = np.isin(list(names), list("YX")), np.isin(list(names), list("CS"))
    while math.prod(lengths := np.ceil(shape / strides)) > _PREVIEW_PIXELS:
        others = lengths * ~(in_plane | is_channel)
        if lengths[in_plane].max(initial=0) > _LEAST_PREVIEW_EDGE or others.max() <= 1:
            strides[in_plane if in_plane.any() else ...] *= 2
        else:
            strides[others.argmax()] *= 2
    return tuple(strides.tolist())


class Written(NamedTuple):
    """A job's outcome: its result without the pixels, and the output that has them."""

    result: Result
    output: Output  # its path is text here, which any system can unpickle

    def restored(self, job: str) -> Result:
        result, output = self.result, replace(self.output, path=located(str(self.output.path)))
        result._fetch = partial(_read, output, job)
        if result.model._result_kind.numbered:
            with contextlib.suppress(OSError, ValueError):  # this computer may not see them
                result._labels, result._table = result.image, read_table(output.table_path)
        return result


def is_written_by(path: str | Location, job: str) -> bool:
    """This computer may have no file at that path, or another one."""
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


@dataclass(frozen=True)
class _Solving:
    """The work of a submitted job."""

    image: Any
    model: Model
    options: dict[str, Any]
    probes: list[tuple[str, Probe]]

    def __call__(self, monitor: JobMonitor) -> Written:
        for name, probe in () if monitor.record.is_checked else self.probes:
            if not probe():
                raise ValueError(
                    f"The cluster's head cannot reach {name!r} as this computer does. Use shared "
                    "storage, or give the image by its path on the cluster."
                )
        image = open_image(self.image) if isinstance(self.image, str) else self.image
        request = make_request(image, self.model, backend="ray", **self.options)
        link = request.link | {"job": monitor.record.id}
        result = solved_in_a_job(replace(request, link=link), monitor)
        result._fetch = result._image = result._labels = result._table = None
        assert request.output
        return Written(result, replace(request.output, path=str(request.output.path)))  # type: ignore[arg-type]


def for_the_cluster(name: str | os.PathLike[str]) -> str:
    """A relative path is taken from here. Windows would put a drive before one from the root."""
    return text if (text := os.fspath(name)).startswith("/") else full_name(text)
