"""The one loop that `solve`, `iterate`, `stream`, the widgets and the command line all consume."""

import contextlib
import errno
import functools
import sys
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import as_dask
from napari_ddm.io.remote import StoreError
from napari_ddm.io.stored_image import StoredImage, Subsampled
from napari_ddm.solver.counting.normalising import planned
from napari_ddm.solver.counting.numbering import Numbering
from napari_ddm.solver.driver.progress import progress_bar
from napari_ddm.solver.driver.recovery import FaultTolerantRun, after_a_round
from napari_ddm.solver.driver.run import Run, auxiliary_runs
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.resources.budget import check_result_fits
from napari_ddm.solver.result import Result
from napari_ddm.solver.state.storage import blank_image
from napari_ddm.solver.state.writing import notes_on, write_result, written_levels
from napari_ddm.solver.tuning.time_step import with_time_step


class StalledWarning(UserWarning):
    """The gap stopped shrinking before it reached the tolerance."""


def rounds(
    request: Request, monitor: RunMonitor, canvas: NDArray[Any] | StoredImage | None = None
) -> Generator[Result, None, None]:
    """A result after each round. Closing the generator releases everything.

    A result's image is fetched from the workers when it is first read, into `canvas` if that is
    given, and can be read only until the generator resumes. The last is always fetched. Whoever
    brings a canvas has checked that it fits, and shown the model's notices.
    """
    if canvas is None:
        check_result_fits(request)
        for notice in request.notices:
            warnings.warn(notice, stacklevel=3)
    request = planned(with_time_step(auxiliary_runs(request, monitor), monitor), monitor)
    stored = canvas if isinstance(canvas, StoredImage) else blank_image(request)
    stored.space = request.axes.space
    with (
        _full_disk_explained(request),
        contextlib.closing(FaultTolerantRun(request.solved, monitor, stored)) as tolerant,
        progress_bar(request, monitor) as show,
    ):
        fetch = functools.partial(tolerant.do, functools.partial(_image, request, canvas))
        while True:
            run = tolerant.do(after_a_round)
            show(result := _result(request, run, fetch))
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
        for text, is_warning in run.verdict():
            monitor.tell(text, is_warning=is_warning)
        result._fit = tolerant.do(Run.fit) if monitor.wants_fit else None
        try:
            tolerant.do(functools.partial(_finish, request, result))
        except (PermissionError, StoreError):  # so that repeating the run takes no step again
            with contextlib.suppress(OSError):
                tolerant.save()
            raise
    if any(problem.stopping.stalled for problem in run.problems):
        remedy = " dtype=np.float64 may go further." if request.dtype == np.float32 else ""
        reached = "" if result.gap is None else f" at a gap of {result.gap:.2g}"
        warnings.warn(
            f"The run stopped making progress{reached}, short of tol={request.tol:g}.{remedy}",
            StalledWarning,
            stacklevel=3,
        )
    yield result


def _result(request: Request, run: Run, fetch: Callable[[], Any]) -> Result:
    result = run.result(fetch)
    result.model = request.model if request.objects else result.model
    result._notes = notes_on(request, result, finished=False)
    return result


def _finish(request: Request, result: Result, run: Run) -> None:
    """Fetch the last result or write it, with any objects numbered."""
    output, image = request.output, run.storage.image
    if output:
        run.store_image()
    else:
        result._fetch_now()
    if request.objects:
        numbering = Numbering(request, run.storage, None if output else result.image)
        result._table = numbering.run()
        result._labels = image = numbering.labels
    result._notes = notes_on(request, result, finished=True)
    if output is None:
        return
    if result._table is not None:
        told, output = output.notices, output.numbering(len(result._table["label"]))
        for notice in set(output.notices) - set(told):
            run.storage.backend.monitor.notify(notice)
    write_result(output, run.storage, image, result._notes, result._table)
    result._fetch = lambda: written_levels(output)[0]
    result._labels = None if result._table is None else result.image


def _image(request: Request, canvas: NDArray[Any] | StoredImage | None, run: Run) -> Any:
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
        if error.errno not in (
            errno.ENOSPC,
            errno.EDQUOT,
            errno.EFBIG,
        ) and "requested and" not in str(error):
            raise
        where, remedy = "for temporary files", "Free some space, or set TMPDIR to a larger disk"
        if request.output:
            where = f"that holds {str(request.output.work_path)!r}"
            remedy = "Free some space and repeat the run, which resumes from its last checkpoint"
        raise OSError(errno.ENOSPC, f"The disk {where} is full. {remedy}.") from error
