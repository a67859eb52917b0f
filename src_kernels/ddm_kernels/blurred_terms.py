"""The data terms of deconvolution, which compare the blurred iterate with the image f.

A term's gradient is the difference of Aᵀ of `seen`, which changes, and Aᵀ of `given`, which does
not. Its `metric` scales a step: it is Richardson and Lucy's for counts, and ISRA's for squares.
"""

from typing import NamedTuple

import numpy as np

from ddm_kernels.compilation import kernel, term
from ddm_kernels.counts import divergence
from ddm_kernels.lanes import Lanes, maximum, where_greater


@term
class BlurredCounts(NamedTuple):
    """The Poisson data term of Au + background against max(f, 0). `floor` lets pixels leave 0."""

    background: float
    floor: float

    def given(self, f: Lanes) -> Lanes:
        return f * 0 + 1

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return maximum(f, 0) / maximum(blurred + self.background, self.floor)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen - given

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / maximum(given, 1)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return divergence(maximum(f, 0), maximum(blurred, 0) + self.background)


@term
class BlurredSquares(NamedTuple):
    """The least-squares data term of deconvolution, ½(Au + background − f)²."""

    background: float
    floor: float

    def given(self, f: Lanes) -> Lanes:
        return f - self.background

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return blurred

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return given - seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / (maximum(seen, 0) + self.floor)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return 0.5 * (blurred + self.background - f) * (blurred + self.background - f)


@kernel
def if_seen(f: Lanes, value: Lanes) -> Lanes:
    """`value` where the image f is data, and 0 where f is NaN or −∞."""
    return where_greater(f, -np.inf, value, 0)


@term
class SeenCounts(NamedTuple):
    """`BlurredCounts` on the pixels where f is not NaN. Here `seen` is the whole descent.

    A pixel that gives those less than `least` of its light steps as if it gave that much.
    """

    background: float
    floor: float
    least: float

    def given(self, f: Lanes) -> Lanes:
        return if_seen(f, 1)

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return if_seen(f, maximum(f, 0) / maximum(blurred + self.background, self.floor) - 1)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.background + self.floor) / maximum(given, self.least)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return if_seen(f, divergence(maximum(f, 0), maximum(blurred, 0) + self.background))


@term
class SeenSquares(NamedTuple):
    """`BlurredSquares` on the pixels where f is not NaN. Here `seen` is the whole descent.

    AᵀAu is taken to be at least `least` · u.
    """

    background: float
    floor: float
    least: float

    def given(self, f: Lanes) -> Lanes:
        return if_seen(f, f - self.background)

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return if_seen(f, f - self.background - blurred)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / (maximum(given - seen, self.least * u) + self.floor)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return if_seen(f, 0.5 * (blurred + self.background - f) * (blurred + self.background - f))
