"""The widget that runs a recipe on a folder."""

import html
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, PushButton
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, QTimer
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from napari_ddm.gui import remembered
from napari_ddm.gui.background import Background
from napari_ddm.gui.closing import ask_before_closing
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import Text, group, row, stack
from napari_ddm.gui.controls.edits import PathEdit
from napari_ddm.gui.controls.reports import Report
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.layers import unwrapped
from napari_ddm.io.readers.file_sets import made_lazy
from napari_ddm.io.readers.opening import open_auxiliary
from napari_ddm.workflows.batch import recipe_batch
from napari_ddm.workflows.folder_run import FolderRun
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import read_recipe
from napari_ddm.workflows.rows import FileRow
from napari_ddm.workflows.step import Placement
from napari_ddm.workflows.summary_tables import reason_of, tally

TITLE = "Apply to folder"

_POLL_MILLISECONDS = 150
_AUTOMATIC = [("Anew for each file", False), ("Held from the first file", True)]
_STATES = {
    "waiting": "Waiting",
    "running": "{}",
    "done": "Done",
    "skipped": "Done before",
    "failed": "Failed: {}",
    "left out": "Left out: {}",
    "earlier": "Earlier run: {}",
}


class FolderWidget(QWidget):
    """The dock widget that runs a recipe on a folder: one from a file, or one handed to `take`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self._viewer, self._handed = unwrapped(napari_viewer), list[Callable[[], Recipe]]()
        self.run: FolderRun | None = None
        self._shown: object = None
        self.recipe = PathEdit("file", "Recipe", "As Save recipe wrote it.", "*.txt *.ini")
        self.images = PathEdit("folder", "Images", "Each image in this folder is processed.")
        self.results = PathEdit("folder", "Results", "Files that are finished there are skipped.")
        self.results.hint("results, beside the images")
        self.automatic = ComboBox(
            label="Automatic",
            choices=_AUTOMATIC,
            tooltip="Weights and sizes that the recipe leaves open. Hold them to compare "
            "conditions that were recorded with the same settings.",
        )
        self.subfolders = CheckBox(
            text="Include subfolders", tooltip="Their results get subfolders of the same names."
        )
        self.overwrite = CheckBox(
            text="Replace other results",
            tooltip="Those that this recipe has not made from the images as they are now.",
        )
        self.steps, self.status = Text(), Status()
        self.cluster = ClusterControls(self._viewer, asks_for_results=False)
        self.run_button = PushButton(text="Run", tooltip="Process every file that is not finished.")
        self.cancel_button = PushButton(text="Cancel", enabled=False, tooltip="Run resumes later.")
        self.sheet_button = PushButton(
            text="Show before and after", visible=False, tooltip="Add the thumbnails as a layer."
        )
        self.table, self._background = _RowTable(), Background(self._fail)
        self._timer = QTimer(self)
        self._lay_out()
        self._connect()

    def take(self, recipe: Callable[[], Recipe], example: Path | None) -> None:
        """Use what `recipe` gives at each Run, and offer the folder of an example of the images."""
        self._handed, self.recipe.text = [recipe], ""
        self.recipe.hint("the steps below")
        if example:
            self.images.text = str(example.parent)
        self._show_recipe()

    def sizeHint(self) -> QSize:
        return QSize(330, 480)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # the dock is closed
            self.cluster.jobs.stop()
            self._cancel()
        return super().event(event)

    def _lay_out(self) -> None:
        self._settings = group(
            self.recipe,
            self.steps,
            self.images,
            self.subfolders,
            self.results,
            self.automatic,
            self.overwrite,
        )
        buttons = row(self.run_button, self.cancel_button)
        self._pinned = group(self.status.widget, self.sheet_button, buttons, labels=False)
        top = self.cluster.offer.native, self._settings.native
        layout = stack(self, *top, self.cluster.section, self.table, self._pinned.native)
        layout.setStretchFactor(self.table, 1)
        self.setMinimumWidth(300)

    def _connect(self) -> None:
        self.recipe.line_edit.changed.connect(self._show_recipe)
        self.run_button.changed.connect(self._start)
        self.cancel_button.changed.connect(self._cancel)
        self.sheet_button.changed.connect(self._show_sheet)
        self._timer.timeout.connect(self._show_rows)
        self.destroyed.connect(self._background.cancel)
        self.destroyed.connect(self.cluster.jobs.watching.cancel)
        self.cluster.reported.connect(self._show_job)
        ask_before_closing(
            self, lambda: bool(self._background.monitor) or self.cluster.jobs.is_sending
        )
        self._settings.changed.connect(self.status.clear_error)
        self._kept = {
            "folder/recipe": self.recipe.line_edit,
            "folder/images": self.images.line_edit,
        }
        remembered.restore(self._kept)

    def _read_recipe(self) -> Recipe:
        if path := self.recipe.read():
            return read_recipe(path)
        if not self._handed:
            raise ValueError(f"Choose a recipe, or press {TITLE} in the widget that made a result.")
        return self._handed[0]()

    def _show_recipe(self) -> None:
        try:
            recipe = self._read_recipe()
        except ValueError:  # Run explains, for the user may still be typing
            self.steps.show_text("")
        else:
            self.steps.show_text(" → ".join(step.kind.title for step in recipe.steps))
            if (key := (self.recipe.text, recipe.holds)) != self._shown:
                self.automatic.value, self._shown = recipe.holds, key  # the user's own choice stays

    def _start(self) -> None:
        self.run = None
        self._show_rows()
        self._show_recipe()  # it may have been edited
        try:
            recipe = replace(self._read_recipe(), holds=self.automatic.value)
            if not (images := self.images.read()) or not Path(images).is_dir():
                raise ValueError("Under Images, choose the folder that holds them.")
            results = self.results.read() or str(Path(images, "results"))
            options = {"overwrite": self.overwrite.value, "subfolders": self.subfolders.value}
            batch = recipe_batch(recipe, [images], results, **options)
            run = FolderRun(batch, Placement(self.cluster.read()))
            if self.cluster.submits:
                self.cluster.submit_files(recipe, images, results, **options)
        except (ValueError, OSError) as error:
            self.status.show_error(error)
            return
        self.cluster.remember()
        remembered.remember({key: each.value for key, each in self._kept.items()})
        if not self.cluster.submits:
            self.run = run
            self._set_busy(True)
            self._background.submit(run.run, self._finish)

    def _show_job(self, line: str) -> None:
        """Show the state of a job on a cluster, unless a run from this computer has the status."""
        if not self._background.monitor:
            self._set_busy(self.cluster.is_following)
            self.status.show_text(line)

    def _show_rows(self) -> None:
        rows = list(self.run.rows) if self.run else []
        self.table.show_rows(rows)
        if monitor := self._background.monitor:
            done = sum(each.share for each in rows)
            self.status.show_text(f"{monitor.activity}…", int(100 * done / max(len(rows), 1)))

    def _finish(self, _: None) -> None:
        assert self.run
        self._set_busy(False)
        rows = self.run.rows
        failed = [each for each in rows if each.state == "failed"]
        warnings = [f"{each.title} failed: {each.detail}" for each in failed[:1]]
        warnings += self.run.warnings
        if warned := sum(bool(each.warnings) for each in rows):
            warnings.append(f"{warned} file(s) have warnings. Point at a row to read them.")
        text = f"Finished: {tally(rows)} See {self.run.written[0].name}."
        self.status.show(Report(text, 100, tuple(warnings), tuple(map(str, self.run.written))))
        self.sheet_button.visible = bool(self.run.sheets)

    def _cancel(self) -> None:
        if self._background.monitor:
            self._background.cancel()
            self._set_busy(False)
            self.status.show_text("Cancelled. Run goes on from here.")
        else:
            self.cluster.cancel_job()

    def _fail(self, error: Exception) -> None:
        self._set_busy(False)
        self.status.show_error(error)

    def _set_busy(self, busy: bool) -> None:
        self._settings.enabled = self.cluster.controls.enabled = not busy
        self.run_button.enabled, self.cancel_button.enabled = not busy, busy
        self.sheet_button.visible = False
        self._show_rows()
        if busy:
            self._timer.start(_POLL_MILLISECONDS)
        else:
            self._timer.stop()

    def _show_sheet(self) -> None:
        assert self.run
        try:
            pages = [made_lazy(open_auxiliary(str(path))).data for path in self.run.sheets]
        except (ValueError, OSError) as error:
            self.status.show_error(error)
        else:
            self._viewer.add_image(_stacked(pages), name="before and after", rgb=True)
            self._viewer.reset_view()


def _stacked(pages: list[Any]) -> Any:
    """Lazy pages of thumbnails as one stack, in which the smaller are filled up with white."""
    import dask.array as da

    largest = np.max([page.shape for page in pages], 0)
    widths = ([(0, int(n)) for n in largest - page.shape] for page in pages)
    filled = [da.pad(*each, constant_values=255) for each in zip(pages, widths, strict=True)]
    return da.stack(filled) if pages[1:] else pages[0]


class _RowTable(QTableWidget):
    """A table with a row for each file and series: its progress or outcome, and its objects."""

    def __init__(self) -> None:
        super().__init__(0, 3)
        self.setHorizontalHeaderLabels(["File", "Progress", "Objects"])
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setWordWrap(False)
        columns, rows = self.horizontalHeader(), self.verticalHeader()
        if columns is not None and rows is not None:
            columns.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
            columns.setSectionResizeMode(2, QHeaderView.ResizeMode.Fixed)
            columns.resizeSection(2, columns.sectionSizeHint(2))
            rows.hide()

    def show_rows(self, rows: list[FileRow]) -> None:
        self.setRowCount(len(rows))
        self.setColumnHidden(2, all(count is None for each in rows for count in each.objects))
        for number, each in enumerate(rows):
            state = _STATES[each.state].format(each.detail)
            if each.is_short and each.state != "earlier":
                state = "Short of the tolerance"
            if each.share == 1 and each.warnings and each.state != "failed":
                state += ", with warnings"
            counts = ", ".join(str(count) for count in each.objects if count is not None)
            for column, text in enumerate((each.title, state, counts)):
                if (item := self.item(number, column)) is None or item.text() != text:
                    self.setItem(number, column, item := QTableWidgetItem(text))
                    lines = (reason_of(each) or text, *each.warnings) if column == 1 else (text,)
                    lines += (each.automatic,) if column == 1 and each.automatic else ()
                    item.setToolTip("".join(f"<p>{html.escape(line)}</p>" for line in lines))
