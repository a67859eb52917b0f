"""A folder run as lines of text and an exit code, for the command and for a job."""

import sys
from collections.abc import Callable
from dataclasses import replace

from napari_ddm.api import final_result
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import is_bad_input
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.batch import Batch
from napari_ddm.workflows.folder_run import FolderRun, RunListener
from napari_ddm.workflows.rows import FileRow
from napari_ddm.workflows.step import Placement
from napari_ddm.workflows.summary_tables import tally

DONE, FAILED, BAD_INPUT, SHORT = range(4)
_ASIDE = "napari-ddm: "  # begins the lines that belong on standard error


def print_line(line: str) -> None:
    print(line, file=sys.stderr if line.startswith(_ASIDE) else sys.stdout, flush=True)


class Console:
    """Where the command's lines go. `write` takes results, and `report` everything else."""

    def __init__(self, write: Callable[[str], object] = print_line) -> None:
        self.write = write

    def report(self, message: str) -> None:
        self.write(_ASIDE + message)

    def warn(self, warning: object) -> None:
        self.report(f"warning: {warning}")


def exit_code_for(error: BaseException) -> int:
    return BAD_INPUT if is_bad_input(error) else FAILED


class Reporter(RunListener):
    """A listener that runs a batch, and writes to a console how each of its files ends."""

    def __init__(self, batch: Batch, console: Console, *, shows_progress: bool = False) -> None:
        self._batch, self._console, self._shows_progress = batch, console, shows_progress
        self._reported: dict[int, int] = {}  # how many of a row's messages, by the row's `id`

    def run(self, placement: Placement, monitor: RunMonitor) -> int:
        """Run the batch, and return the exit code of its worst outcome."""
        if self._shows_progress and self._batch.is_recipe:
            monitor.on_activity = lambda: self._console.report(monitor.activity)
        run = FolderRun(self._batch, placement)
        run.run(monitor, self)
        if self._batch.is_recipe:
            self._console.write(tally(run.rows))
        for path in run.written:
            self._console.write(str(path))
        codes = [exit_code_for(row.error) for row in run.rows if row.error]
        codes += [SHORT for row in run.rows if row.is_short and row.state != "earlier"]
        return min(codes, default=DONE)

    def solve(self, row: FileRow, request: Request, monitor: RunMonitor) -> Result:
        self._report_messages(row)
        has_bar = self._shows_progress and not self._batch.is_recipe
        result = final_result(replace(request, progress=has_bar), monitor)
        self._report_messages(row)
        return result

    def on_end(self, row: FileRow) -> None:
        self._report_messages(row)
        self._reported.pop(id(row))
        if row.error:
            self._console.report(f"error: {row.title}: {row.detail}")
        elif row.state in ("failed", "left out", "earlier"):
            words = {"failed": "failed in an earlier run", "earlier": "from an earlier run"}
            self._console.write(f"{row.title}: {words.get(row.state, row.state)}. {row.detail}")
        elif self._batch.is_recipe:
            ending = "done" if row.state == "done" else "finished before, skipped"
            short = ", but short of the tolerance" if row.is_short else ""
            self._console.write(
                f"{row.title}: {ending}{short}" + (f"; {row.detail}" if row.detail else "")
            )
        else:
            self._console.write(f"{row.target}: {row.detail or 'exists, skipped'}")

    def _report_messages(self, row: FileRow) -> None:
        for message in row.messages[self._reported.get(id(row), 0) :]:
            self._console.report(f"{row.title}: {message}")
        self._reported[id(row)] = len(row.messages)
