"""The one loop over rounds, from a checked request to its written result, with a progress bar."""

import contextlib
import errno
import functools
import sys
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.editions import ChangeWatch, InputChangedError
from napari_ddm.io.opened import as_dask
from napari_ddm.io.remote import StoreError
from napari_ddm.io.work_folder.stored_image import StoredImage, Subsampled
from napari_ddm.models.base import Pipeline
from napari_ddm.solver.garbage import rarer_collections
from napari_ddm.solver.recovery import FaultTolerantRun, after_a_round
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.solver.run import Run, auxiliary_runs
from napari_ddm.solver.stores.storage import Storage, blank_image
from napari_ddm.solver.stores.writing import notes_on, write_result, written_levels
from napari_ddm.solver.tuning.time_step import with_time_step

Canvas: TypeAlias = NDArray[Any] | StoredImage
# A pipeline's last stage. It gives labels and their table while the run's workers are still there,
# from the solution in an array, or else in the storage.
Labeller: TypeAlias = Callable[[Storage, NDArray[Any] | None], tuple[Any, dict[str, NDArray[Any]]]]


class StalledWarning(UserWarning):
    """The warning that the duality gap stopped shrinking before it reached the tolerance."""


def rounds(
    request: Request,
    monitor: RunMonitor,
    canvas: Canvas | None = None,
    labeller: Labeller | None = None,
) -> Generator[Result, None, None]:
    """Solve a request's model, and yield a result after each round. Closing releases everything.

    A result's image is fetched from the workers when it is first read, into `canvas` if that is
    given, and can be read only until the generator resumes. The last is always fetched.
    """
    watch = ChangeWatch([path for source in request.sources for path in source.paths()])
    request = with_time_step(auxiliary_runs(request, monitor), monitor)
    stored = canvas if isinstance(canvas, StoredImage) else blank_image(request)
    stored.space = request.axes.space
    with (
        _full_disk_explained(request),
        rarer_collections(request.axes.problems),
        contextlib.closing(FaultTolerantRun(request, monitor, stored)) as tolerant,
        _progress_bar(request, monitor) as show,
    ):
        fetch = functools.partial(tolerant.do, functools.partial(_fetch_image, request, canvas))
        while True:
            run = tolerant.do(after_a_round)
            show(result := _current_result(request, run, fetch))
            if run.finished:
                break
            try:
                yield result
            except GeneratorExit:
                if not sys.is_finalizing():  # by then the workers have gone
                    tolerant.save()
                raise
            finally:
                result._expire()
        for text, is_warning in run.closing_messages():
            monitor.report(text, is_warning=is_warning)
        result._fit = tolerant.do(Run.fit) if monitor.wants_fit else None
        try:
            tolerant.do(functools.partial(_finish, request, labeller, watch, result))
        except (
            PermissionError,
            StoreError,
            InputChangedError,
        ):  # so that repeating the run takes no step again
            with contextlib.suppress(OSError):
                tolerant.save()
            raise
    if any(problem.stopping.stalled for problem in run.problems):
        remedy = " dtype=np.float64 may go further." if request.dtype == np.float32 else ""
        reached = "" if result.gap is None else f" at a gap of {result.gap:.2g}"
        monitor.warn(
            f"The run stopped making progress{reached}, short of tol={request.tol:g}.{remedy}",
            StalledWarning,
        )
    yield result


def _current_result(request: Request, run: Run, fetch: Callable[[], Any]) -> Result:
    result = run.result(fetch)
    if isinstance(request.operation, Pipeline):
        result.model = request.operation
    result._notes = notes_on(request, result, finished=False)
    return result


def _finish(
    request: Request, labeller: Labeller | None, watch: ChangeWatch, result: Result, run: Run
) -> None:
    """Fetch the last result or write it, with any objects numbered."""
    output, image = request.output, run.storage.image
    if output:
        run.store_image()
    else:
        result._fetch_now()
    if labeller:
        image, result._table = labeller(run.storage, None if output else result.image)
        result._labels = image
    watch.check()
    result._notes = notes_on(request, result, finished=True)
    if output is None:
        return
    if result._table is not None:
        output = output.numbering(len(result._table["label"]))
        for warning in output.warnings:
            run.storage.backend.monitor.warn(warning)
    run.storage.backend.monitor.on_solved(result)
    result._notes = write_result(output, run.storage, image, result._notes, result._table)
    result._fetch = lambda: written_levels(output)[0]
    result._labels = None if result._table is None else result.image


def _fetch_image(request: Request, canvas: Canvas | None, run: Run) -> Any:
    if not isinstance(canvas, StoredImage) and (request.is_small or not request.output):
        return run.assemble(canvas)
    run.store_image()
    return as_dask(Subsampled(run.storage.image, (1,) * len(request.axes.shape)))


@contextlib.contextmanager
def _full_disk_explained(request: Request) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # NumPy reports a short write without its cause.
        is_short_write = "requested and" in str(error)
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not is_short_write:
            raise
        where, remedy = "for temporary files", "Free some space, or set TMPDIR to a larger disk"
        if request.output:
            where = f"that holds {str(request.output.work_path)!r}"
            remedy = "Free some space and repeat the run, which resumes from its last checkpoint"
        raise OSError(errno.ENOSPC, f"The disk {where} is full. {remedy}.") from error


@contextlib.contextmanager
def _progress_bar(request: Request, monitor: RunMonitor) -> Iterator[Callable[[Result], None]]:
    """A tqdm bar, if the request wants one. It counts steps, and shows the monitor's activity."""
    if not request.progress:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=request.model.title, total=request.max_iter, unit=" steps", miniters=0) as bar:
        state = ""

        def show_activity() -> None:
            share = "" if monitor.fraction is None else f" ({monitor.fraction:.0%})"
            text = f"{state}{monitor.activity}{share}"
            bar.set_postfix_str(text, refresh=monitor.fraction is None)
            bar.update(0)

        def show(record: Result) -> None:
            nonlocal state
            if expected := record._expected_steps:  # so that it shows the time that is left
                bar.total = min(expected, request.max_iter or expected)
            words = f"energy {record.energy:.6g}" if record.gap is None else f"gap {record.gap:.1e}"
            state = f"{words}; "
            bar.set_postfix_str(words, refresh=False)
            bar.update(record.iterations - bar.n)

        monitor.on_activity = show_activity
        yield show
