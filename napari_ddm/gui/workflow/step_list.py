"""The Workflow's list of steps: adding, ordering and feeding them, and their recipe."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from magicgui.widgets import PushButton
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QWidget

from napari_ddm.gui.controls.containers import MenuButton, Text, add_actions, group, stack
from napari_ddm.gui.controls.form import SharedControls
from napari_ddm.gui.layers import micrometres_of
from napari_ddm.gui.overlays.wipe import WipeOverlay
from napari_ddm.gui.sources import channels_of
from napari_ddm.gui.workflow.base import WorkflowStep
from napari_ddm.gui.workflow.card import StepCard
from napari_ddm.gui.workflow.catalogue import FOCI, JOBS, TASKS
from napari_ddm.gui.workflow.measure_step import MeasureStep
from napari_ddm.gui.workflow.model_step import ModelStep
from napari_ddm.models.operation import Operation
from napari_ddm.typed import significant
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import STEPS, Measure, Step
from napari_ddm.workflows.step_order import check_step, measured_by

_FOCUS_PIXELS, _NARROWEST_FOCUS = 3, 0.3  # a focus's width to start from; the second in µm


class StepList(QWidget):
    """The steps' cards, of which one is open at a time. While empty, it offers whole jobs."""

    edited = Signal()  # the list, or a step's settings
    added = Signal(object)  # a `WorkflowStep`
    opened = Signal()  # a card

    def __init__(self, viewer: Any, shared: SharedControls, wipe: WipeOverlay) -> None:
        super().__init__()
        self._viewer, self._shared, self._wipe = viewer, shared, wipe
        self.cards: list[StepCard] = []
        self._heading = Recipe(())  # what a loaded recipe says before its steps
        self.job_buttons = {
            title: PushButton(text=title, tooltip="Start with these steps.") for title in JOBS
        }
        self._jobs = group(question := Text(), *self.job_buttons.values(), labels=False)
        tasks = {title: partial(self.add, STEPS[name]) for name, title in TASKS.items()}
        self.add_button = MenuButton("Add a step", "It goes after the others.", tasks)
        others = {n.title: partial(self.add, n) for name, n in STEPS.items() if name not in TASKS}
        self.add_button.actions |= add_actions(self.add_button.menu.addMenu("Other models"), others)
        jobs = {title: partial(self.start_job, title) for title in JOBS}
        add_actions(self.add_button.menu.addMenu("A whole job"), jobs)
        self._layout = stack(self, self._jobs.native, self.add_button.native)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(2)
        question.show_text("What would you like to do?")
        for title, button in self.job_buttons.items():
            button.native.clicked.connect(lambda _=False, title=title: self.start_job(title))

    @property
    def steps(self) -> list[WorkflowStep]:
        return [cast("WorkflowStep", each.body) for each in self.cards]

    @property
    def active(self) -> list[WorkflowStep]:
        """The steps that are switched on."""
        pairs = zip(self.steps, self.cards, strict=True)
        return [step for step, card in pairs if card.switch.isChecked()]

    @property
    def stale(self) -> list[WorkflowStep]:
        """The steps that Run would do, as of the last `feed`."""
        return [each for each in self.active if not each.is_fresh]

    @property
    def raw(self) -> tuple[Image, ...]:
        """The chosen image's layers, one for each channel."""
        if (layer := self._shared.image.layer.layer) is None:
            return ()
        is_split = "C" not in self._shared.image.axes.read()
        return (is_split and channels_of(layer, self._viewer.layers)) or (layer,)

    def card_of(self, step: WorkflowStep) -> StepCard:
        return self.cards[self.steps.index(step)]

    def add(self, kind: type[Operation]) -> Any:
        """Add a step at the end, open it, and return it."""
        if kind is Measure:
            step: Any = MeasureStep(self._viewer)
        else:
            step = ModelStep(self._viewer, kind, self._wipe, self._shared)
        self.cards.append(card := StepCard(step))
        card.opened.connect(partial(self._close_others, card))
        card.switch.toggled.connect(self._announce)
        card.up.clicked.connect(lambda: self._move(card, -1))
        card.down.clicked.connect(lambda: self._move(card, 1))
        card.remove.clicked.connect(lambda: self.remove(card))
        step.edited.connect(self.edited)
        self.added.emit(step)
        self._arrange()
        card.expand()
        return step

    def remove(self, card: StepCard) -> None:
        cast("WorkflowStep", card.body).shut_down()
        self.cards.remove(card)
        card.hide()
        card.deleteLater()
        self._heading = self._heading if self.cards else Recipe(())
        self._arrange()

    def start_job(self, title: str) -> None:
        steps = [self.add(STEPS[name]) for name in JOBS[title]]
        if title == FOCI:
            nuclei, foci, measure = steps
            measure.count_inside(nuclei, foci)
            foci.form.fields.controls["size"].write(self._focus_width())
        self.card_of(steps[0]).expand()

    def feed(self) -> None:
        """Give each step its input, find out which are stale, and title their cards."""
        raw, earlier = self.raw, list[WorkflowStep]()
        for step, card in zip(self.steps, self.cards, strict=True):
            step.follow(raw, earlier)
            earlier = [*earlier, step] if card.switch.isChecked() else earlier
            card.rename(step.title)

    def recipe(self) -> Recipe:
        """The recipe of the steps that are switched on."""
        self.feed()
        if not (active := self.active):
            raise ValueError("Add a step first.")
        parts = [step.recipe(active[:number]) for number, step in enumerate(active)]
        steps = tuple(step for part in parts for step in part.steps)
        for number in range(len(steps)):
            check_step(steps, number)
        first, heading = parts[0], self._heading
        axes, voxel = (first if first.axes else heading), (first if first.voxel else heading)
        return replace(
            heading,
            steps=steps,
            axes=axes.axes,
            wrong_axes=axes.wrong_axes,
            voxel=voxel.voxel,
            wrong_voxel=voxel.wrong_voxel,
            level=first.level,
            in_micrometres=any(each.in_micrometres for each in parts),
        )

    def load(self, recipe: Recipe) -> None:
        """Replace the steps with a recipe's."""
        for card in list(self.cards):
            self.remove(card)
        self._heading, steps = recipe, recipe.steps
        shown: list[WorkflowStep] = []  # for each of those
        for number, step in enumerate(steps):
            if _measures_the_parents(steps, number):
                children, parents = measured_by(steps, number - 1)
                own = cast("MeasureStep", self.steps[-1])
                own.count_inside(shown[parents or 0], shown[children])
            else:
                self.blockSignals(True)  # or it would be fed before it has its settings
                own = self.add(step.kind)
                self.blockSignals(False)
                own.load(step, recipe, self.steps[:-1])
                self.added.emit(own)
            shown.append(own)
        self.cards[0].expand()
        self.edited.emit()

    def set_locked(self, is_locked: bool) -> None:
        self.add_button.enabled = not is_locked
        for step, card in zip(self.steps, self.cards, strict=True):
            step.set_locked(is_locked)
            card.set_editable(not is_locked)

    def _focus_width(self) -> float:
        image = self._shared.image
        if not image.is_calibrated:
            return _FOCUS_PIXELS
        steps = micrometres_of(image.layer.layer, image.read_axes()) or (0,)
        return significant(max(_FOCUS_PIXELS * steps[-1], _NARROWEST_FOCUS), 2)

    def _move(self, card: StepCard, by: int) -> None:
        if 0 <= (place := self.cards.index(card) + by) < len(self.cards):
            self.cards.remove(card)
            self.cards.insert(place, card)
            self._arrange()

    def _arrange(self) -> None:
        for number, card in enumerate(self.cards):
            self._layout.removeWidget(card)
            self._layout.insertWidget(number, card)
        self._jobs.native.setHidden(bool(self.cards))
        if not self.signalsBlocked():
            self.feed()
        self.edited.emit()

    def _announce(self) -> None:
        self.edited.emit()

    def _close_others(self, opened: StepCard) -> None:
        for step, card in zip(self.steps, self.cards, strict=True):
            if card is not opened:
                card.collapse()
                if isinstance(step, ModelStep):
                    step.preview.box.value = False
        self.opened.emit()


def _measures_the_parents(steps: Sequence[Step], number: int) -> bool:
    """Whether a step measures, in the same way, the parents of what the step before it measured."""
    pair = steps[max(number - 1, 0) : number + 1]
    if len(pair) < 2 or any(each.kind is not Measure for each in pair):
        return False
    own, before = measured_by(steps, number), measured_by(steps, number - 1)
    first, second = (
        {k: v for k, v in n.values.items() if k not in ("labels", "within")} for n in pair
    )
    return own.labels == before.parents and own.parents is None and first == second
