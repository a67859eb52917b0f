"""How a recipe's steps feed each other. Steps are given by their index in the recipe."""

from collections.abc import Sequence
from typing import NamedTuple

from napari_ddm.workflows.step import Measure, Step, name_of


def source_of(steps: Sequence[Step], number: int) -> int | None:
    """The step whose image a step works on; None for the raw image."""
    step = steps[number]
    if step.values.get("raw") or (step.kind is Measure and step.values.get("image") != "last"):
        return None
    return last_image(steps[:number])


def last_image(steps: Sequence[Step]) -> int | None:
    """The last step that makes an image, and not labels or a table."""
    return max((n for n, step in enumerate(steps) if step.makes_an_image), default=None)


def segmentations(steps: Sequence[Step]) -> list[int]:
    """The steps that make labels."""
    return [number for number, step in enumerate(steps) if step.makes_labels]


def lineage(steps: Sequence[Step], number: int) -> list[int]:
    """The steps that lead from the raw image to a step's result, itself included."""
    source = source_of(steps, number)
    return [number] if source is None else [*lineage(steps, source), number]


class Measured(NamedTuple):
    """The steps whose labels a measuring step takes: its objects, and any parents."""

    labels: int
    parents: int | None


def measured_by(steps: Sequence[Step], number: int) -> Measured:
    """What a measuring step measures. It raises if the steps before it have made no such labels."""
    values, earlier = steps[number].values, segmentations(steps[:number])
    if not earlier:
        raise ValueError("[measure] needs an [objects] step before it.")

    def chosen(name: str, nth: int) -> int:
        if nth > len(earlier):
            raise ValueError(f"{name} is {nth}, but {len(earlier)} segmentation(s) come before it.")
        if not (kind := steps[earlier[nth - 1]].kind)._result_kind.numbered:
            raise ValueError(f"[measure] needs numbered objects, which [{name_of(kind)}] has not.")
        return earlier[nth - 1]

    labels = chosen("labels", values.get("labels", len(earlier)))
    parents = chosen("within", values["within"]) if "within" in values else None
    if parents == labels:
        raise ValueError(
            "within names the objects that are measured. Give the number of the segmentation that "
            "found their parents, counted from 1."
        )
    return Measured(labels, parents)


def check_step(steps: Sequence[Step], number: int) -> None:
    """Refuse a step that does not fit among the others."""
    step = steps[number]
    if step.kind is Measure:
        earlier = (n for n in range(number) if steps[n].kind is Measure)
        if measured_by(steps, number).labels in (measured_by(steps, n).labels for n in earlier):
            raise ValueError("these objects are measured twice. One [measure] takes all the lines.")
    elif step.makes_an_image and number != last_image(steps):
        if all(source_of(steps, later) != number for later in range(number + 1, len(steps))):
            raise ValueError(f"no step uses the result of [{name_of(step.kind)}], nor is it saved.")
        if "scale" in step.values:
            raise ValueError("scale is for the last image, which is the one that is saved.")
