"""The public functions `solve`, `iterate`, `measure` and `save`, and the loop behind every run."""

import contextlib
import sys
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from napari_ddm.axis_names import default_axes
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import truth
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.notes import from_notes, heading
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import Output
from napari_ddm.methods.base import Method
from napari_ddm.models.background import Background
from napari_ddm.models.base import Pipeline
from napari_ddm.models.counted_objects import Objects
from napari_ddm.models.operation import Operation
from napari_ddm.objects.background import without_background
from napari_ddm.objects.measure_request import make_measurement, run_measurement
from napari_ddm.objects.pipeline import ObjectPreviewer, normalize_for_objects
from napari_ddm.objects.table import Table
from napari_ddm.objects.windows import check_room
from napari_ddm.solver.loop import Canvas, rounds
from napari_ddm.solver.plan import check_result_fits
from napari_ddm.solver.preview import Previewer
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.result import Result
from napari_ddm.solver.stores.writing import stored_type, write_source


def solve(
    image: Any,
    model: Operation,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | Sequence[int] | None = None,
    method: str | Method = "overlap",
    backend: str = "threads",
    workers: int | None = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    dtype: DTypeLike = np.float32,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    memory: int | str | None = None,
    progress: bool = False,
    time_step: float | Literal["auto"] | None = None,
) -> Result:
    """Minimise a model's energy for an image.

    Parameters
    ----------
    image : array
        NumPy, dask, zarr, or anything sliceable with `shape` and `dtype`, of any real type; or what
        `open_image` returns, which brings its axes and spacing. It is read tile by tile and never
        modified.
    model : model
        What to minimise, such as ``ROF(weight=20)``.
    axes : str, optional
        A letter for each axis, such as ``"TZCYX"``. Z, Y and X are space; along any other axis,
        slices are separate problems. Each channel (C, or S for RGB samples) gets its own automatic
        weight, which all its times share. The fourth of four samples is alpha, and is copied. The
        default is the end of ``"TCZYX"``.
    spacing : sequence of float, optional
        The step along each spatial axis. Only the ratios count, but `out` records it as µm.
    tile : int or sequence of int, optional
        The edge of a subdomain, for all spatial axes or for each. By default it is planned.
    method : str or method, optional
        ``"overlap"`` or ``"augmented-lagrangian"``; for `ChanVese` also
        ``"interface-multipliers"``; for `ROF` also ``"schur"``, ``"tearing"``, ``"stitching"`` and,
        with ``beta > 0``, ``"schwarz"``. An instance from `napari_ddm.methods` sets its parameters.
    backend : str, optional
        ``"threads"``; ``"ray"``, for the connection that you have made or else a private cluster
        on this machine; or an address, ``"ray://host:10001"`` or ``"host:6379"``.
    workers : int, optional
        How many threads or actors to use. By default, one for each free core.
    tol : float, optional
        Stop when the gap shows the energy to be within this fraction of the minimum; with a PSF,
        when it has settled to within it. With 0, exactly `max_iter` steps are taken.
    max_iter : int, optional
        Stop after this many steps, converged or not.
    dtype : float32 or float64, optional
        The type of the arithmetic and of the result.
    out : str or path, optional
        Write the result to an ImageJ hyperstack (``.tif``), or a multiscale OME-TIFF (``.ome.tif``)
        or OME-Zarr (``.ome.zarr``), instead of keeping it in memory. If the run is interrupted, the
        same call resumes it. OME-Zarr can also go to ``s3://bucket/name.ome.zarr``.
    overwrite : bool, optional
        Allow `out` to replace an earlier result, once the new one is whole, or the unfinished work
        of another run. The input is never replaced.
    memory : int or str, optional
        A budget in bytes, or such as ``"4GB"``. By default it is what is free. A run that needs
        more keeps its state on disk, and warns that it does. On a cluster it holds for each node.
    progress : bool, optional
        Whether to show a progress bar.
    time_step : float or "auto", optional
        For a movie of planes or of stacks: smooth along time too, as if frames were this many
        pixels apart. Less is smoother. With ``"auto"`` it smooths only as far as the estimated
        error falls, so the frames of a moving specimen stay separate. By default they always do.
        A movie of stacks takes it only with the method ``"overlap"``.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> result = ddm.solve(noisy, ddm.ROF(weight=20))
    >>> result.converged, bool(result.image.std() < 2)
    (True, True)
    """
    return final_result(make_request(**locals()), RunMonitor())


def iterate(image: Any, model: Operation, **options: Any) -> Generator[Result, None, None]:
    """Like `solve`, with the same options, but yield a `Result` after each round.

    Options are checked at the call. Closing the generator, or leaving a loop over it, releases the
    workers; the latest update stays whole.

    Above a million pixels, an update's image stays on the workers until it is read, so that
    watching the gap costs nothing. To keep such an image, read it before the next update. With
    `out`, it is a dask array, which can be read until the next update.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> gaps = [update.gap for update in ddm.iterate(noisy, ddm.ROF(20))]
    >>> gaps[-1] < gaps[0]
    True
    """
    return _updates(make_request(image, model, **options))


