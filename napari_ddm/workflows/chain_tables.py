"""The tables of a recipe's segmentations, once its measuring steps have had their say."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.objects.table import Table
from napari_ddm.workflows.selection import projected
from napari_ddm.workflows.step import Measure, Placement, Step
from napari_ddm.workflows.step_order import lineage, measured_by, segmentations, source_of


def measured_tables(
    steps: Sequence[Step],
    table_of: Callable[[int], Table],
    output_of: Callable[[int | None], OpenedImage],
    placement: Placement,
    monitor: RunMonitor,
) -> dict[int, Table]:
    """Run the measuring steps, and return the tables that they change, by segmenting step.

    `table_of` gives a segmenting step's own table, and `output_of` a step's image or the raw one.
    """
    tables: dict[int, Table] = {}
    counts: dict[int, Table] = {}
    options: dict[str, Any] = {"monitor": monitor, **placement._asdict()}
    for number, step in enumerate(steps):
        if step.kind is not Measure:
            continue
        monitor.set_activity("Measuring the objects")
        own, parents = measured_by(steps, number)
        labels, within = output_of(own), None if parents is None else output_of(parents)
        image = as_seen_by(steps, own, output_of(source_of(steps, number)))
        asked = {name: step.values[name] for name in ("background", "ring") if name in step.values}
        table = measurement_table(labels, image, within=within, **asked, **options)
        # A file of labels does not know in which of the image's channels they were found.
        tables[own] = table | {"channel": _in_order_of(table, table_of(own), "channel")}
        if parents is not None:
            found = measurement_table(within, children={_name(steps, own): labels}, **options)
            names = (name for name in found if name.startswith("count_"))
            counts.setdefault(parents, {}).update({n: found[n] for n in (*names, "label")})
    for parents, found in counts.items():
        table = tables.get(parents) or table_of(parents)
        tables[parents] = table | {name: _in_order_of(table, found, name) for name in found}
    return tables


def as_seen_by(steps: Sequence[Step], number: int, image: OpenedImage) -> OpenedImage:
    """An image to measure a step's objects in: projected, if they were found in a projection."""
    for each in lineage(steps, number):
        if how := steps[each].values.get("projection"):
            image = projected(image, how)
    return replace(image, _guess=None)  # which has been said


def _in_order_of(table: Table, other: Table, column: str) -> Any:
    """A column of another table of the same objects, with its rows in the order of `table`'s."""
    order = np.argsort(other["label"])
    return other[column][order[np.searchsorted(other["label"], table["label"], sorter=order)]]


def _channel_of(step: Step) -> str:
    names = step.values.get("channels") or [step.values.get("channel", "")]
    return "" if names[1:] else str(names[0])


def _name(steps: Sequence[Step], number: int) -> str:
    """What a segmentation's objects are called among their parents' columns."""
    channels = {n: _channel_of(steps[n]) for n in segmentations(steps)}
    words = [re.sub(r"\W+", "_", each).strip("_") for each in channels.values()]
    word = words[nth := list(channels).index(number)]
    is_clear = word and not word.isdecimal() and words.count(word) == 1
    return word if is_clear else f"labels_{nth + 1}"
