"""Writing a run's finished image, or any array, to the file that `out` names."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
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
    from napari_ddm.io.writers.pyramid import Pixels, Pyramid

_HEADROOM = 2  # an automatic scale leaves room for an image this many times as bright


class Writers(NamedTuple):
    """The workers that write an output's blocks."""

    # It runs the jobs, and hands on what each returns.
    share: Callable[[Iterable[Callable[[], Any]], Callable[[Any], None]], None]
    memory: int  # of each


def notes_on(request: Request, result: Result, *, finished: bool) -> dict[str, Any]:
    """The provenance record that outputs and layers keep of the run that made them."""
    name, used = type(result.model).__name__, result.model._summary()
    link = {"model": name, **request.link, "used": used}
    link["stop"] = {"steps": result.iterations, "tol": request.tol, "gap": result.gap}
    if request.spacing:
        link["unit"] = "µm"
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
) -> dict[str, Any]:
    """Write a run's result on its workers, and return the notes with any factor of scale."""

    def share(jobs: Iterable[Callable[[], Any]], done: Callable[[Any], None]) -> None:
        tasks = ((None, partial(_call, job)) for job in jobs)
        storage.share(tasks, lambda _, answer: done(answer))

    backend, budget = storage.backend, storage.request.memory
    here, there = usable_memory(budget) // usable_cores(), backend.memory(budget) // backend.workers
    writers = Writers(share, there if storage.shared else here)
    return write_output(output, storage.folder, image, writers, notes, backend.monitor, table)


def write_output(
    output: Output,
    folder: WorkFolder,
    image: "Pixels",
    writers: Writers,
    notes: dict[str, Any],
    monitor: RunMonitor,
    table: Any = None,
) -> dict[str, Any]:
    """Write and publish an output and any table, and return the notes with any factor of scale."""
    from napari_ddm.io.writers.hyperstack import write_hyperstack
    from napari_ddm.io.writers.ome_tiff import write_ome_tiff
    from napari_ddm.io.writers.pyramid import Pyramid
    from napari_ddm.io.writers.remote_output import begin_remote, publish_remote
    from napari_ddm.io.writers.table import write_table

    draft = folder.scratch / "result.ome.zarr"
    # S3 cannot rename, so there the pyramid is written in its place.
    place = output.path if isinstance(output.path, Url) else draft
    pyramid = Pyramid(place, output, writers.memory)
    if output.scale == "auto":
        output = replace(output, scale=_fitting_scale(pyramid, image, writers))
        pyramid = replace(pyramid, output=output)
    if output.scale:
        notes = notes | {"scale": output.scale}
        if chain := notes.get("chain"):
            notes["chain"] = [*chain[:-1], chain[-1] | {"scale": output.scale}]
        monitor.report(f"The values are multiplied by {output.scale:g}, to suit {output.dtype}.")
    if isinstance(output.path, Url):
        pyramid = begin_remote(pyramid, output.path)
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
    stored = notes | {"image": output.described(), "labels": output.is_labels}
    stored |= {"clipped": sum(clipped), "inverted": output.inverts}
    if output.is_tiff:
        draft = folder.scratch / "result.ome.tif"
        write = write_hyperstack if output.format == "imagej" else write_ome_tiff
        write(draft, pyramid, stored, monitor.check)
    beside: dict[Path, Any] = {}
    if table is not None:
        write_table(csv := folder.scratch / "table.csv", table)
        beside[csv] = output.table_path
    if isinstance(output.path, Url):
        folder.renew_lease()
        publish_remote(pyramid, output.path, stored, beside, monitor.warn)
        folder.discard_work()
    else:
        if not output.is_tiff:
            pyramid.describe(stored)
        folder.publish(draft, overwrite=output.overwrite, beside=beside)
    if sum(clipped):
        monitor.warn(
            f"{sum(clipped)} pixel(s) were clipped to the range of {output.dtype}. To keep them, "
            "save floats, or scale the values."
        )
    return notes


def _fitting_scale(pyramid: "Pyramid", image: "Pixels", writers: Writers) -> float:
    """The greatest factor of the form 1, 2 or 5 × 10ⁿ at which the image fits its type well."""
    output, limits = pyramid.output, list[tuple[float, float]]()
    blocks = ((block, image.near(output.image_spans(block))) for block in pyramid.first_blocks())
    writers.share((partial(pyramid.value_limits, *each) for each in blocks), limits.append)
    extreme = np.abs(limits).max() if output.dtype.kind == "i" else np.max(limits)
    if not extreme:
        return 1.0
    most = np.iinfo(output.dtype).max / _HEADROOM / float(extreme)
    power = math.floor(math.log10(most))
    factors = (float(f"{n}e{exponent}") for n in (1, 2, 5) for exponent in (power - 1, power))
    return max(factor for factor in factors if factor <= most)


def written_levels(output: Output, edge: int = SOLVING_EDGE) -> list[Any]:
    """The output's pyramid as dask arrays, with the image's axes."""
    written, names = ImageFile(output.path).open(), output.metadata.axes or ""
    axes, levels = written.axes or "", list(written._levels)
    for factors in output.levels()[len(levels) :]:  # those that the format has no room for
        strides = dict(zip(names, output.image_strides(factors), strict=True))
        levels.append(indexed(levels[0], tuple(slice(0, None, strides.get(k)) for k in axes)))
    # The file may have dropped or added axes of length 1.
    index = tuple(slice(None) if name in names else 0 for name in axes)
    kept = [name for name in axes if name in names]
    order = tuple(kept.index(name) for name in names if name in kept)
    added = tuple(slice(None) if name in kept else None for name in names)
    return [as_dask(indexed(level, index, order), edge)[added] for level in levels]


def _call(job: Callable[[], Any], slot: WorkerSlot) -> Any:
    return job()


def write_source(output: Output, source: Source, notes: dict[str, Any], table: Any = None) -> None:
    """Write an array that no run is working on to an output, with any table beside it."""
    output.check_path(source.paths())
    monitor = RunMonitor()
    for warning in output.warnings:
        monitor.warn(warning)
    with contextlib.closing(WorkFolder(output.work_path, remote=output.address)) as folder:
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


def _run_in_turn(jobs: Iterable[Callable[[], Any]], done: Callable[[Any], None]) -> None:
    for job in jobs:
        done(job())
