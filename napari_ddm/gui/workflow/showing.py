"""What the viewer and the status show of a Workflow's steps as a whole."""

from collections.abc import Collection, Sequence
from typing import Any

from napari.layers import Image, Labels

from napari_ddm.gui.controls.reports import Report
from napari_ddm.gui.controls.words import objects
from napari_ddm.gui.layer_files import root_id
from napari_ddm.gui.sources import Sources, image_key
from napari_ddm.gui.workflow.base import WorkflowStep
from napari_ddm.gui.workflow.catalogue import GUESS
from napari_ddm.gui.workflow.model_step import last_image_step
from napari_ddm.gui.workflow.step_list import StepList


def show_results(layers: Any, steps: StepList, made: Collection[object]) -> Sources | None:
    """Show the last image and the labels, in place of the other layers that the steps have `made`.

    Returns the raw layers of that image, if the steps make one.
    """
    active, raw = steps.active, steps.raw
    images = step.results if (step := last_image_step(active)) else ()
    labels = [n for step in active if step.kind._result_kind.labels for n in step.results]
    own = [n for n in layers if n.unique_id in made and image_key(n) == image_key(raw[0])]
    for layer in own:
        layer.visible = layer in (*images, *labels)
    for layer in layers:  # those of another file would lie over this one's
        if isinstance(layer, Labels) and layer.unique_id in made and layer not in own:
            layer.visible = False
    covered = set(map(root_id, images))
    uncovered = {root_id(each) for each in own if isinstance(each, Image)} - covered
    for layer in raw:
        layer.visible |= root_id(layer) in uncovered
    for layer in labels:
        layers.move(layers.index(layer), len(layers))
    if labels:
        layers.selection.active = labels[0]  # so that napari's brush is at hand
    before = tuple(each for each in raw if root_id(each) in covered)
    return Sources(before[0], before if before[1:] else ()) if before else None


def report_of(step: WorkflowStep) -> Report:
    """What a step says now; or else what it said of its result, which a preview has wiped."""
    report = step.reporter.report
    return step.last_run.report if step.is_fresh and step.last_run and not report.text else report


def state_of(step: WorkflowStep) -> str:
    """In a word, how a step stands that is switched on and not running."""
    if step.reporter.report.is_error:
        return "error"
    if step.is_fresh:
        return "warning" if report_of(step).warnings else "done"
    return "stale" if step.last_run else ""


def with_all_steps(report: Report, steps: Sequence[WorkflowStep]) -> Report:
    """A report with the warnings and details of all these steps, each under its title."""
    warnings, details = list(report.warnings), list[str]()
    for step in steps:
        own = report_of(step)
        warnings += [f"{step.title}: {each}" for each in own.warnings]
        if own.details:
            details.append("\n".join((f"{step.title}: {own.text}", *own.details)))
    warnings.sort(key=lambda each: GUESS not in each)  # only the first few are in view
    return report._replace(warnings=tuple(warnings), details=tuple(details))


def counts(steps: Sequence[WorkflowStep]) -> str:
    """The number of objects that each search has, as a sentence; "" if there is no search."""
    searches = [each for each in steps if each.kind._result_kind.numbered and each.results]
    found = [
        objects(len(each.results[0].features)) + each.title.removeprefix("Find objects")
        for each in searches
    ]
    return f"Found {' and '.join(found)}." if found else ""
