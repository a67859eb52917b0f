"""The dock widget of any model: its parts, laid out and wired together."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import PushButton
from napari.utils.notifications import show_info
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QSizePolicy, QWidget

from napari_ddm.gui.automatic_values import AutomaticValues
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Section, Text, group, row, stack
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.object_table import ObjectTable
from napari_ddm.gui.controls.plot import ConvergencePlot
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.export_code import as_command, as_python, files_to_save
from napari_ddm.gui.layer_files import finest_data, notes_of
from napari_ddm.gui.layers import unwrapped
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.measure_widget import TITLE as MEASURE
from napari_ddm.gui.overlays.base import Solved
from napari_ddm.gui.overlays.live_preview import LivePreview
from napari_ddm.gui.overlays.psf_layers import psf_layers
from napari_ddm.gui.overlays.removed import RemovedOverlay
from napari_ddm.gui.overlays.subdomains import SubdomainOverlay
from napari_ddm.gui.overlays.weight_sweep import WeightSweep
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.result_actions import ResultActions
from napari_ddm.gui.runner import ForecastLine, Runner
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.shells import users_shell
from napari_ddm.models.operation import Operation
from napari_ddm.solver.preview import fit_of
from napari_ddm.solver.result import Result


class ModelWidget(QWidget):
    """The dock widget for `model`."""

    model: ClassVar[type[Operation]]

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer = unwrapped(napari_viewer)
        self.form = Form(viewer, self.model)
        self.status, self.plot = Status(self.form.marks), ConvergencePlot()
        self.form.changed.connect(self.status.clear_error)  # before a preview can show another
        self._automatic, self._actions = AutomaticValues(self._fail), Background(self._fail)
        shared = self.form, self.status, self._automatic
        self.runner = Runner(self.form, self.status, self._set_busy, self._show_run)
        self.preview = LivePreview(viewer, *shared, self._show_preview)
        self.sweep = WeightSweep(viewer, *shared)
        self.removed, self.subdomains = RemovedOverlay(viewer, self._fail), SubdomainOverlay(viewer)
        self.forecast, self.table = ForecastLine(self.form), ObjectTable(viewer)
        self.wipe = WipeOverlay(viewer)
        self.results = ResultActions(viewer, self.status, self._latest)
        self.python_button = PushButton(
            text="Copy as Python", tooltip="Code for napari's console that gives the same result."
        )
        self.command_button = PushButton(
            text="Copy as command", tooltip="A shell command that gives the same result, as a file."
        )
        self.measure_button = PushButton(
            text=f"{MEASURE}…",
            tooltip="Add backgrounds, rings and foci to the table, or export ROIs.",
        )
        self._plotted: Result | None = None
        self._lay_out()
        self._connect()

    def sizeHint(self) -> QSize:
        return QSize(330, 560)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # the dock is closed
            self.preview.box.value = False
            self._stop()
        return super().event(event)

    def _lay_out(self) -> None:
        removed = [] if self.model._result_kind.labels else [self.removed.box]
        sweep = [self.sweep.button] if self.form.fields.weight else []
        judging = group(*removed, self.subdomains.box, *sweep, labels=False)
        self.judging = Section(
            "Judge the result", "Ways to tell whether a setting is good.", judging.native, self.plot
        )
        settings = QWidget()
        sections = self.form.axes_section, self.judging, self.results.section
        self.advice = Text()
        stack(
            settings,
            self.advice.native,
            self.form.basic.native,
            self.preview.box.native,
            self.wipe.row.native,
            self.table,
            *([self.measure_button.native] if self.model._result_kind.numbered else []),
            *sections,
            *self.form.later_sections,
        ).addStretch()
        self.advice.show_text(self.model._advice)
        self.scrolling = QScrollArea()
        self.scrolling.setWidget(settings)
        self.scrolling.setWidgetResizable(True)
        self.scrolling.setFrameShape(QFrame.Shape.NoFrame)
        self.scrolling.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._pinned = group(  # text goes above the buttons, so that they never move
            self.status.widget,
            self.forecast.text,
            row(self.runner.run_button, self.runner.cancel_button, self.results.save_button),
            row(self.python_button, self.command_button),
            labels=False,
        )
        self._pinned.margins = (4, 0, 4, 0)
        stack(self, self.scrolling, self._pinned.native)
        self._judging_controls = judging  # Qt keeps only its native half alive
        self.setMinimumWidth(300)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _connect(self) -> None:
        self.python_button.changed.connect(lambda: self._act(partial(self._copy, as_python)))
        self.command_button.changed.connect(lambda: self._act(partial(self._copy, as_command)))
        self.measure_button.changed.connect(self._open_measure)
        self.form.changed.connect(self._show_automatic)
        self.sweep.button.changed.connect(self._uncover_sweep)
        self._viewer.layers.events.removed.connect(self._forget_layer)
        if psf := self.form.fields.psf:
            psf.show_button.changed.connect(lambda: self._act(self._show_psf))
        workers = self.preview, self.removed, self.forecast, self.form.cluster
        ends = [self.runner.stop, self.sweep.close, self._actions.cancel, self._automatic.close]
        ends += [each.background.cancel for each in workers] + [self.form.cluster.jobs.stop]
        self._stop = partial(_call_all, ends)
        self.destroyed.connect(self._stop)

    def _forget_layer(self, event: Any) -> None:
        """Drop every reference to a removed layer, so that its memory is freed."""
        self._automatic.forget(event.value)
        self.table.forget(event.value)
        if self.wipe.sources and event.value in self.wipe.sources.layers:
            self.wipe.sources = None
        if (run := self.runner.run) and run.layer is event.value and self.runner.is_idle:
            self.runner.run = self._plotted = self.subdomains.run = None
            self.removed.take(None)

    def _latest(self) -> Any:
        return self.runner.run and self.runner.run.layer

    def _open_measure(self) -> None:
        _, widget = self._viewer.window.add_plugin_dock_widget("napari-ddm", MEASURE, tabify=True)
        widget.take(self._latest() if self._latest() in self._viewer.layers else None)

    def _describe_table(self) -> None:
        """Keep the count in the status line true while the latest result is painted on."""
        layer = self._latest()
        live = layer is not None and self.runner.is_idle and LiveTable.of(finest_data(layer))
        if live and live.error:
            self.status.show_error(live.error)
        elif live and notes_of(layer).get("edited"):
            warnings = words.messages([], live.warnings)
            self.status.show_text(f"Edited by hand: {words.counted(live.table)}{warnings}", 100)

    def _uncover_sweep(self) -> None:
        self.preview.box.value = self.removed.box.value = self.wipe.box.value = False

    def _act(self, action: Callable[[Settings], object]) -> None:
        try:
            action(self.form.read())
        except (ValueError, TypeError) as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self.runner.fail(error)

    def _copy(self, write: Callable[[Settings], str], settings: Settings) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(write(settings))
        missing = files_to_save(settings) if write is as_command else []
        todo = f" It reads {' and '.join(missing)}: save the layer there first." if missing else ""
        shell = f", for {users_shell()}" if write is as_command else ""
        self.status.show_text(f"Copied{shell}.{todo}")

    def _show_psf(self, settings: Settings) -> None:
        psf, grid, warnings = settings.builder.psf, settings.builder.psf_grid, list[str]()
        assert psf

        def show(found: list[Any]) -> None:
            self._viewer.layers.extend(psf_layers(settings, found))
            for warning in warnings:
                show_info(warning)

        self._actions.submit(lambda _: psf.make(grid, warnings.append), show)

    def _set_busy(self, busy: bool) -> None:
        if busy:
            self.preview.box.value = False
            self.sweep.cancel()
        for each in (self.preview.box, self.sweep.button, self.python_button, self.command_button):
            each.enabled = not busy

    def _show_automatic(self) -> None:
        if weight := self.form.fields.weight:
            weight.show_automatic(self._automatic.automatic_weight(self.form.read))

    def _show_preview(self, solved: Solved | None, result: Result) -> None:
        self.removed.take(solved)
        self.wipe.sources = solved.sources if solved else self.wipe.sources
        self.forecast.expect(result.iterations if result.converged else None)
        self._show_automatic()

    def _show_run(self, settings: Settings, job: PaintingRun) -> None:
        self.subdomains.take(job, settings.sources, settings.region)
        self.wipe.sources = settings.sources
        if (result := job.latest) and result is not self._plotted:
            self._plotted = result
            self.plot.show_history(result.history, job.request.tol)
        if job.complete and job.painted:
            if self.runner.run and (live := LiveTable.of(finest_data(self.runner.run.layer))):
                self.table.follow(live)
                live.changed.connect(self._describe_table)
            fit = partial(fit_of, job.request, job.painted)
            box = settings.sources.lowered(settings.region)
            self.removed.take(Solved.of(settings.sources, box, fit))


def _call_all(calls: list[Callable[[], None]], *_: object) -> None:
    for call in calls:
        call()