def run_request(
    request: Request, monitor: RunMonitor, canvas: Canvas | None = None
) -> Generator[Result, None, None]:
    """Solve a request, yielding a result after each round as `rounds` does, for every front end.

    The API, CLI, recipes, jobs and widgets all use it. The caller checks that `canvas` fits memory.
    """
    if canvas is None:
        check_result_fits(request)
    for warning in request.warnings:
        monitor.warn(warning)
    for message in request.earlier_messages:
        monitor.report(message)
    if isinstance(operation := request.operation, Pipeline):
        check_room(request)
    if isinstance(operation, Objects):
        yield from normalize_for_objects(request, operation, monitor).rounds(monitor, canvas)
    elif isinstance(operation, Background):
        yield from rounds(without_background(request, operation, monitor), monitor, canvas)
    else:
        yield from rounds(request, monitor, canvas)


def final_result(request: Request, monitor: RunMonitor) -> Result:
    """Run a request to its end."""
    return deque(run_request(request, monitor), maxlen=1).pop()


def make_previewer(request: Request, monitor: RunMonitor) -> Previewer:
    """Estimate a request's automatic parameters, and return a `Previewer` for its image."""
    for message in request.earlier_messages:
        monitor.report(message)
    if isinstance(objects := request.operation, Objects):
        return ObjectPreviewer(request, objects, monitor)
    if isinstance(background := request.operation, Background):
        subtracted = without_background(request, background, monitor)
        return Previewer(subtracted, subtracted.operation, monitor)
    return Previewer.of_model(request, monitor)


def _updates(request: Request) -> Generator[Result, None, None]:
    monitor = RunMonitor()
    monitor.wants_every_round = True
    with contextlib.closing(run_request(request, monitor)) as results:
        for result in results:
            if request.is_small:
                result._fetch_now()
            try:
                yield result
            except GeneratorExit:
                if not sys.is_finalizing():  # by then the workers have gone
                    result._fetch_now()
                raise


def measure(
    labels: Any,
    image: Any = None,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    background: bool = False,
    ring: float | None = None,
    within: Any = None,
) -> Table:
    """Measure the size, shape and intensities of labelled objects, at any size of image.

    Parameters
    ----------
    labels : array of whole numbers
        Each object's pixels have its number, and the background 0. They may be from `Objects`,
        painted, or what `open_image` returns for another program's file.
    image : array, optional
        The image to measure in. It has the labels' shape, and may have an axis of channels too.
    axes : str, optional
        As in `solve`, for `image` or for `labels`. Each frame is measured by itself. By default
        they are a file's own, or else the labels' are the end of ``"TCZYX"``.
    spacing : sequence of float, optional
        The step in µm along each spatial axis. By default it is a file's own.
    background : bool, optional
        Add each object's local background, and its mean and total less that.
    ring : float, optional
        Add the size and mean of a ring of this width around each object, in the unit of `spacing`.
        It leaves out other objects, and a pixel between two objects goes to the nearer.
    within : array of whole numbers, optional
        Other labels, such as the nuclei that hold these foci. Add each object's `parent`, which is
        0 outside them, and that parent's count of objects.

    Returns
    -------
    dict of ndarray
        Columns with a row for each label of each frame, as in `Result.table`.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> labels = np.zeros((40, 40), int)
    >>> labels[10:20, 10:15] = 7
    >>> table = ddm.measure(labels, 100 + 50 * (labels > 0), spacing=(0.5, 0.5), background=True)
    >>> [table[name].item() for name in ("label", "area", "mean_less_background")]
    [7, 12.5, 50.0]
    """
    return measurement_table(**locals())


def measurement_table(
    labels: Any,
    image: Any = None,
    *,
    backend: object = "threads",
    workers: int | None = None,
    memory: int | str | None = None,
    monitor: RunMonitor | None = None,
    **options: Any,
) -> Table:
    """`measure` for the command and recipes: on any backend, with `make_measurement`'s options."""
    monitor = monitor or RunMonitor()
    measurement = make_measurement(labels, image, monitor, **options)
    return run_measurement(measurement, monitor, backend, workers, memory)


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
    write_source(replace(output, has_table=table is not None), source, notes, table)


def _usual_axes(source: Source) -> str:
    if (ndim := len(source.shape)) < 2:
        raise ValueError(f"image must have at least two axes, but its shape is {source.shape}.")
    if ndim == 2 or source.shape[-1] not in (3, 4):
        return default_axes(ndim)
    warnings.warn(f"The last axis, of length {source.shape[-1]}, is saved as colour.", stacklevel=3)
    return default_axes(ndim - 1) + "S"
