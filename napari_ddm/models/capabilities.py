"""The answers that a model gives when the solver, or a widget, asks what it can do."""

from typing import Any, NamedTuple


class ResultKind(NamedTuple):
    """The kind of image that a model gives. By default, intensities like the input's own."""

    labels: bool = False  # a field from 0 to 1, to be cut at ½
    sharpened: bool = False  # far brighter than the image in places
    numbered: bool = False  # its labels number objects, of which it has a table


class ObjectSearch(NamedTuple):
    """A request to solve on the image's relative contrast, and then to number the objects."""

    size: float | tuple[float, ...] | None  # their typical diameter, in the unit of the spacing
    sign: int  # -1 if they are dark
    split: bool


class WeightSearch(NamedTuple):
    """A request to refine the first guess of the weight by trial runs on the sample.

    More steps or halvings come nearer the best weight, and take longer; benchmarks/weights.py
    measures both.
    """

    steps: int  # of a trial
    halvings: int = 2  # of the stride between trials, which at first doubles the weight


class PixelInputs(NamedTuple):
    """The arrays that an energy reads beside the image. Each may be lazy, or None.

    A model declares one by a field of the `Kind` of that name.
    """

    mask: Any = None  # not 0 where a pixel is not data. Kernels see NaN in the image there
    local_weight: Any = None  # multiplies the weight, pixel by pixel

    @property
    def given(self) -> bool:
        return any(array is not None for array in self)


class Mosaic(NamedTuple):
    """One problem without its hot pixels and margins: whole, or pieces from all over it."""

    pixels: Any
    inputs: PixelInputs
    channel: int


class Remark(NamedTuple):
    """A sentence or two for the user, on what was found or done."""

    text: str
    is_warning: bool = False
