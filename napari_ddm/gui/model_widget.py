"""The dock widget of any one model."""

from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import PushButton
from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QWidget

from napari_ddm.gui.controls.containers import stack
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.export_code import recipe_of
from napari_ddm.gui.forecast import ForecastLine
from napari_ddm.gui.layer_files import notes_of, was_made_here
from napari_ddm.gui.layers import unwrapped
from napari_ddm.gui.measure_widget import TITLE as MEASURE
from napari_ddm.gui.model_panel import ModelPanel, call_all
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.result_actions import ResultActions
from napari_ddm.gui.run_bar import RunBar
from napari_ddm.gui.sources import image_key
from napari_ddm.models.operation import Operation
from napari_ddm.workflows.recipe import Recipe


class ModelWidget(ModelPanel):
    """The dock widget for `model`."""

    model: ClassVar[type[Operation]]

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer, status = unwrapped(napari_viewer), Status()
        super().__init__(viewer, self.model, status, WipeOverlay(viewer))
        self.status, form, runner = status, self.form, self.runner
        self.forecast = ForecastLine(lambda: [form.read()], form.changed)
        self.results = ResultActions(viewer, status, self._latest)
        self.bar = RunBar(self, form.cluster, status, runner.start, runner.cancel, self._job)
        runner.run_button = self.bar.run_button
        self.measure_button = PushButton(
            text=f"{MEASURE}…",
            tooltip="Add backgrounds, rings and foci to the table, or export ROIs.",
        )
        self._lay_out()
        self.measure_button.changed.connect(self._open_measure)
        self.previewed.connect(self.forecast.expect)
        self.warmed_up.connect(self.forecast.refresh)
        runner.busy.connect(self.bar.set_running)
        runner.finished.connect(self.forecast.correct)
        form.layer.changed.connect(self._turn_to_image)
        workers = self.forecast.background, form.cluster.background
        self._stop_dock = partial(call_all, [*(n.cancel for n in workers), form.cluster.jobs.stop])
        self.destroyed.connect(self._stop_dock)
        self._turn_to_image()

    def sizeHint(self) -> QSize:
        return QSize(340, 520)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # the dock is closed
            self.shut_down()
            self._stop_dock()
        return super().event(event)

    def _lay_out(self) -> None:
        stack(
            settings := QWidget(),
            self.advice.native,
            self.form.image.main.native,
            self.form.main.native,
            self.preview.box.native,
            self.wipe.row.native,
            self.table,
            *([self.measure_button.native] if self.model._result_kind.numbered else []),
            self.form.image.section,
            self.judging,
            self.more,
            self.form.cluster.section,
        ).addStretch()
        self.advice.show_text(self.model._advice)
        results = self.results
        others = results.menu_button, results.folder_button
        self.scrolling = self.bar.lay_out(
            settings, self.status, self.forecast, results.save_button, others
        )

    def _turn_to_image(self) -> None:
        """Show the chosen layer's own status. Of a result, say that it is not the raw image."""
        layer = self.form.layer.layer
        if self.runner.is_idle:
            self.status.turn_to(layer and (image_key(layer), len(notes_of(layer).get("chain", ()))))
        if layer is not None and was_made_here(layer) and not self.status.report.text:
            self.status.show_text(f"This step will work on the result {layer.name!r}.")

    def _job(self) -> tuple[Recipe, Image]:
        self.form.image.apply_voxel()
        if (settings := self.form.read()).region.shape != settings.sources.shape:
            raise ValueError("A job works on whole images. Under Solve, choose the whole layer.")
        return recipe_of(settings), settings.source

    def _open_measure(self) -> None:
        _, widget = self._viewer.window.add_plugin_dock_widget("napari-ddm", MEASURE, tabify=True)
        widget.take(self._latest() if self._latest() in self._viewer.layers else None)
