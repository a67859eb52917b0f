"""Figures and outcomes in plain words."""

from decimal import ROUND_CEILING, Context

import numpy as np
from numpy.typing import ArrayLike

from napari_ddm.models.background import Background
from napari_ddm.models.operation import Operation
from napari_ddm.objects.table import Table
from napari_ddm.solver.result import Result
from napari_ddm.typed import significant

_MOST_NUMBERS = 8


def numbers(value: ArrayLike) -> str:
    every = np.ravel(value)
    shown = [f"{significant(number, 3):g}" for number in every[:_MOST_NUMBERS]]
    return " ".join([*shown, "…"] if len(every) > _MOST_NUMBERS else shown)


def duration(seconds: float) -> str:
    """A duration in h, min or s, rounded coarsely since it is a guess."""
    for unit, length in (("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 1.5 * length:
            return f"{significant(round(seconds / length), 2):g} {unit}"
    return "1 s"


def size(count: int) -> str:
    unit, length = ("TB", 1e12) if count >= 1e12 else ("GB", 1e9) if count >= 1e9 else ("MB", 1e6)
    return f"{significant(max(count / length, 1), 2):g} {unit}"


def chosen_values(model: Operation) -> str:
    values = {name: getattr(model, name, None) for name in ("weight", "offset", "means", "size")}
    return " ".join(
        f"{name.capitalize()} {numbers(value).replace(' ', ', ')}."
        for name, value in values.items()
        if value is not None
    )


def objects(count: int) -> str:
    return "1 object" if count == 1 else f"{count:,} objects"


def counted(table: Table) -> str:
    on_border = int(table["touches_border"].sum())
    return f"{objects(len(table['label']))}, {on_border:,} of them on the border."


def accuracy(result: Result) -> str:
    """How near a result is to its model's exact one, for a status's details."""
    if result._table is not None:
        return ""
    if isinstance(result.model, Background):
        return "The background is now 0 on average."
    if result.model._is_filter:
        return "Only pixels that stand out were changed."
    if result._expected_steps:
        state = "has settled" if result.converged else "is still changing"
        return f"After {result.iterations} steps, the picture {state}."
    if result.gap is None:
        return f"Energy {result.energy:.5g}; with a PSF there is no bound on the error."
    gap = f"(gap {result.gap:.1e}, after {result.iterations} steps)"
    if result.error_bound is None:
        return f"The energy is within {_rounded_up(100 * result.gap)}% of its minimum {gap}."
    return f"Within {_rounded_up(result.error_bound)} grey levels (RMS) of the exact result {gap}."


def _rounded_up(bound: float) -> str:
    return f"{float(Context(2, ROUND_CEILING).create_decimal(bound)):g}"
