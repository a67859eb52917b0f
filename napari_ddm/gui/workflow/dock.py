"""The Workflow's dock widget: its parts, laid out and wired together."""

import contextlib
from functools import partial
from typing import Any

from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QPoint, QSize, QTimer, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QApplication, QWidget

from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import stack
from napari_ddm.gui.controls.form import SharedControls
from napari_ddm.gui.controls.image_choice import ImageControls
from napari_ddm.gui.controls.reports import Report, Reporter
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.forecast import ForecastLine
from napari_ddm.gui.layer_files import is_a_psf, was_made_here
from napari_ddm.gui.layers import unwrapped
from napari_ddm.gui.model_panel import call_all
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.run_bar import RunBar
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.sources import image_key
from napari_ddm.gui.workflow.actions import WorkflowActions
from napari_ddm.gui.workflow.base import WorkflowStep
from napari_ddm.gui.workflow.loading import apply_corrections
from napari_ddm.gui.workflow.model_step import ModelStep
from napari_ddm.gui.workflow.sequence import StepSequence
from napari_ddm.gui.workflow.showing import counts, show_results, state_of, with_all_steps
from napari_ddm.gui.workflow.step_list import StepList
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Measure

_NESTED_LAYOUTS = 5  # from a step's controls up to the dock
_QUIET_MILLISECONDS = 40  # after a change, so that a burst of them is looked at once


