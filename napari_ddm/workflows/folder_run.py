"""Running a batch of files: every series of every input, continuing past failures."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

from napari_ddm.api import final_result
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import ERRORS, cause_of
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location, located
from napari_ddm.io.writers.output import is_whole
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.batch import Batch, InputFile, folded, of_series
from napari_ddm.workflows.chain import Chain, ChainOutcome, is_short
from napari_ddm.workflows.recipe import corrected, held_steps
from napari_ddm.workflows.requests import voxel_warnings
from napari_ddm.workflows.spreading import WorkerAnswer, spread
from napari_ddm.workflows.step import Placement
from napari_ddm.workflows.summary import joined_tables, sheet

TABLE, SHEET = "all-objects.csv", "before-and-after.png"
_UNLIKE = (
    "The values of {!r} cannot be held for it: the two differ in their channels, or only one has a "
    "voxel size."
)


@dataclass
class FileRow:
    """The status of one image of a batch, as a row of the progress table."""

    title: str
    target: Location
    state: Literal["waiting", "running", "done", "skipped", "failed"] = "waiting"
    detail: str = ""  # its step, its summary, or its error
    share: float = 0  # of its steps that are done
    is_short: bool = False  # its result is written, but a step stopped before its tolerance
    messages: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None
    chain: Chain | None = None  # None if its file does not open, or need not


class RunListener:
    """Hooks for reporting on a folder run. This base class reports nothing."""

    def on_opened(self, rows: list[FileRow]) -> None:
        """Called once every input has been opened, before any is solved."""

    def has_written(self, target: Location) -> bool:
        """Whether an earlier try of this very run wrote an output."""
        return False

    def solve(self, row: FileRow, request: Request, monitor: RunMonitor) -> Result:
        """Run one step of a row, and show whatever is to be shown meanwhile."""
        return final_result(request, monitor)

    def on_end(self, row: FileRow) -> None:
        """Called when a row reaches its final state."""


class FolderRun:
    """A batch being run. One failure does not stop the rest, and finished files are skipped.

    Its `rows` can be watched from another thread. The monitor gets the warnings of them all.
    """

    def __init__(self, batch: Batch, placement: Placement) -> None:
        self.batch, self._placement = batch, placement
        self.rows: list[FileRow] = []
        self.written: list[Location] = []  # the table and the sheet
        self._first_outputs = {target for _, target in batch.files}
        # The names that no further series may be written to.
        self._reserved = {
            folded(name)
            for file in batch.files
            for name in file
            if not isinstance(name, OpenedImage)
        }
        self._taken: set[str] = set()  # by the outputs of the rows so far

    def run(self, monitor: RunMonitor, listener: RunListener | None = None) -> None:
        self._monitor, self._listener = monitor, listener or RunListener()
        batch = self.batch
        if batch.is_recipe or self._placement.backend != "threads":
            self._run_files(batch.files)
        else:  # nothing needs them side by side, and an open PNG holds its pixels
            for file in batch.files:
                for row in self._run_files([file]):
                    row.chain = None
        if batch.is_recipe:
            self._write_summaries()

    def _run_files(self, files: Sequence[tuple[InputFile, Location]]) -> list[FileRow]:
        """Open some of the inputs together, run them, and return their rows."""
        first = len(self.rows)
        for source, target in files:
            self._monitor.check()
            self._open(source, target)
        self._refuse_shared_names(opened := self.rows[first:])
        self._listener.on_opened(self.rows)
        if self.batch.recipe.holds:
            self._hold_values()
        for row in self._waiting():
            self._attempt(row, self._skip_if_finished)
        rows = self._waiting()
        take_in = partial(self._take_answer, rows)
        for number in spread(list(map(_chain, rows)), self._placement, self._monitor, take_in):
            self._attempt(rows[number], self._run_here)
        return opened

    def _open(self, source: InputFile, target: Location) -> None:
        """Add a row for each series of an input."""
        if isinstance(source, OpenedImage):
            self.rows.append(row := FileRow(str(source._path), target))
            row.chain = self._chain_for(source, target)
            return
        name = located(source).name if self.batch.is_recipe else source
        try:
            file = ImageFile(source)
            numbers = self._series_numbers(file)
        except ERRORS as error:
            self.rows.append(row := FileRow(name, target))
            if not self._exists_already(target):  # an input need not outlast its result
                self._fail(row, error)
            return
        for number in numbers:
            series = file.names[number]
            is_named = number == numbers[0] and target == self.batch.output
            own = target if is_named or not number else of_series(target, number, series)
            which = f" · {series}" if self.batch.is_recipe else f", series {number} ({series!r})"
            self.rows.append(row := FileRow(name + which if file.names[1:] else name, own))
            self._attempt(row, partial(self._open_series, file, number))

    def _series_numbers(self, file: ImageFile) -> list[int]:
        if (series := self.batch.series) is None:
            return list(range(len(file.names)))
        return [file.number_of(int(series) if series.isdecimal() else series)]

    def _open_series(self, file: ImageFile, number: int, row: FileRow) -> None:
        if not self._exists_already(row.target):  # or it is to be skipped, and need not open
            stated, recipe = file.open(number), self.batch.recipe
            image = corrected(stated, recipe)
            own = corrected(stated, replace(recipe, voxel=None)).spacing  # along the same axes
            row.warnings += voxel_warnings(own, image.spacing)
            row.chain = self._chain_for(image, row.target)
            guess = None if "axes" in self.batch.recipe.steps[0].values else image._guess
            row.warnings += map(file.sentence, filter(None, [*image._warnings, guess]))

    def _chain_for(self, image: OpenedImage, target: Location) -> Chain:
        batch = self.batch
        return Chain(image, batch.recipe.steps, target, batch.overwrite, batch.is_recipe)

    def _refuse_shared_names(self, rows: list[FileRow]) -> None:
        """Fail each row whose output has the name of an input, or of another row's output."""
        for row in rows:
            own = set(map(folded, row.chain.outputs if row.chain else [row.target]))
            is_reserved = row.target not in self._first_outputs and own & self._reserved
            if row.state == "waiting" and (is_reserved or own & self._taken):
                message = f"Its output, {str(row.target)!r}, has the name of another file's."
                self._fail(row, ValueError(message))
            elif row.state == "waiting":
                self._taken |= own

    def _hold_values(self) -> None:
        """Fix every image's automatic parameters at a finished one's, or the first success's."""
        for action in (self._skip_if_finished, self._run_here):
            for row in self._waiting():
                self._attempt(row, action)
                if row.state not in ("waiting", "failed"):
                    steps = held_steps(self.batch.recipe.steps, _chain(row).links() or [])
                    for other in self._waiting():
                        other.chain = replace(_chain(other), steps=steps)
                        if _kind_of(other) != _kind_of(row):
                            self._fail(other, ValueError(_UNLIKE.format(row.title)))
                    return

    def _waiting(self) -> list[FileRow]:
        return [row for row in self.rows if row.state == "waiting"]

    def _attempt(self, row: FileRow, action: Callable[[FileRow], None]) -> None:
        self._monitor.check()
        try:
            action(row)
        except ERRORS as error:
            self._fail(row, error)

    def _exists_already(self, target: Location) -> bool:
        """Whether a model's command is to leave an output as it is. A recipe asks its `Chain`."""
        if self.batch.is_recipe:
            return False
        return (self.batch.skip_existing and is_whole(target)) or self._listener.has_written(target)

    def _skip_if_finished(self, row: FileRow) -> None:
        if (links := row.chain.links() if row.chain else []) is not None:
            row.is_short = is_short(links)
            self._end(row, "skipped")

    def _run_here(self, row: FileRow) -> None:
        steps, monitor = _chain(row).steps, self._monitor.child()
        monitor.messages, monitor.warnings = row.messages, row.warnings
        monitor.on_warning = lambda _: self._pass_on_warnings(row)
        self._pass_on_warnings(row)

        def solve(number: int, request: Request) -> Result:
            row.state, row.share = "running", number / len(steps)
            row.detail = f"{number + 1} of {len(steps)}: {steps[number].kind.title}"
            self._monitor.set_activity(f"{row.title}, step {row.detail}")
            return self._listener.solve(row, request, monitor)

        self._finish(row, _chain(row).run(self._placement, monitor, solve))

    def _take_answer(self, rows: list[FileRow], number: int, answer: WorkerAnswer) -> None:
        """Finish an image's row with the outcome from the worker that processed it."""
        row = rows[number]
        row.messages += answer.messages
        row.warnings += answer.warnings
        if isinstance(answer.outcome, Exception):
            self._fail(row, answer.outcome)
        else:
            self._finish(row, answer.outcome)

    def _pass_on_warnings(self, row: FileRow) -> None:
        is_alone = len(self.batch.files) == len(self.rows) == 1
        for warning in row.warnings:
            self._monitor.warn(warning if is_alone else f"{row.title}: {warning}")

    def _finish(self, row: FileRow, outcome: ChainOutcome) -> None:
        row.is_short = outcome.is_short
        self._end(row, "done", outcome.summary)

    def _fail(self, row: FileRow, error: Exception) -> None:
        traceback.clear_frames(error.__traceback__)  # or the row would keep the run's arrays
        row.error = error
        self._end(row, "failed", cause_of(error))

    def _end(self, row: FileRow, state: Any, detail: str = "") -> None:
        row.state, row.detail, row.share = state, detail, state != "failed"
        self._pass_on_warnings(row)
        self._listener.on_end(row)

    def _write_summaries(self) -> None:
        finished = {row.title: _chain(row) for row in self.rows if row.state != "failed"}
        if not finished:
            return
        self._monitor.set_activity("Making the table and the sheet")
        if self.batch.recipe.steps[-1].kind._result_kind.numbered:
            self._write(TABLE, joined_tables(finished))
        self._write(SHEET, sheet(finished, self._monitor.check))

    def _write(self, name: str, content: bytes) -> None:
        (self.batch.output / name).write_bytes(content)
        self.written.append(self.batch.output / name)


def _chain(row: FileRow) -> Chain:
    assert row.chain
    return row.chain


def _kind_of(row: FileRow) -> tuple[int, bool]:
    """A key of what two images must share for one to reuse the other's automatic parameters."""
    image = _chain(row).image
    return len(image.channels), image.spacing is None
