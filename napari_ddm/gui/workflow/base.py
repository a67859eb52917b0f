"""What the Workflow asks of a step, and the record of a step's last run on an image."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from napari.layers import Image, Layer

from napari_ddm.gui.controls.reports import Report, Reporter
from napari_ddm.models.operation import Operation
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Step


class LastRun(NamedTuple):
    """A step's finished run: what it was run on and with, what it made, and what it said."""

    basis: object
    references: tuple[weakref.ref[Layer], ...]
    report: Report

    @classmethod
    def of(cls, basis: object, layers: Sequence[Layer], report: Report) -> "LastRun":
        return cls(basis, tuple(map(weakref.ref, layers)), report)

    def layers(self, viewer: Any) -> tuple[Any, ...]:
        """Its result layers, or none if any has been deleted."""
        found = tuple(each() for each in self.references)
        return found if all(n is not None and n in viewer.layers for n in found) else ()


class WorkflowStep(Protocol):
    """A step of the Workflow. It is a QWidget too, which holds its controls."""

    kind: type[Operation]
    reporter: Reporter
    last_run: LastRun | None  # on the present image
    is_fresh: bool  # whether that run is of the present settings and input
    edited: Any  # a signal, when a control changes
    stopped: Any  # a signal, when a run has ended in any way

    @property
    def title(self) -> str: ...

    @property
    def results(self) -> tuple[Any, ...]:
        """The layers of its last run that are still open."""

    def follow(self, raw: tuple[Image, ...], earlier: Sequence["WorkflowStep"]) -> None:
        """Take the input from the raw layers or the earlier steps, and set `is_fresh`."""

    def load(self, step: Step, recipe: Recipe, earlier: Sequence["WorkflowStep"]) -> None:
        """Take the settings of one of a recipe's steps."""

    def recipe(self, earlier: Sequence["WorkflowStep"]) -> Recipe:
        """Its part of the Workflow's recipe."""

    def start(self) -> None: ...

    def cancel(self) -> None: ...

    def set_locked(self, is_locked: bool) -> None:
        """Disable its controls while any step runs."""

    def shut_down(self) -> None: ...
