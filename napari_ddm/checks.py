"""Checks of the numbers and booleans that users give, and the errors that a run may end with."""

import math
import numbers

import numpy as np

# Any other is a fault of ours, and keeps its traceback.
ERRORS = ValueError, TypeError, OSError, MemoryError, FloatingPointError, RuntimeError


class Checked:
    """A base for frozen dataclasses, whose `_set` stores a field's checked value."""

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def real_number(name: str, value: object, *, positive: bool = False, signed: bool = False) -> float:
    """`value` as a finite float: at least zero unless `signed`, and above it if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if (number < 0 and not signed) or (positive and number == 0):
        wanted = "must be positive" if positive else "must not be negative"
        raise ValueError(f"{name} {wanted}, but it is {number:g}.")
    return number


def positive_integer(name: str, value: object) -> int:
    return whole_number(name, value, least=1)


def whole_number(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return int(value)


def truth(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def cause_of(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or repr(error)


def is_bad_input(error: BaseException) -> bool:
    """Whether an error blames what the user gave, and not a disk, a cluster or the memory."""
    return isinstance(error, ValueError | TypeError) and not isinstance(error, ConnectionError)
