"""A step of the Workflow that runs a model: on the raw image, or on an earlier step's result."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from napari_ddm.gui.controls.containers import Text, stack
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.form import SharedControls
from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.export_code import channel_setting, recipe_of
from napari_ddm.gui.layer_files import channel_name, finest_data, notes_of, root_id
from napari_ddm.gui.layers import edition
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.model_panel import ModelPanel
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.sources import image_key
from napari_ddm.gui.workflow.base import LastRun, WorkflowStep
from napari_ddm.gui.workflow.catalogue import title_of
from napari_ddm.gui.workflow.loading import FOR_FOLDERS, chosen_layers, open_files
from napari_ddm.gui.workflow.searched_channel import SearchedChannel
from napari_ddm.gui.workflow.typed_units import TypedUnits
from napari_ddm.models.operation import Operation
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Step

_NO_PART_IN_THE_RESULT = "backend", "memory", "overwrite"
_IF_SHORT = "It is short of its end: check Step limit and Tolerance, under More settings."
_IF_EDITED = "The new labels lack your corrections, which stay in {!r}. Correct them again."
_TABLE_HEIGHT = 170  # pixels


class ModelStep(ModelPanel):
    """A model's form as a `WorkflowStep`.

    Until the step before it is run, the raw layers stand in for its input, so that it can be set.
    """

    edited, stopped = Signal(), Signal()

    def __init__(
        self, viewer: Any, kind: type[Operation], wipe: WipeOverlay, shared: SharedControls
    ) -> None:
        super().__init__(viewer, kind, Reporter(), wipe, shared)
        self.last_run: LastRun | None = None
        self.is_fresh = self._has_input = self._reads_raw = False
        self._image, self._runs = "", dict[str, LastRun | None]()  # by each image's key
        self._roots: list[str] = []  # of the input's layers
        self._names: list[str | None] = []  # of their channels
        self._loaded: tuple[Step, Recipe] | None = None
        self._is_pending = False  # whether that waits for an image to be shown on
        self._kept: dict[str, Any] = {}  # its settings that no control shows
        self._basis: object = None  # of the present run
        self.channel = SearchedChannel()
        self.from_raw = CheckBox(
            text="Start from the raw image", tooltip="And not from the step before."
        )
        self.note, fields = Text(), self.form.fields
        edits = [*fields.controls.values(), *([fields.psf.widths] if fields.psf else [])]
        lengths = [each for each in edits if isinstance(each, NumberEdit) and each.is_a_length]
        self._units = TypedUnits(lengths, lambda: self.form.is_calibrated)
        self._lay_out()
        self.channel.changed.connect(self._take_channel)
        for control in (self.form, self.from_raw):
            control.changed.connect(self._announce)
        self.runner.finished.connect(self._record_run)
        self.runner.busy.connect(self._note_stop)

    @property
    def title(self) -> str:
        return title_of(self.kind) + (f" in {name}" if (name := self.channel.title) else "")

    @property
    def results(self) -> tuple[Any, ...]:
        return self.last_run.layers(self._viewer) if self.last_run else ()

    @property
    def output(self) -> tuple[Image, ...]:
        """The layers for the next step: its results, or while it is stale, what it will work on."""
        sources = self.form.sources
        return self.results if self.is_fresh else sources.layers if sources else ()

    def follow(self, raw: tuple[Image, ...], earlier: Sequence[WorkflowStep]) -> None:
        if (image := image_key(raw[0]) if raw else "") != self._image:
            self._runs[self._image], self._image = self.last_run, image
            self.last_run = self._runs.pop(image, None)
            self.reporter.turn_to(image)
            self.table.let_go()
            if self.results and (live := LiveTable.of(finest_data(self.results[-1]))):
                self.table.follow(live)
        source = None if self.from_raw.value else last_image_step(earlier)
        layers = raw if source is None else source.output
        self._reads_raw, self._has_input = source is None, source is None or source.is_fresh
        if self.kind._result_kind.labels:
            taken = [each.channel.key for each in earlier if isinstance(each, ModelStep)]
            self.channel.offer(layers, raw, taken)
        self._feed(layers)
        if self._is_pending and layers:
            self._show_loaded(layers)
        self.is_fresh = False
        if self.last_run and self._has_input and self.results:
            with contextlib.suppress(ValueError, TypeError):
                self.is_fresh = self.last_run.basis == _basis_of(self.read())
        self._enable_preview()

    def read(self) -> Settings:
        """The form's settings, unless the viewer cannot run the step as it stands."""
        if self._is_pending and self._image:
            raise ValueError(self.note.value)
        if "projection" in self._kept:
            raise ValueError("Only a run on a folder can project. Press Apply to folder.")
        if self.channel.is_missing:
            raise ValueError(
                "Under Channel, choose the one that shows the objects. If it is not listed, its "
                "layer is deleted, or a step above leaves it out."
            )
        settings = self._read_form()
        holds_channels = "C" in settings.axes.names and settings.axes.channels > 1
        if self.kind._result_kind.numbered and holds_channels:
            raise ValueError(
                "The layer holds several channels. To choose one, right-click it in the layer "
                "list, and choose Split Stack."
            )
        return settings

    def load(self, step: Step, recipe: Recipe, earlier: Sequence[WorkflowStep] = ()) -> None:
        self._loaded, self._is_pending = (step, recipe), True
        self._kept = {name: step.values[name] for name in FOR_FOLDERS if name in step.values}
        self.from_raw.value = step.values.get("raw", False)
        self.note.show_text("Open an image to see this step's settings.")
        self.set_locked(False)

    def recipe(self, earlier: Sequence[WorkflowStep]) -> Recipe:
        if self._loaded and self._is_pending:
            return replace(self._loaded[1], steps=(self._loaded[0],))
        recipe = recipe_of(settings := self._read_form())
        values = dict(recipe.steps[0].values)
        is_unchosen = self.channel.is_missing
        if is_unchosen and (self.channel.key or not self._loaded):
            self.read()  # which says what is wrong
        if is_unchosen or not self._reads_raw:
            values = {k: v for k, v in values.items() if k not in ("channel", "channels")}
            values |= (
                self._loaded_channels() if is_unchosen else self._channels_among_input(settings)
            )
        if self.from_raw.value and last_image_step(earlier):
            values["raw"] = True
        return replace(recipe, steps=(Step(self.kind, values | self._kept),))

    def start(self) -> None:
        try:
            self._basis = _basis_of(self.read())
        except (ValueError, TypeError) as error:
            self.reporter.show_error(error)
            self.stopped.emit()
        else:
            self.runner.start()

    def cancel(self) -> None:
        self.runner.cancel()

    def set_locked(self, is_locked: bool) -> None:
        self.form.set_enabled(not (is_locked or self._is_pending))
        self.channel.row.enabled = self.from_raw.enabled = not (is_locked or self._is_pending)
        self._set_busy(is_locked)

    def _lay_out(self) -> None:
        self.more.addWidget(self.from_raw.native)
        self.table.setFixedHeight(_TABLE_HEIGHT)
        parts = self.advice, self.note, self.channel.row, self.form.main, self.preview.box
        stack(self, *(each.native for each in parts), self.table, self.judging, self.more)
        self.advice.show_text(self.kind._advice)

    def _announce(self) -> None:
        self.edited.emit()

    def _enable_preview(self) -> None:
        """Offer a preview only of the true input, and not of the layers that stand in for it."""
        if not self._has_input:
            self.preview.box.value = False
        wait = "" if self._has_input else " (run the steps above first)"
        self.preview.box.text = f"Live preview{wait}"
        self.preview.box.enabled = self.sweep.button.enabled = self._has_input

    def _feed(self, layers: tuple[Image, ...]) -> None:
        self._roots = list(map(root_id, layers))
        self._names = [channel_name(each) for each in layers]
        if self.kind._result_kind.labels:
            layers = tuple(n for n in layers if root_id(n) == self.channel.value) or layers[:1]
        self.form.feed(layers)

    def _take_channel(self) -> None:
        self.reporter.clear_error()
        self.edited.emit()

    def _channels_among_input(self, settings: Settings) -> dict[str, Any]:
        """The recipe's line for the chosen channels, counted within an earlier step's result."""
        numbers = [self._roots.index(root_id(each)) for each in settings.sources.layers]
        return channel_setting(self._names, numbers)

    def _loaded_channels(self) -> dict[str, Any]:
        values = self._loaded[0].values if self._loaded else {}
        return {name: values[name] for name in ("channel", "channels") if name in values}

    def _read_form(self) -> Settings:
        settings = self.form.read()
        self._units.check()
        return settings

    def _show_loaded(self, layers: tuple[Image, ...]) -> None:
        """Put a recipe's step into the controls, now that there is an image to do that for."""
        assert self._loaded
        step, self._is_pending = self._loaded[0], False
        notes = [f"{name} = {value}" for name, value in self._kept.items()]
        notes = [f"Only in a folder: {', '.join(notes)}."] if notes else []
        try:
            chosen = chosen_layers(step, layers)
        except ValueError as error:
            chosen, notes = (), [*notes, str(error)]
        if self.kind._result_kind.labels:
            if chosen[1:]:
                notes.append("A folder's run searches several channels. Here, choose one.")
            self.channel.choose(chosen[0] if len(chosen) == 1 else None)
            self._feed(layers)
        else:
            for row in self.form.channels.rows:
                row.tick.value = row.key in map(root_id, chosen)
        try:
            self.form.write(step.values)
            self._units.take_recipe(self._loaded[1].in_micrometres)
            open_files(step, self.form, self._viewer)
        except (ValueError, TypeError, OSError) as error:
            self._is_pending, notes = True, [*notes, f"This step cannot be shown. {error}"]
        self.note.show_text(" ".join(notes))
        self.set_locked(False)

    def _record_run(self, *_: object) -> None:
        assert self.runner.run
        report, result = self.reporter.report, self.runner.run.result
        short = "" if result and result.converged else f"{report.text} {_IF_SHORT}"
        own = (n for n in self._viewer.layers if root_id(n) == self.channel.key)
        edited = [_IF_EDITED.format(n.name) for n in own if notes_of(n).get("edited")][-1:]
        warnings = filter(None, (self.channel.doubt, short, *edited, *report.warnings))
        report = report._replace(warnings=tuple(warnings))
        self.last_run = LastRun.of(self._basis, self.runner.run._display.results, report)
        self.reporter.show(report)

    def _note_stop(self, is_busy: bool) -> None:
        if not is_busy:
            self.stopped.emit()


def last_image_step(steps: Sequence[WorkflowStep]) -> ModelStep | None:
    """The last of these steps that makes an image, and not labels or a table."""
    models = (each for each in reversed(steps) if isinstance(each, ModelStep))
    return next((each for each in models if not each.kind._result_kind.labels), None)


def _basis_of(settings: Settings) -> object:
    """A key of all that a step's result depends on."""
    layers = [edition(n) for n in (*settings.sources.layers, settings.mask) if n is not None]
    options = {k: v for k, v in settings.options.items() if k not in _NO_PART_IN_THE_RESULT}
    return layers, settings.fields, settings.psf_values, options, settings.look
