"""Running a batch of files: every series of every input, continuing past failures."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from napari_ddm.api import final_result
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import ERRORS
from napari_ddm.io.readers.file_sets import made_lazy
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.writers.output import is_whole
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.batch import Batch
from napari_ddm.workflows.chain import Chain, ChainOutcome, Link
from napari_ddm.workflows.provenance import history_of
from napari_ddm.workflows.recipe import held_steps, with_held_scale
from napari_ddm.workflows.records import Records
from napari_ddm.workflows.rows import FileRow, RowOpener, row_for
from napari_ddm.workflows.spreading import WorkerAnswer, spread
from napari_ddm.workflows.staging import remove_orphaned_work
from napari_ddm.workflows.step import Placement, Step
from napari_ddm.workflows.summary import Summaries
from napari_ddm.workflows.summary_tables import automatic_cells

_MOST_OPEN_IMAGES = 500  # that go to a cluster's workers together
_UNLIKE = (
    "The values of {!r} cannot be held for it: the two differ in their channels, or only one has a "
    "voxel size."
)


class RunListener:
    """Hooks for reporting on a folder run. This base class reports nothing."""

    def on_opened(self, rows: list[FileRow]) -> None:
        """Called with all the rows whenever a file has been opened, before its images are run."""

    def has_written(self, target: Location) -> bool:
        """Whether an earlier try of this very run wrote an output."""
        return False

    def solve(self, row: FileRow, request: Request, monitor: RunMonitor) -> Result:
        """Run one step of a row, and show whatever is to be shown meanwhile."""
        return final_result(request, monitor)

    def on_end(self, row: FileRow) -> None:
        """Called when a row reaches its final state."""


class _Leader(NamedTuple):
    """The image whose automatic values serve all the others."""

    row: FileRow
    kind: tuple[int, bool]
    steps: tuple[Step, ...]  # with those values


class FolderRun:
    """A batch being run. One failure does not stop the rest, and finished files are skipped.

    Its `rows` can be watched from another thread. The monitor gets the warnings of them all.
    """

    def __init__(self, batch: Batch, placement: Placement) -> None:
        self.batch, self._placement = batch, placement
        self.rows: list[FileRow] = []
        self.written: list[Location] = []  # the summaries
        self.sheets: list[Location] = []  # among those
        self.warnings: list[str] = []  # on the folder as a whole
        steps = batch.recipe.steps
        self._holds = batch.recipe.holds or any(s.values.get("scale") == "auto" for s in steps)
        self._leader: _Leader | None = None

    def run(self, monitor: RunMonitor, listener: RunListener | None = None) -> None:
        self._monitor, self._listener = monitor, listener or RunListener()
        self.rows[:] = map(row_for, self.batch.files)
        self._summaries = Summaries(self.batch, monitor) if self.batch.is_recipe else None
        if self._holds:
            self._find_finished_leader()
        waiting = self._unfinished_images()
        if self._placement.backend == "threads":
            for row, chain in waiting:
                self._run_here(row, chain)
        else:  # an open PNG would hold its pixels
            lazy = ((row, replace(chain, image=made_lazy(chain.image))) for row, chain in waiting)
            while group := list(itertools.islice(lazy, _MOST_OPEN_IMAGES)):
                take_in = partial(self._take_answer, [row for row, _ in group])
                for number in spread([c for _, c in group], self._placement, monitor, take_in):
                    self._run_here(*group[number])
        if self._summaries:
            self._summarise(self._summaries)

    def _unfinished_images(self) -> Iterator[tuple[FileRow, Chain]]:
        """Open the images one by one, settle those that need no worker, and yield the others."""
        opener, position = RowOpener(self.batch, self._exists_already), 0
        for file in self.batch.files:
            self._monitor.check()
            images = opener.rows_of(file)
            self.rows[position : position + 1] = [row for row, _ in images]
            position += len(images)
            self._listener.on_opened(self.rows)
            for row, open_image in images:
                chain = None
                with self._attempt(row):
                    if opened := open_image():
                        chain = self._unless_finished(row, self._with_held_values(row, opened))
                    else:
                        self._end(row)
                if chain and self._summaries and self.batch.overwrite:
                    self._summaries.withdraw()
                if chain and self._holds and not self._leader:
                    self._run_here(row, chain)
                elif chain:
                    yield row, chain

    def _exists_already(self, target: Location) -> bool:
        """Whether a model's command is to leave an output as it is. A recipe has its records."""
        if self.batch.is_recipe:
            return False
        return (self.batch.skip_existing and is_whole(target)) or self._listener.has_written(target)

    def _unless_finished(self, row: FileRow, chain: Chain) -> Chain | None:
        outcome, row.pixels = chain.look_up(self._monitor_for(row))
        if outcome:
            self._finish(row, outcome)
        return None if outcome else chain

    def _find_finished_leader(self) -> None:
        """Hold the values of the first image that an earlier run finished with its own."""
        if not self.batch.is_recipe:
            targets = [row.target for row in self.rows if row.target]
            for target in filter(self._exists_already, targets):
                if "scale" in (link := (history_of(target) or [{}])[-1]):
                    steps = with_held_scale(self.batch.recipe.steps, [link])
                    self._leader = _Leader(FileRow("", self.rows[0].origin), (0, False), steps)
                    return
            return
        opener = RowOpener(self.batch, self._exists_already)
        for row, open_image in (each for f in self.batch.files for each in opener.rows_of(f)):
            self._monitor.check()
            with contextlib.suppress(*ERRORS):  # the run itself reports it
                if (chain := open_image()) and (
                    links := chain.finished_links(self._monitor.child())
                ):
                    self._hold(row, chain, links)
                    return

    def _hold(self, row: FileRow, chain: Chain, links: Sequence[Link]) -> None:
        steps = with_held_scale(self.batch.recipe.steps, list(links))
        if self.batch.recipe.holds:
            steps = held_steps(steps, list(links))
        self._leader = _Leader(row, _kind_of(chain), steps)

    def _with_held_values(self, row: FileRow, chain: Chain) -> Chain:
        if not (leader := self._leader) or row.target == leader.row.target:
            return chain
        if self.batch.recipe.holds and _kind_of(chain) != leader.kind:
            raise ValueError(_UNLIKE.format(leader.row.title))
        held = {"held_from": leader.row.title} if self.batch.recipe.holds else {}
        return replace(chain, steps=leader.steps, noted=chain.noted | held)

    @contextlib.contextmanager
    def _attempt(self, row: FileRow) -> Iterator[None]:
        self._monitor.check()
        try:
            yield
        except ERRORS as error:
            row.fail(error)
            self._end(row)

    def _monitor_for(self, row: FileRow) -> RunMonitor:
        monitor = self._monitor.child()
        monitor.messages, monitor.warnings = row.messages, row.warnings
        monitor.on_warning = lambda _: self._pass_on_warnings(row)
        self._pass_on_warnings(row)
        return monitor

    def _run_here(self, row: FileRow, chain: Chain) -> None:
        steps, monitor = chain.steps, self._monitor_for(row)

        def solve(number: int, request: Request, own: RunMonitor) -> Result:
            row.state, row.share = "running", number / len(steps)
            row.detail = f"{number + 1} of {len(steps)}: {steps[number].kind.title}"
            self._monitor.set_activity(f"{row.title}, step {row.detail}")
            return self._listener.solve(row, request, own)

        with self._attempt(row):
            outcome = chain.run(self._placement, monitor, solve)
            if self._holds and not self._leader:
                self._hold(row, chain, outcome.links)
            self._finish(row, outcome)

    def _take_answer(self, rows: list[FileRow], number: int, answer: WorkerAnswer) -> None:
        """Finish an image's row with the outcome from the worker that processed it."""
        row = rows[number]
        row.messages += answer.messages
        row.warnings += [each for each in answer.warnings if each not in row.warnings]
        if isinstance(answer.outcome, Exception):
            row.fail(answer.outcome)
            self._end(row)
        else:
            self._finish(row, answer.outcome)

    def _pass_on_warnings(self, row: FileRow) -> None:
        is_alone = len(self.rows) == 1
        for warning in row.warnings:
            self._monitor.warn(warning if is_alone else f"{row.title}: {warning}")

    def _finish(self, row: FileRow, outcome: ChainOutcome) -> None:
        row.state, row.detail = "skipped" if outcome.was_finished else "done", outcome.summary
        row.is_short, row.objects = outcome.is_short, outcome.objects
        row.automatic = ", ".join(map(" ".join, automatic_cells(outcome.links).items()))
        row.record, row.pixels = outcome.record, outcome.pixels
        self._end(row)

    def _end(self, row: FileRow) -> None:
        row.share = 1
        self._pass_on_warnings(row)
        self._listener.on_end(row)
        row.messages = []

    def _summarise(self, summaries: Summaries) -> None:
        self._monitor.set_activity("Making the summaries")
        said = len(self._monitor.warnings)
        remove_orphaned_work(Records(self.batch.output))
        for row in summaries.earlier_rows(self.rows):
            row.share = 1
            self.rows.append(row)
            self._listener.on_end(row)
        self.written, self.sheets = summaries.write(self.rows)
        self.warnings = self._monitor.warnings[said:]


def _kind_of(chain: Chain) -> tuple[int, bool]:
    """A key of what two images must share for one to reuse the other's automatic parameters."""
    return len(chain.image.channels), chain.image.spacing is None
