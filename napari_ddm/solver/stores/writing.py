"""Writing a run's finished image, or any array, to the file that `out` names."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot, check_abandoned
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.notes import as_notes, heading
from napari_ddm.io.opened import SOLVING_EDGE, as_dask
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.writers.output import TYPES, Output, storable
from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.stores.storage import Storage

if TYPE_CHECKING:
    from napari_ddm.io.writers.pyramid import Pixels


class Writers(NamedTuple):
    """The workers that write an output's blocks."""

    # It runs the jobs, and hands on what each returns.
    share: Callable[[Iterable[Callable[[], int]], Callable[[int], None]], None]
    memory: int  # of each


def notes_on(request: Request, result: Result, *, finished: bool) -> dict[str, Any]:
    """The provenance record that outputs and layers keep of the run that made them."""
    name, used = type(result.model).__name__, result.model._summary()
    link = {"model": name, **request.link, "used": used}
    if finished and request.tol > 0 and not result.converged:
        link["short"] = True
    return {
        **heading(),
        "model": name,
        "parameters": used,
        "chain": [*request.chain, link | ({"time_step": t} if (t := request.time_step) else {})],
        "options": {
            "axes": request.axes.names,
            "spacing": request.spacing,
            **({"time_step": request.time_step} if request.time_step else {}),
            "method": repr(request.method),
            "tol": request.tol,
            "max_iter": request.max_iter,
            "dtype": request.dtype.name,
        },
        "image": as_notes(request.metadata),
        "labels": result.model._result_kind.labels,
        **({} if result._table is None else {"objects": len(result._table["label"])}),
        "finished": finished,
        **{
            name: getattr(result, name)
            for name in ("converged", "iterations", "energy", "gap", "error_bound")
        },
    }


def write_result(
    output: Output, storage: Storage, image: "Pixels", notes: dict[str, Any], table: Any
) -> None:
    def share(jobs: Iterable[Callable[[], int]], done: Callable[[int], None]) -> None:
        tasks = ((None, partial(_call, job)) for job in jobs)
        storage.share(tasks, lambda _, clipped: done(clipped))

    backend, budget = storage.backend, storage.request.memory
    here, there = usable_memory(budget) // usable_cores(), backend.memory(budget) // backend.workers
    writers = Writers(share, there if storage.shared else here)
    write_output(output, storage.folder, image, writers, notes, backend.monitor, table)


def write_output(
    output: Output,
    folder: WorkFolder,
    image: "Pixels",
    writers: Writers,
    notes: dict[str, Any],
    monitor: RunMonitor,
    table: Any = None,
) -> None:
    from napari_ddm.io.writers.hyperstack import write_hyperstack
    from napari_ddm.io.writers.ome_tiff import write_ome_tiff
    from napari_ddm.io.writers.pyramid import Pyramid
    from napari_ddm.io.writers.table import write_table

    draft = folder.scratch / "result.ome.zarr"
    # S3 cannot rename, so there the pyramid is written in its place.
    place = output.path if isinstance(output.path, Url) else draft
    pyramid = Pyramid(place, output, writers.memory)
    pyramid.create()
    first, clipped = list(pyramid.first_blocks()), list[int]()
    coarser = {n: list(pyramid.blocks(n)) for n in range(2, len(output.stored_levels()))}
    total = len(first) + sum(map(len, coarser.values()))

    def count(pixels: int) -> None:
        clipped.append(pixels)
        monitor.set_activity("Writing the result", len(clipped) / total)

    finest = (
        partial(pyramid.write_finest, block, image.near(output.image_spans(block)), check_abandoned)
        for block in first
    )
    writers.share(finest, count)
    for level, blocks in coarser.items():
        writers.share((partial(pyramid.write_coarser, block, level) for block in blocks), count)
    notes = notes | {"image": output.described(), "labels": output.is_labels}
    notes |= {"clipped": sum(clipped), "inverted": output.inverts}
    if output.is_tiff:
        draft = folder.scratch / "result.ome.tif"
        write = write_hyperstack if output.format == "imagej" else write_ome_tiff
        write(draft, pyramid, notes, monitor.check)
    if table is not None:
        write_table(csv := folder.scratch / "table.csv", table)
        if isinstance(beside := output.table_path, Url):
            beside.write_bytes(csv.read_bytes())
        else:
            folder.publish_beside(csv, beside)
    if not output.is_tiff:
        pyramid.describe(notes)
    if isinstance(output.path, Url):
        folder.discard_work()
    else:
        folder.publish(draft, overwrite=output.overwrite)
    if notes["clipped"]:
        monitor.warn(f"{notes['clipped']} pixel(s) were clipped to the range of {output.dtype}.")


