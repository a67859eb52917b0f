"""The writing of a finished image, from its tile files to the file that `out` names."""

import functools
import importlib.metadata
import warnings
from collections.abc import Callable
from typing import Any

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import SOLVING_EDGE, as_dask
from napari_ddm.io.opening import open_image
from napari_ddm.io.output import Output
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.storage import Storage

_NOTES_VERSION = 1


def notes_on(request: Request, result: Result, *, finished: bool) -> dict[str, Any]:
    """What outputs and layers record of the run that made them."""
    return {
        "version": _NOTES_VERSION,
        "software": _software(),
        "model": type(result.model).__name__,
        "parameters": result.model._summary(),
        "options": {
            "axes": request.axes.names,
            "spacing": request.calibration.along(request.axes.named_space),
            **({"time_step": request.time_step} if request.time_step else {}),
            "method": repr(request.method),
            "tol": request.tol,
            "max_iter": request.max_iter,
            "dtype": request.dtype.name,
        },
        "finished": finished,
        **{
            name: getattr(result, name)
            for name in ("converged", "iterations", "energy", "gap", "error_bound")
        },
    }


@functools.cache
def _software() -> str:
    try:
        return f"napari-ddm {importlib.metadata.version('napari-ddm')}"
    except importlib.metadata.PackageNotFoundError:  # run from a copy of the sources
        return "napari-ddm"


def write_output(
    output: Output, storage: Storage, notes: dict[str, Any], monitor: RunMonitor
) -> None:
    from napari_ddm.io.write_tiff import write_tiff
    from napari_ddm.io.write_zarr import Pyramid

    pyramid = Pyramid(storage.folder.scratch / "result.ome.zarr", output)
    pyramid.create()
    levels = [list(pyramid.blocks(level)) for level in range(len(output.levels()))]
    clipped: list[int] = []

    def count(_: object, pixels: int) -> None:
        clipped.append(pixels)
        monitor.report("Writing the result", len(clipped) / sum(map(len, levels)))

    for level, blocks in enumerate(levels):
        jobs = (
            functools.partial(pyramid.write_coarser, block, level)
            if level
            else functools.partial(
                pyramid.write_finest,
                block,
                storage.image.near(output.in_image_order(block, range(1))),
            )
            for block in blocks
        )
        storage.share(((None, functools.partial(_call, job)) for job in jobs), count)
    notes, draft = {**notes, "clipped": sum(clipped), "inverted": output.inverts}, pyramid.path
    if output.is_tiff:
        draft = storage.folder.scratch / "result.ome.tif"
        write_tiff(draft, pyramid, notes, monitor.check)
    else:
        pyramid.describe(notes)
    storage.folder.publish(draft, overwrite=output.overwrite)
    if notes["clipped"]:
        warnings.warn(
            f"{notes['clipped']} pixel(s) were clipped to the range of {output.dtype}.",
            stacklevel=2,
        )


def written_levels(output: Output, edge: int = SOLVING_EDGE) -> list[Any]:
    """The output's pyramid as dask arrays, with the image's axes."""
    with warnings.catch_warnings(action="ignore"):
        levels = open_image(output.path)._levels
    return [
        output.from_ome(as_dask(level, edge), output.level_shape(factors))
        for level, factors in zip(levels, output.levels(), strict=True)
    ]


def _call(job: Callable[[], int], slot: WorkerSlot) -> int:
    return job()
