"""The data term of shot noise: the Kullback-Leibler divergence of a mean from the counts."""

import math
from typing import NamedTuple

from ddm_kernels.compilation import kernel
from ddm_kernels.fidelities import Bounds, fidelity
from ddm_kernels.lanes import (
    Lanes,
    absolute,
    exponent,
    join,
    mantissa,
    maximum,
    minimum,
    sqrt,
    where_greater,
)

TINY = 1e-18  # stands in for 0 in a divisor; its square is still a float32
_LOG_TWO = math.log(2)


@kernel
def divergence(counts: Lanes, mean: Lanes) -> Lanes:
    """The Poisson (Kullback-Leibler) term counts · log(counts ÷ mean) − counts + mean; counts ≥ 0.

    The logarithm is a series in s = (r − 1)/(r + 1). Where the two are close, its first term is
    cancelled by hand, so that a bright pixel's small divergence keeps its digits.
    """
    ratio = maximum(mean, TINY) / maximum(counts, TINY)
    power, rest = exponent(ratio), mantissa(ratio)
    near = (mean - counts) / maximum(mean + counts, TINY)
    s = where_greater(absolute(power), 0, (rest - 1) / (rest + 1), near)
    square, series = s * s, s * 0
    for odd in range(21, 1, -2):
        series = (series + 1 / odd) * square
    far = mean - counts - counts * (power * _LOG_TWO + 2 * s)
    return where_greater(absolute(power), 0, far, (mean - counts) * s) - 2 * counts * s * series


class LightSums(NamedTuple):
    """The statistics of `Counts`: Σ u and Σ max(f, 0)."""

    kept: float
    seen: float


@fidelity
class Counts(NamedTuple):
    """The Poisson data term: the KL divergence of u ≥ 0 from max(f, 0). `level` ≈ the mean of f."""

    bounds: Bounds
    level: float

    def step_scale(self, f: Lanes) -> Lanes:
        # The curvature is 1/u, so with one step for all, bright objects would lag far behind.
        return 0.5 + maximum(f, 0) * (0.5 / self.level)

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: Lanes) -> Lanes:
        # The positive root of v² − moved · v − τf, in the form that does not cancel.
        moved, product = u + tau * (descent - 1), tau * maximum(f, 0)
        larger = 0.5 * (absolute(moved) + sqrt(moved * moved + 4 * product))
        return where_greater(moved, 0, larger, product / maximum(larger, TINY))

    def feasible(self, u: Lanes, f: Lanes) -> Lanes:
        return maximum(u, 0)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return divergence(maximum(f, 0), u)

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        counts, top = maximum(f, 0), maximum(u + self.bounds.margin, self.bounds.high)
        best = where_greater(1 - descent, 0, minimum(counts / maximum(1 - descent, TINY), top), top)
        return self.cost(u, f) - divergence(counts, best) + descent * (best - u)

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, join(u, maximum(f, 0)))