def written_levels(output: Output, edge: int = SOLVING_EDGE) -> list[Any]:
    """The output's pyramid as dask arrays, with the image's axes."""
    written, names = ImageFile(output.path).open(), output.metadata.axes or ""
    axes, levels = written.axes or "", list(written._levels)
    for factors in output.levels()[len(levels) :]:  # those that the format has no room for
        strides = dict(zip(output.axes, factors, strict=True))
        levels.append(indexed(levels[0], tuple(slice(0, None, strides.get(k)) for k in axes)))
    # The file may have dropped or added axes of length 1.
    index = tuple(slice(None) if name in names else 0 for name in axes)
    kept = [name for name in axes if name in names]
    order = tuple(kept.index(name) for name in names if name in kept)
    added = tuple(slice(None) if name in kept else None for name in names)
    return [as_dask(indexed(level, index, order), edge)[added] for level in levels]


def _call(job: Callable[[], int], slot: WorkerSlot) -> int:
    return job()


def write_source(output: Output, source: Source, notes: dict[str, Any], table: Any = None) -> None:
    """Write an array that no run is working on to an output, with any table beside it."""
    output.check_path(source.paths())
    monitor = RunMonitor()
    for warning in output.warnings:
        monitor.warn(warning)
    with contextlib.closing(WorkFolder(output.work_path)) as folder:
        folder.open()
        if folder.read_checkpoint() and not output.overwrite:
            raise ValueError(
                f"{str(output.path)!r} is the output of an unfinished run. Choose another path, or "
                "allow overwrite to discard that."
            )
        writers = Writers(_run_in_turn, usable_memory(None))
        write_output(output, folder, _SourcePixels(source), writers, notes, monitor, table)


def stored_type(source: Source, dtype: Any, *, is_labels: bool) -> np.dtype[Any]:
    """The type to store an array as: `dtype`, or else the smallest in files that holds it all."""
    if dtype is not None:
        with contextlib.suppress(TypeError):
            if np.dtype(dtype).name in TYPES:
                return storable(np.dtype(dtype))
        raise ValueError(f"dtype must be one of {', '.join(TYPES)}, not {dtype!r}.")
    own = source.dtype
    if is_labels and own.kind == "f":
        return np.dtype(np.uint8)
    if own.kind not in "iu" or own.itemsize <= (2 if is_labels else 4):
        return storable(own)
    planes = (source.read(place) for place in np.ndindex(source.shape[:-2]))
    ends = np.array([(plane.min(), plane.max()) for plane in planes])
    choices: list[Any] = [np.iinfo(np.uint16), np.iinfo(np.uint32), np.iinfo(np.int32)]
    fitting = (each.dtype for each in choices if each.min <= ends.min() <= ends.max() <= each.max)
    return next(fitting, np.dtype(np.float64))


class _SourcePixels:
    """An adapter through which a pyramid writer reads an array."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def near(self, spans: tuple[range, ...]) -> "_SourcePixels":
        return self

    def read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        return self._source.read(tuple(slice(span.start, span.stop) for span in spans))


def _run_in_turn(jobs: Iterable[Callable[[], int]], done: Callable[[int], None]) -> None:
    for job in jobs:
        done(job())
