"""The answers that a model gives when the solver, or a widget, asks what it can do."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

# Reads the part of a stack that has the most contrast. Its shape and its axes are z, y, x.
ReadWindow: TypeAlias = Callable[[tuple[int, ...]], Any]


class ResultKind(NamedTuple):
    """The kind of image that a model gives. By default, intensities like the input's own."""

    labels: bool = False  # a field from 0 to 1, to be cut at ½
    sharpened: bool = False  # its range is another than the image's, and starts at 0
    numbered: bool = False  # its labels number objects, of which it has a table


class WeightSearch(NamedTuple):
    """A request to refine the first guess of the weight by trial runs on the sample.

    More steps or refinements come nearer the best weight, and take longer; benchmarks/weights.py
    measures both.
    """

    steps: int  # of a trial at the first guess; larger weights take more
    refinements: int = 1  # further trials, once doubling and halving have passed the best weight


class Mosaic(NamedTuple):
    """One problem without its hot pixels and margins: whole, or pieces from all over it."""

    pixels: Any
    mask: Any
    channel: int
    warn: Callable[[str], object]


class Message(NamedTuple):
    """A sentence or two for the user, on what was found or done."""

    text: str
    is_warning: bool = False


Remark = Message  # as models written for 0.1.0 call it
