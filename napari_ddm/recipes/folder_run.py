"""A recipe on many files: one failure does not stop the rest, and finished files are skipped."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.failures import ERRORS, cause_of
from napari_ddm.io.opening import ImageFile
from napari_ddm.io.output_names import folded, in_folder, of_series
from napari_ddm.io.readers.file_sets import expanded, images_in
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import Location, full_name, located
from napari_ddm.io.writers.table import as_text, read_table
from napari_ddm.recipes.chain import Chain, completed, holding
from napari_ddm.recipes.recipe import Recipe, settings_of
from napari_ddm.recipes.sheet import sheet
from napari_ddm.solver.spreading import BatchItem, spread

TABLE, SHEET = "all-objects.csv", "before-and-after.png"
_UNLIKE = (
    "The values of {!r} cannot be held for it: the two differ in their channels, or only one has a "
    "voxel size."
)


@dataclass
class FileRow:
    """What has become of one image."""

    title: str
    chain: Chain | None = None  # None if its file does not open
    state: Literal["waiting", "running", "done", "skipped", "failed"] = "waiting"
    detail: str = ""  # its step, or its error
    share: float = 0  # of its steps that are done
    warnings: list[str] = field(default_factory=list)


class FolderRun:
    """Its `rows` can be watched from another thread. A folder stands for the images in it."""

    def __init__(
        self, recipe: Recipe, inputs: Sequence[str], folder: str, *, overwrite: bool = False
    ) -> None:
        self._recipe, self._overwrite, self.folder = recipe, overwrite, located(full_name(folder))
        self._inputs = [
            path for each in inputs for name in expanded(each) for path in images_in(name)
        ]
        if without_ending(self.folder.name) != self.folder.name:
            raise ValueError(f"The results go to a folder, not to the image {self.folder.name!r}.")
        if any(folded(located(each).parent) == folded(self.folder) for each in self._inputs):
            raise ValueError("The results need a folder of their own, apart from the images.")
        self._targets = in_folder(self._inputs, self.folder, recipe.format, tell_apart=True)
        self.rows: list[FileRow] = []
        self.written: list[Location] = []  # the table and the sheet

    def run(
        self, place: dict[str, Any], monitor: RunMonitor, ended: Callable[[FileRow], object] = id
    ) -> None:
        """`place` has `backend`, `workers` and `memory`. `ended` hears of each row's end."""
        self._place, self._monitor, self._ended = place, monitor, ended
        for source, target in zip(self._inputs, self._targets, strict=True):
            monitor.check()
            self.rows += self._opened(source, target)
        self._refuse_shared_names()
        if self._recipe.holds:
            self._hold()
        for row in self._waiting():
            self._attempt(row, self._skip_if_finished)
        rows = self._waiting()
        for number in spread(list(map(_item, rows)), place, monitor, partial(self._take_in, rows)):
            self._attempt(rows[number], self._run_here)
        self._sum_up()

    def _opened(self, source: str, target: Location) -> Iterator[FileRow]:
        name = located(source).name
        try:
            file = ImageFile(source)
        except ERRORS as error:
            yield self._end(FileRow(name), "failed", cause_of(error))
            return
        for number, series in enumerate(file.names):
            row = FileRow(name + f" · {series}" * (len(file.names) > 1))
            try:
                image = completed(file.open(number), self._recipe)
                own = of_series(target, number, series) if number else target
                row.chain = Chain(image, self._recipe.steps, own, self._overwrite)
                row.warnings += map(file.sentence, filter(None, [*image._notices, image._guess]))
            except ERRORS as error:
                self._end(row, "failed", cause_of(error))
            yield row

    def _refuse_shared_names(self) -> None:
        taken: set[str] = set()
        for row in self._waiting():
            if taken & (own := set(map(folded, _chain(row).outputs))):
                self._end(row, "failed", "Its output has the name of another file's.")
            taken |= own

    def _hold(self) -> None:
        """The first file decides: that of an earlier try, or else the first that succeeds."""
        for action in (self._skip_if_finished, self._run_here):
            for row in self._waiting():
                self._attempt(row, action)
                if row.state in ("done", "skipped"):
                    steps = holding(self._recipe.steps, _chain(row).links() or [])
                    for other in self._waiting():
                        other.chain = replace(_chain(other), steps=steps)
                        if _kind_of(other) != _kind_of(row):
                            self._end(other, "failed", _UNLIKE.format(row.title))
                    return

    def _waiting(self) -> list[FileRow]:
        return [row for row in self.rows if row.state == "waiting"]

    def _attempt(self, row: FileRow, action: Callable[[FileRow], None]) -> None:
        self._monitor.check()
        try:
            action(row)
        except ERRORS as error:
            self._end(row, "failed", cause_of(error))

    def _skip_if_finished(self, row: FileRow) -> None:
        if _chain(row).links():
            self._end(row, "skipped")

    def _run_here(self, row: FileRow) -> None:
        steps, monitor = _chain(row).steps, self._monitor.quiet()
        monitor.notices = row.warnings

        def begin(number: int) -> None:
            row.state, row.share = "running", number / len(steps)
            row.detail = f"{number + 1} of {len(steps)}: {steps[number].kind.title}"
            self._monitor.report(f"{row.title}, step {row.detail}")

        _chain(row).run(self._place, monitor, begin)
        self._end(row, "done")

    def _take_in(self, rows: list[FileRow], number: int, error: str, warnings: list[str]) -> None:
        rows[number].warnings += warnings
        self._end(rows[number], "failed" if error else "done", error)

    def _end(self, row: FileRow, state: Any, detail: str = "") -> FileRow:
        row.state, row.detail, row.share = state, detail, state != "failed"
        self._ended(row)
        return row

    def _sum_up(self) -> None:
        finished = {row.title: _chain(row) for row in self.rows if row.state != "failed"}
        if not finished:
            return
        self._monitor.report("Making the table and the sheet")
        if self._recipe.steps[-1].kind._result_kind.numbered:
            self._write(TABLE, _joined_tables(finished))
        self._write(SHEET, sheet(finished, self._monitor.check))

    def _write(self, name: str, content: bytes) -> None:
        (self.folder / name).write_bytes(content)
        self.written.append(self.folder / name)


