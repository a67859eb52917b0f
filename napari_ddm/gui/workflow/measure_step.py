"""The step of the Workflow that measures the objects of its earlier steps."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from napari_ddm.gui.controls.containers import group, row, stack
from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import edition, guess_axes, micrometres_of
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.measure_widget import MeasureWidget
from napari_ddm.gui.sources import image_key
from napari_ddm.gui.workflow.base import LastRun, WorkflowStep
from napari_ddm.gui.workflow.model_step import last_image_step
from napari_ddm.gui.workflow.typed_units import TypedUnits
from napari_ddm.models.operation import Operation
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Measure, Step, changed

_NOTHING = 0  # in place of a step's `id`
_MISSING = "a search that is off or gone"
_TABLE_HEIGHT = 150  # pixels


class MeasureStep(MeasureWidget):
    """The form for `measure` as a `WorkflowStep`. It chooses among searches, and not layers."""

    edited, stopped = Signal(), Signal()
    kind: type[Operation] = Measure
    title = "Measure"
    _measures_contents = True

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.reporter: Reporter = self.status
        self.last_run: LastRun | None = None
        self.is_fresh = self._has_input = self._is_calibrated = False
        self._units = TypedUnits([self.ring], lambda: self._is_calibrated)
        self._basis: object = None
        self._controls.changed.connect(self._announce)
        self.measured.connect(self._record_run)

    @property
    def results(self) -> tuple[Any, ...]:
        return ()

    def follow(self, raw: tuple[Image, ...], earlier: Sequence[WorkflowStep]) -> None:
        self.status.turn_to(image_key(raw[0]) if raw else "")
        self._take_input(raw, earlier)
        self._buttons.enabled = self.is_fresh
        if self.is_fresh:
            self.table.follow(self._live[0])
        else:  # it would be of other labels, or of other settings
            self.table.let_go()

    def _take_input(self, raw: tuple[Image, ...], earlier: Sequence[WorkflowStep]) -> None:
        """Choose the layers of the chosen steps, and set `is_fresh`."""
        self._offer(searches := _searches(earlier))
        by_id = {id(each): each for each in searches}
        chosen = [by_id.get(each.value) for each in self._of_steps]
        source = last_image_step(earlier) if self.in_image.value == "last" else None
        needed = [each for each in (*chosen, source) if each is not None]
        self._has_input = chosen[0] is not None and all(each.is_fresh for each in needed)
        self._has_input &= all(n.value in by_id for n in self._of_steps if n.value)
        if raw:
            self._is_calibrated = bool(micrometres_of(raw[0], guess_axes(raw[0])))
        self.is_fresh = False
        if not (self._has_input and raw):
            return
        for choice, step in zip((self.labels, self.inside, self.within), chosen, strict=True):
            choice.choose(step.results[0] if step else choice.choices[0])
        self.image.choose(images := (source.results if source else raw)[0])
        with contextlib.suppress(ValueError):
            self._basis = self._settings(), edition(images)
            is_shown = [LiveTable.of(finest_data(self.labels.layer))] == self._live
            self.is_fresh = is_shown and bool(self.last_run and self.last_run.basis == self._basis)

    def load(self, step: Step, recipe: Recipe, earlier: Sequence[WorkflowStep]) -> None:
        values, numbered = step.values, _segmentations(earlier)
        self._offer(_searches(earlier))
        self.objects.value = id(numbered[values.get("labels", 0) - 1])
        self.parents.value = id(numbered[values["within"] - 1]) if "within" in values else _NOTHING
        self.in_image.value = values.get("image", "raw")
        self.background.value = values.get("background", False)
        self.ring.write(values.get("ring"))
        self._units.take_recipe(recipe.in_micrometres)
        self._is_calibrated |= recipe.in_micrometres  # until there is an image

    def count_inside(self, parents: WorkflowStep, children: WorkflowStep) -> None:
        self.objects.value, self.parents.value = id(parents), _NOTHING
        self.contents.value = id(children)

    def recipe(self, earlier: Sequence[WorkflowStep]) -> Recipe:
        """One step; or two if objects are counted inside, which a recipe measures first."""
        numbers = {id(each): n for n, each in enumerate(_segmentations(earlier), 1)}
        objects, inside, parents = (numbers.get(each.value) for each in self._of_steps)
        self._check_choices()
        values = {"image": self.in_image.value, "background": self.background.value}
        values["ring"] = self.ring.read()
        pairs = ([(inside, objects)] if inside else []) + [(objects, parents)]
        steps = (changed(Measure, values | {"labels": a, "within": b}) for a, b in pairs)
        recipe = Recipe(tuple(Step(Measure, each) for each in steps))
        return replace(recipe, in_micrometres=self._is_calibrated and values["ring"] is not None)

    def start(self) -> None:
        try:
            self._check_choices()
            self._measure()
        except (ValueError, TypeError) as error:
            self._fail(error)

    def cancel(self) -> None:
        self._work.cancel()
        self.status.show_text("Cancelled.")
        self.stopped.emit()

    def set_locked(self, is_locked: bool) -> None:
        self._controls.enabled = not is_locked
        self._buttons.enabled = self.is_fresh and not is_locked

    def shut_down(self) -> None:
        self._work.cancel()

    def _lay_out(self) -> None:
        self._entries: list[tuple[str, int]] = []
        self._present: set[int] = set()  # the ids of the searches that are on, and above
        self._known: dict[int, WorkflowStep] = {}  # kept, so that no id is used twice
        self.objects = ComboBox(
            label="Objects",
            choices=lambda _: self._entries,
            tooltip="The table has a row for each.",
        )
        self.contents, self.parents = (
            ComboBox(
                label=each.label,
                choices=lambda _: [("nothing", _NOTHING), *self._entries],
                tooltip=each.tooltip,
            )
            for each in (self.inside, self.within)
        )
        self._of_steps = self.objects, self.contents, self.parents
        self.in_image = ComboBox(
            label="In image",
            choices=[("The raw image", "raw"), ("The last processed image", "last")],
            tooltip="Publish raw values: denoising and deconvolution move light.",
        )
        self._controls = group(
            self.objects, self.contents, self.parents, self.in_image, self.ring, self.background
        )
        self._buttons = row(self.table_button, self.rois_button)
        self.table.setFixedHeight(_TABLE_HEIGHT)
        stack(self, self._controls.native, self.table, self._buttons.native)

    def _offer(self, searches: Sequence[WorkflowStep]) -> None:
        """List the earlier searches. A choice stays, even while its step is switched off."""
        titles = [each.title.removeprefix("Find objects") for each in searches]
        entries = [(f"Search {n + 1}{titles[n]}", id(each)) for n, each in enumerate(searches)]
        chosen = [each.value for each in self._of_steps]
        if not chosen[0] and searches:
            chosen[0] = id(searches[-1])
        self._present = {id(each) for each in searches}
        self._known |= {id(each): each for each in searches}
        entries += [
            (_MISSING, key) for key in dict.fromkeys(chosen) if key and key not in self._present
        ]
        if entries == self._entries:
            return
        self._entries = entries
        with self._controls.changed.blocked():
            for control, value in zip(self._of_steps, chosen, strict=True):
                control.reset_choices()
                if value in control.choices:
                    control.value = value

    def _check_choices(self) -> None:
        chosen = [each.value for each in self._of_steps if each.value]
        if not self.objects.value:
            raise ValueError("Measure needs a step Find objects before it.")
        if set(chosen) - self._present:
            raise ValueError(f"Measure names {_MISSING}. Switch that on, or choose another.")
        if len(set(chosen)) < len(chosen):
            raise ValueError("Objects, Count inside and Parents must be different searches.")
        self._units.check()

    def _announce(self) -> None:
        self.status.clear_error()
        self.edited.emit()

    def _record_run(self) -> None:
        if not self.status.report.is_error:
            self.last_run = LastRun.of(self._basis, (), self.status.report)
        self.stopped.emit()


def _segmentations(steps: Sequence[WorkflowStep]) -> list[WorkflowStep]:
    return [each for each in steps if each.kind._result_kind.labels]


def _searches(steps: Sequence[WorkflowStep]) -> list[WorkflowStep]:
    return [each for each in steps if each.kind._result_kind.numbered]