class WorkflowWidget(QWidget):
    """The dock widget Workflow."""

    changed = Signal()  # what Run would do

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer = unwrapped(napari_viewer)
        self.image = ImageControls(viewer, self._is_no_image)
        self.cluster, self.wipe = ClusterControls(viewer), WipeOverlay(viewer)
        self.steps = StepList(viewer, SharedControls(self.image, self.cluster), self.wipe)
        self.status, self._news = Status(), Reporter()
        self._speaker = self._news  # whose text the status shows
        self._shown = ""  # the key of the image that the status is about
        self.sequence, self._is_closed = StepSequence(self.steps), False
        self._uncorrected: Recipe | None = None  # one that was loaded before any image
        self.forecast = ForecastLine(self._stale_settings, self.changed)
        self.results = WorkflowActions(viewer, self._news, self.steps, self.load)
        self.cluster.ended.connect(self.refresh)  # first, for its layers may change the image
        self.bar = RunBar(
            self, self.cluster, self._news, self._run, self.sequence.cancel, self._job
        )
        self._timer, self._scroll_timer = QTimer(self), QTimer(self)
        for timer in (self._timer, self._scroll_timer):
            timer.setSingleShot(True)
        self._lay_out()
        self._connect()
        self.refresh()

    def load(self, recipe: Recipe) -> None:
        """Replace the steps with a recipe's."""
        if self.sequence.running:
            raise ValueError("Wait for the run to end, or cancel it.")
        self._uncorrected = recipe
        self._news.show_text("Loaded the recipe.")
        self._correct_image()
        self.steps.load(recipe)
        self.refresh()

    def refresh(self) -> None:
        """Bring the steps' inputs and states, and the status, up to date."""
        self._timer.stop()
        if self._is_closed:
            return
        if self.sequence.running is None:
            self._correct_image()
            self._news.turn_to(image := next(map(image_key, self.steps.raw), ""))
            self.steps.feed()
            if image != self._shown:
                self._shown, self._speaker = image, self._news
            self._timer.stop()  # for the changes that feeding has made
            self.changed.emit()
        for step, card in zip(self.steps.steps, self.steps.cards, strict=True):
            state = "running" if step is self.sequence.running else state_of(step)
            card.show_state(state if card.switch.isChecked() else "off")
        self._show_status()

    def sizeHint(self) -> QSize:
        return QSize(350, 520)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # the dock is closed
            self._is_closed = True
            self.sequence.cancel()
            for step in self.steps.steps:
                step.shut_down()
            self._stop()
        return super().event(event)

    def _lay_out(self) -> None:
        parts = self.image.main.native, self.steps, self.wipe.row.native
        stack(settings := QWidget(), *parts, self.image.section, self.cluster.section).addStretch()
        others = self.results.menu_button, self.results.folder_button
        self.scrolling = self.bar.lay_out(
            settings, self.status, self.forecast, self.results.save_button, others
        )

    def _connect(self) -> None:
        self._timer.timeout.connect(self.refresh)
        self.steps.added.connect(self._listen_to)
        self.sequence.moved_on.connect(self._lock)
        self.sequence.ended.connect(self._end)
        self.steps.opened.connect(self._scroll_soon)
        self._scroll_timer.timeout.connect(self._show_open_step)
        if scroll_bar := self.scrolling.verticalScrollBar():
            scroll_bar.rangeChanged.connect(self._keep_running_step_in_view)
        self._news.changed.connect(partial(self._hear, self._news))
        layers = self._viewer.layers.events
        for signal in (layers.inserted, layers.removed, layers.renamed, self.steps.edited):
            signal.connect(self._refresh_soon)
        for control in (self.image.layer, self.image.geometry, self.cluster.controls):
            control.changed.connect(self._refresh_soon)
        layers.connect(self._note_layer_event)
        workers = self.forecast.background, self.cluster.background
        self._stop = partial(call_all, [*(n.cancel for n in workers), self.cluster.jobs.stop])
        self.destroyed.connect(self._stop)

    def _listen_to(self, step: WorkflowStep) -> None:
        step.reporter.changed.connect(partial(self._hear, step.reporter))
        if isinstance(step, ModelStep):
            step.previewed.connect(self.forecast.expect)
            step.warmed_up.connect(self.forecast.refresh)
            step.runner.finished.connect(self.forecast.correct)

    def _is_no_image(self, layer: Image) -> bool:
        """Whether a newly selected layer is a PSF, and so not the next image to work on."""
        steps = self.steps.steps if "steps" in vars(self) else []
        forms = (each.form for each in steps if isinstance(each, ModelStep))
        return is_a_psf(layer) or was_made_here(layer) or any(n.is_a_psf(layer) for n in forms)

    def _note_layer_event(self, event: Any) -> None:
        if event.type in ("data", "scale", "units", "axis_labels", "paint"):
            self._refresh_soon()

    def _refresh_soon(self) -> None:
        with contextlib.suppress(RuntimeError):  # Qt has deleted the timer, with its window
            self._timer.start(_QUIET_MILLISECONDS)

    def _scroll_soon(self) -> None:
        """Bring an opened step into view, once Qt has laid it out."""
        self._scroll_timer.start(_QUIET_MILLISECONDS)

    def _keep_running_step_in_view(self, *_: int) -> None:
        """Scroll again if a run's messages have taken room from the steps."""
        if not self.bar.run_button.enabled:
            self._scroll_soon()

    def _show_open_step(self) -> None:
        """Scroll no further from the top than the open step's controls need."""
        for _ in range(_NESTED_LAYOUTS):  # each one asks its parent's to follow
            QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
        bar, content = self.scrolling.verticalScrollBar(), self.scrolling.widget()
        for card in self.steps.cards:
            if card.is_open and bar and content:
                top = card.mapTo(content, QPoint()).y()
                bar.setValue(min(top, top + card.height() - bar.pageStep()))

    def _correct_image(self) -> None:
        if (recipe := self._uncorrected) and self.steps.raw:
            self._uncorrected = None
            try:
                said = apply_corrections(recipe, self.image, self._viewer)
            except ValueError as error:
                said = (str(error),)
            self._news.turn_to(image_key(self.steps.raw[0]))
            self._news.show(Report("Loaded the recipe.", warnings=said))

    def _stale_settings(self) -> list[Settings]:
        steps = () if self.sequence.running else self.steps.active
        return [each.read() for each in steps if isinstance(each, ModelStep) and not each.is_fresh]

    def _job(self) -> tuple[Recipe, Image]:
        self.image.read_axes()
        self.image.apply_voxel()
        return self.steps.recipe(), self.steps.raw[0]

    def _run(self) -> None:
        self.image.apply_voxel()
        self.refresh()
        self._news.show_news("")
        if not self.steps.active or not self.steps.raw:
            self._news.show_error(ValueError("Open an image, and add a step."))
        elif not self.steps.stale:
            self._finish("Nothing has changed.")
        elif self._are_sound(self.steps.stale):
            self.sequence.start()

    def _are_sound(self, steps: list[WorkflowStep]) -> bool:
        """Show a later step's mistake now, and not after the earlier ones have taken their time."""
        for step in steps:
            try:
                if isinstance(step, ModelStep):
                    step.read().builder.sketch  # noqa: B018 (building it checks its values)
            except (ValueError, TypeError) as error:
                self.steps.card_of(step).expand()
                step.reporter.show_error(error)
                self._hear(step.reporter)
                return False
        return True

    def _lock(self, is_locked: bool = True) -> None:
        self.bar.set_running(is_locked)
        self.image.set_enabled(not is_locked)
        self.cluster.controls.enabled = not is_locked
        self.steps.set_locked(is_locked)
        self.refresh()

    def _end(self, last: WorkflowStep) -> None:
        if self._is_closed:
            return
        self._lock(False)
        if not self.steps.stale:
            self._finish(f"Done in {words.duration(self.sequence.seconds)}.")
        elif last.reporter.report.is_error:
            self.steps.card_of(last).expand()

    def _finish(self, text: str) -> None:
        before = show_results(self._viewer.layers, self.steps, self.sequence.made)
        self.wipe.sources, active = before or self.wipe.sources, self.steps.active
        text = f"{text} {counts(active)}".strip()
        self._news.show(Report(text, 100, self._news.report.warnings))
        if active[-1].kind is Measure:  # for its table
            self.steps.card_of(active[-1]).expand()
        self._scroll_soon()

    def _hear(self, speaker: Reporter) -> None:
        with contextlib.suppress(RuntimeError):  # Qt has deleted the controls, with their window
            self._speaker = speaker if speaker.report.text else self._news
            self._show_status()
            if self.sequence.running is None:
                self._refresh_soon()

    def _show_status(self) -> None:
        """Show the latest text, with the warnings and details of all steps."""
        steps = self.steps.active
        speaking = next((each for each in steps if each.reporter is self._speaker), None)
        report = (speaking.reporter if speaking else self._news).report
        if speaking:
            sequence, text = self.sequence, report.text
            if speaking is sequence.running and not report.is_error:
                place = f" ({sequence.number} of {sequence.count})" if sequence.count > 1 else ""
                text = f"{speaking.title}{place}. {text}"
            report = report._replace(text=text, warnings=self._news.report.warnings)
        elif report.percent == 100 and self.steps.stale:
            report = report._replace(text="Not all steps are up to date. Press Run.", percent=0)
        self.status.show(with_all_steps(report, steps))
