"""The public function `save`."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_ddm.axis_names import default_axes
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import truth
from napari_ddm.io.image_notes import from_notes, heading
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.output import TYPES, Output, storable
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.machine import usable_memory
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.writing import Writers, write_output


def save(
    path: str | PathLike[str],
    image_or_result: Any,
    dtype: DTypeLike | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a result or an image to a file, as `solve` does with `out`.

    Parameters
    ----------
    path : str or path
        Ending in ``.tif`` for ImageJ, ``.ome.tif`` or ``.ome.zarr``.
    image_or_result : Result, opened image or array
        A result keeps the axes, calibration, channels and optics of its input, and notes on how it
        was made; of a segmentation, the labels are written, and any table beside them. A bare
        array's axes are the end of ``"TCZYX"``.
    dtype : optional
        The type to store. Whole numbers are rounded and clipped, never rescaled, and a warning
        counts the clipped pixels. By default it is the image's own.
    overwrite : bool, optional
        Allow an earlier file to be replaced, once the new one is whole.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm, pathlib, tempfile
    >>> result = ddm.solve(np.eye(32) * 900, ddm.ROF(10), spacing=(0.1, 0.1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ddm.save(path := pathlib.Path(folder, "clean.tif"), result, "uint16")
    ...     ddm.open_image(path).spacing
    (0.1, 0.1)

    See Also
    --------
    open_image
    """
    table = None
    if isinstance(result := image_or_result, Result):
        table = result._table
        source = Source(result.image if table is None else result.labels)
        notes = result._notes or heading()
        metadata = from_notes(notes["image"]) if "image" in notes else None
        is_labels = result.model._result_kind.labels
    else:
        source, notes = Source(image_or_result, "image_or_result"), heading()
        metadata = source.opened._metadata if source.opened else None
        is_labels = bool(source.opened and source.opened._is_labels)
    if metadata is None or metadata.axes is None:
        metadata = Metadata.of(_usual_axes(source))
    stored = stored_type(source, dtype, is_labels=is_labels)
    allowed = truth("overwrite", overwrite)
    output = Output.of(path, allowed, source.shape, stored, metadata, is_labels)
    write(replace(output, has_table=table is not None), source, notes, table)


def write(output: Output, source: Source, notes: dict[str, Any], table: Any = None) -> None:
    output.check_path(source.paths())
    for notice in output.notices:
        warnings.warn(notice, stacklevel=3)
    with contextlib.closing(WorkFolder(output.work_path)) as folder:
        folder.open()
        if folder.read_checkpoint() and not output.overwrite:
            raise ValueError(
                f"{str(output.path)!r} is the output of an unfinished run. Choose another path, or "
                "allow overwrite to discard that."
            )
        writers = Writers(_in_turn, usable_memory(None))
        write_output(output, folder, _SourcePixels(source), writers, notes, RunMonitor(), table)


def stored_type(source: Source, dtype: Any, *, is_labels: bool) -> np.dtype[Any]:
    """`dtype`, or else the smallest that files have which holds all of the image."""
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


def _usual_axes(source: Source) -> str:
    if (ndim := len(source.shape)) < 2:
        raise ValueError(f"image must have at least two axes, but its shape is {source.shape}.")
    if ndim == 2 or source.shape[-1] not in (3, 4):
        return default_axes(ndim)
    warnings.warn(f"The last axis, of length {source.shape[-1]}, is saved as colour.", stacklevel=3)
    return default_axes(ndim - 1) + "S"


class _SourcePixels:
    """An array, as a pyramid reads it."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def near(self, spans: tuple[range, ...]) -> "_SourcePixels":
        return self

    def read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        return self._source.read(tuple(slice(span.start, span.stop) for span in spans))


def _in_turn(jobs: Iterable[Callable[[], int]], done: Callable[[int], None]) -> None:
    for job in jobs:
        done(job())
