"""One model's form with its preview, overlays and runner: the body of a dock or of a step."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import PushButton
from napari.utils.notifications import show_info
from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QApplication, QWidget

from napari_ddm.gui.automatic_values import AutomaticValues
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Section, Text, group, row
from napari_ddm.gui.controls.form import Form, SharedControls
from napari_ddm.gui.controls.object_table import ObjectTable
from napari_ddm.gui.controls.plot import ConvergencePlot
from napari_ddm.gui.controls.reports import Report, Reporter
from napari_ddm.gui.export_code import as_command, as_python, files_to_save
from napari_ddm.gui.layer_files import finest_data, notes_of
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.overlays.base import Solved
from napari_ddm.gui.overlays.live_preview import LivePreview
from napari_ddm.gui.overlays.psf_layers import psf_layers
from napari_ddm.gui.overlays.removed import RemovedOverlay
from napari_ddm.gui.overlays.subdomains import SubdomainOverlay
from napari_ddm.gui.overlays.weight_sweep import WeightSweep
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.painting_run import PaintingRun
from napari_ddm.gui.runner import Runner
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.shells import users_shell
from napari_ddm.gui.warm_up import WarmUp
from napari_ddm.models.operation import Operation
from napari_ddm.solver.preview import fit_of
from napari_ddm.solver.result import Result


class ModelPanel(QWidget):
    """The parts that every use of a model has, wired together. Subclasses lay them out."""

    previewed = Signal(object)  # the iterations that a preview took, if it converged
    warmed_up = Signal()  # its kernels have been compiled

    def __init__(
        self,
        viewer: Any,
        model: type[Operation],
        status: Reporter,
        wipe: WipeOverlay,
        shared: SharedControls | None = None,
    ) -> None:
        super().__init__()
        self._viewer, self.kind, self.reporter, self.wipe = viewer, model, status, wipe
        self.form, self.plot = Form(viewer, model, shared), ConvergencePlot()
        status.marks = self.form.marks
        self.form.changed.connect(status.clear_error)  # before a preview can show another
        self._automatic, self._actions = AutomaticValues(self._fail), Background(self._fail)
        common = self.form, status, self._automatic
        self.runner = Runner(self.form, status, self)
        self.preview = LivePreview(viewer, *common, self._show_preview)
        self.warm_up = WarmUp(self.form, self._announce_warm_up)
        self.sweep = WeightSweep(viewer, *common)
        self.removed, self.subdomains = RemovedOverlay(viewer, self._fail), SubdomainOverlay(viewer)
        self.table, self.advice = ObjectTable(viewer), Text()
        self.python_button = PushButton(
            text="Copy as Python", tooltip="Code for napari's console that gives the same result."
        )
        self.command_button = PushButton(
            text="Copy as command", tooltip="A shell command that gives the same result, as a file."
        )
        self._plotted: Result | None = None
        self._group_controls()
        self._connect()

    def shut_down(self) -> None:
        """End all work and remove the temporary layers, as the panel is about to go."""
        for overlay in (self.preview, self.removed, self.subdomains):
            overlay.box.value = False
        self._stop()

    def _group_controls(self) -> None:
        removed = [] if self.kind._result_kind.labels else [self.removed.box]
        sweep = [self.sweep.button] if self.form.fields.weight else []
        # Qt keeps only the native halves of these alive.
        self._judging = group(*removed, self.subdomains.box, *sweep, labels=False)
        self._copying = row(self.python_button, self.command_button)
        self.judging = Section(
            "Judge the result",
            "Ways to tell whether a setting is good.",
            self._judging.native,
            self.plot,
        )
        self.more = Section(
            "More settings",
            "The defaults suit most images.",
            self.form.more.native,
            self.form.output.controls.native,
            self._copying.native,
        )

    def _connect(self) -> None:
        self.python_button.changed.connect(lambda: self._act(partial(self._copy, as_python)))
        self.command_button.changed.connect(lambda: self._act(partial(self._copy, as_command)))
        self.form.changed.connect(self._show_automatic)
        self.runner.busy.connect(self._set_busy)
        self.runner.progressed.connect(self._show_run)
        self.sweep.button.changed.connect(self._uncover_sweep)
        self._viewer.layers.events.removed.connect(self._forget_layer)
        if psf := self.form.fields.psf:
            psf.show_button.changed.connect(lambda: self._act(self._show_psf))
        ends = [self.runner.stop, self.sweep.close, self._actions.cancel, self._automatic.close]
        ends += [each.background.cancel for each in (self.preview, self.removed)]
        ends.append(self.warm_up.stop)
        self._stop = partial(call_all, ends)
        # The form outlives its controls, and goes on hearing of the viewer's layers.
        self.destroyed.connect(partial(call_all, [*ends, self.form.silence]))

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

    def _describe_table(self) -> None:
        """Keep the count in the status line true while the latest result is painted on."""
        layer = self._latest()
        live = layer is not None and self.runner.is_idle and LiveTable.of(finest_data(layer))
        if live and live.error:
            self.reporter.show_error(live.error)
        elif live and notes_of(layer).get("edited"):
            text = f"Edited by hand: {words.counted(live.table)}"
            self.reporter.show(Report(text, 100, tuple(live.warnings)))

    def _announce_warm_up(self) -> None:
        self.warmed_up.emit()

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
        self.reporter.show_news(f"Copied{shell}.{todo}")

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
        self.previewed.emit(result.iterations if result.converged else None)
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


def call_all(calls: list[Callable[[], None]], *_: object) -> None:
    """Make each of the calls, whatever a signal passes."""
    for call in calls:
        call()
