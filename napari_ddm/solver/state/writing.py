"""The writing of a finished image, from its tile files to the file that `out` names."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from napari_ddm.backends.base import WorkerSlot, check_abandoned
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.array_views import indexed
from napari_ddm.io.image_notes import as_notes, heading
from napari_ddm.io.opened import SOLVING_EDGE, as_dask
from napari_ddm.io.opening import ImageFile
from napari_ddm.io.output import Output
from napari_ddm.io.remote import Url
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.storage import Storage

if TYPE_CHECKING:
    from napari_ddm.io.writers.pyramid import Pixels


class Writers(NamedTuple):
    """Those who write an output's blocks."""

    # It runs the jobs, and hands on what each returns.
    share: Callable[[Iterable[Callable[[], int]], Callable[[int], None]], None]
    memory: int  # of each


def notes_on(request: Request, result: Result, *, finished: bool) -> dict[str, Any]:
    """What outputs and layers record of the run that made them."""
    name, used = type(result.model).__name__, result.model._summary()
    link = {"model": name, **request.link, "used": used}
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
    pyramid = Pyramid(
        output.path if isinstance(output.path, Url) else draft, output, writers.memory
    )
    pyramid.create()
    first, clipped = list(pyramid.first_blocks()), list[int]()
    coarser = {n: list(pyramid.blocks(n)) for n in range(2, len(output.stored_levels()))}
    total = len(first) + sum(map(len, coarser.values()))

    def count(pixels: int) -> None:
        clipped.append(pixels)
        monitor.report("Writing the result", len(clipped) / total)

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
        warnings.warn(
            f"{notes['clipped']} pixel(s) were clipped to the range of {output.dtype}.",
            stacklevel=2,
        )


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
