"""Checks of the numbers that users type, with messages that name the option."""

import math
import numbers


def real_number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least zero, or above it if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if number < 0 or (positive and number == 0):
        wanted = "must be positive" if positive else "must not be negative"
        raise ValueError(f"{name} {wanted}, but it is {number:g}.")
    return number


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, but it is {value}.")
    return int(value)
