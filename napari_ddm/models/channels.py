"""Fields that hold one value for all channels, or a tuple with one for each."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from napari_ddm.checks import real_number

PerChannel: TypeAlias = float | tuple[float, ...]


def checked(name: str, given: Any, *, signed: bool = False) -> PerChannel:
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        return tuple(real_number(name, each, signed=signed) for each in given)
    return real_number(name, given, signed=signed)


def value_of(given: PerChannel | None, channel: int) -> float:
    assert given is not None
    return given[channel] if isinstance(given, tuple) else given


def collapsed(values: Sequence[float]) -> PerChannel:
    return values[0] if len(values) == 1 else tuple(values)


def of_channel(channel: int, channels: int) -> str:
    """The prefix that names a channel in a message to the user."""
    return f"Channel {channel + 1} of {channels}: " if channels > 1 else ""
