"""The one loop that `solve`, `iterate`, `stream` and the widgets all consume."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Watch
from napari_ddm.solver.planning import check_result_fits
from napari_ddm.solver.request import Request
from napari_ddm.solver.result import Record, Result
from napari_ddm.solver.run import Run


class StalledWarning(UserWarning):
    """The gap stopped shrinking before it reached the tolerance."""


def rounds(
    request: Request, watch: Watch, canvas: NDArray[Any] | None = None
) -> Generator[Result, None, None]:
    """A result after each round. Closing the generator releases everything.

    A result's image is fetched from the workers when it is first read, into `canvas` if that is
    given, and can be read only until the generator resumes. The last is always fetched. Whoever
    brings a canvas has checked that it fits, and shown the model's notices.
    """
    start, records = time.perf_counter(), list[Record]()
    if canvas is None:
        check_result_fits(request)
        for notice in request.model._notices():
            warnings.warn(notice, stacklevel=3)
    with contextlib.closing(request.backend(watch)) as backend, _progress_bar(request) as show:
        run = Run(request, backend)
        while True:
            run.take_round()
            states = [problem.stopping for problem in run.problems]
            record = Record(
                max(state.steps for state in states),
                run.energy,
                max((state.gap for state in states if state.gap is not None), default=None),
                time.perf_counter() - start,
            )
            records.append(record)
            show(record)
            fetch = functools.partial(run.assemble, canvas)
            converged = all(state.converged for state in states)
            result = Result(fetch, records, run.model, run.error_bound, converged)
            if run.finished:
                break
            try:
                yield result
            finally:
                result._expire()
        result._secure()
    if any(state.stalled for state in states):
        remedy = " dtype=np.float64 may go further." if request.dtype == np.float32 else ""
        reached = "" if result.gap is None else f" at a gap of {result.gap:.2g}"
        warnings.warn(
            f"The run stopped making progress{reached}, short of tol={request.tol:g}.{remedy}",
            StalledWarning,
            stacklevel=3,
        )
    yield result


@contextlib.contextmanager
def _progress_bar(request: Request) -> Iterator[Callable[[Record], None]]:
    if not request.progress:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=request.model.title, total=request.max_iter, unit=" steps") as bar:

        def show(record: Record) -> None:
            state = f"energy {record.energy:.6g}" if record.gap is None else f"gap {record.gap:.1e}"
            bar.set_postfix_str(state, refresh=False)
            bar.update(record.iterations - bar.n)

        yield show
