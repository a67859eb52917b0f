"""The progress bar of scripts and of the command line."""

import contextlib
from collections.abc import Callable, Iterator

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result


@contextlib.contextmanager
def progress_bar(request: Request, monitor: RunMonitor) -> Iterator[Callable[[Result], None]]:
    """It counts steps, and says beside them what is going on within a round."""
    if not request.progress:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=request.model.title, total=request.max_iter, unit=" steps", miniters=0) as bar:
        state = ""

        def show_activity() -> None:
            share = "" if monitor.fraction is None else f" ({monitor.fraction:.0%})"
            bar.set_postfix_str(
                f"{state}{monitor.activity}{share}", refresh=monitor.fraction is None
            )
            bar.update(0)

        def show(record: Result) -> None:
            nonlocal state
            if expected := record._expected_steps:  # so that it shows the time that is left
                bar.total = min(expected, request.max_iter or expected)
            words = f"energy {record.energy:.6g}" if record.gap is None else f"gap {record.gap:.1e}"
            state = f"{words}; "
            bar.set_postfix_str(words, refresh=False)
            bar.update(record.iterations - bar.n)

        monitor.on_report = show_activity
        yield show