def _chain(row: FileRow) -> Chain:
    assert row.chain
    return row.chain


def _kind_of(row: FileRow) -> tuple[int, bool]:
    image = _chain(row).image
    return len(image.channels), image.spacing is None


def _item(row: FileRow) -> BatchItem:
    chain = _chain(row)
    values = ((s, k, v) for s in chain.steps for k, v in s.values.items())
    files = (v for step, key, v in values if settings_of(step.kind)[key].kind == "file")
    named = tuple(each for each in files if Path(each).is_absolute())
    return BatchItem(chain.image, chain.target, partial(_run_alone, chain), named)


def _run_alone(chain: Chain, place: dict[str, Any]) -> str:
    """On a worker. Returns the error, if any."""
    try:
        chain.run(place, RunMonitor(), id)
    except ERRORS as error:
        return cause_of(error)
    return ""


def _joined_tables(chains: dict[str, Chain]) -> bytes:
    """With the file's name first. Where files differ in their columns, cells stay empty."""
    tables = {}
    for title, chain in chains.items():
        labels = chain.outputs[-1]
        tables[title] = read_table(labels.with_name(f"{without_ending(labels.name)}.csv"))
    names = dict.fromkeys(["file", *(name for table in tables.values() for name in table)])
    writer = csv.DictWriter(text := io.StringIO(), list(names))
    writer.writeheader()
    for title, table in tables.items():
        for cells in zip(*(column.tolist() for column in table.values()), strict=True):
            writer.writerow({"file": as_text(title), **dict(zip(table, cells, strict=True))})
    return text.getvalue().encode("utf-8-sig", "replace")
