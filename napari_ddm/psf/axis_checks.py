"""Checks of the grid on which a PSF is wanted."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from napari_ddm.checks import real_number

Number = TypeVar("Number", int, float)


def for_each_axis(
    name: str, values: Any, check: Callable[[str, Any], Number], ndim: int | None = None
) -> tuple[Number, ...]:
    if not isinstance(values, list | tuple | np.ndarray) or np.ndim(values) != 1:
        raise TypeError(f"{name} must list a number for each axis, (z,) y and x, not {values!r}.")
    if len(values) not in ((ndim,) if ndim else (2, 3)):
        raise ValueError(f"{name} has {len(values)} values, but needs {ndim or '2 or 3'}.")
    return tuple(check(name, value) for value in values)


def checked_spacing(name: str, spacing: Any, ndim: int | None = None) -> tuple[float, ...]:
    return for_each_axis(name, spacing, lambda *item: real_number(*item, positive=True), ndim)
