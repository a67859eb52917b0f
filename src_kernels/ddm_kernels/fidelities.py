"""Pointwise data terms F(u), as the primal-dual sweep needs them.

`descent` is the other terms' direction of descent at a pixel, such as −weight · Kᵀp. The image `f`
is NaN where a pixel is not data, if the model accepts that. Each fidelity has:

- `prox`: the proximal map of τF, at u + τ · descent;
- `cost`: F(u);
- `gap_term`: F(u) + F*(descent) − u · descent, its share of the duality gap, never negative.

It may also replace the defaults in `_Defaults`.
"""

from typing import NamedTuple

import numpy as np

from ddm_kernels.compilation import kernel, term_with_defaults
from ddm_kernels.lanes import Lanes, absolute, join, maximum, minimum, where_greater


class _Defaults:
    """Default methods for the data terms (fidelities); most do not override them."""

    def feasible(self, u: Lanes, f: Lanes) -> Lanes:
        """The nearest value at which F is finite."""
        return u

    def step_scale(self, f: Lanes) -> Lanes:
        """A pixel's primal step in multiples of τ. It must not fall as f rises."""
        return 1.0

    def where_free(self, value: Lanes, data_length: Lanes) -> Lanes:
        """Zero `value` where the regulariser's term cannot change. `data_length` is N(Kf)."""
        return value

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        """Append to `sums` up to three per-pixel statistics, to be summed over the image."""
        return sums

    def dual_statistics(self, sums: Lanes, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        """Append statistics of the dual variable to `sums`: at most 3 with `statistics`."""
        return sums


# Models written for version 0.1.0 have other names for two methods.
fidelity = term_with_defaults(_Defaults, {"descend": "prox", "slack": "gap_term"})


class MisfitSums(NamedTuple):
    """The first statistic of `Quadratic` and `Absolute`: the energy's data term."""

    misfit: float


@fidelity
class Quadratic(NamedTuple):
    """The squared misfit, ½(u − f)²."""

    unused: int = 0

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return u + tau / (1 + tau) * (f - u + descent)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.5 * (u - f) * (u - f)

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        return 0.5 * (f - u + descent) * (f - u + descent)

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, self.cost(u, f))


class Bounds(NamedTuple):
    """The box that holds a minimiser: from `low` to `high`, or within `margin` of the iterate.

    Without strong convexity F* is infinite for almost every dual, unless it is taken over a box.
    """

    low: float
    high: float
    margin: float


@kernel
def _best_move(bounds: Bounds, start: Lanes, u: Lanes, descent: Lanes) -> Lanes:
    """The support function of the `Bounds` box: the largest descent · (v − start) for v in it."""
    up = maximum(u + bounds.margin, bounds.high) - start
    down = minimum(u - bounds.margin, bounds.low) - start
    return maximum(descent * up, descent * down)


# A descent just beyond ±1 costs the gap that surplus times the whole box. A dual shrunk by a share
# has none, and costs that share of the energy. These shares suit the usual tolerance, 10⁻³.
SHRINKS = (7e-4, 4e-4)


@fidelity
class Absolute(NamedTuple):
    """The absolute misfit, |u − f|."""

    bounds: Bounds

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        moved = u + tau * descent
        return minimum(maximum(f, moved - tau), moved + tau)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return absolute(u - f)

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        # Within the box, an f beyond it acts as one on its edge.
        low, high, margin = self.bounds
        near = minimum(maximum(f, minimum(u - margin, low)), maximum(u + margin, high))
        surplus = descent - minimum(maximum(descent, -1), 1)
        return absolute(u - near) - descent * (u - near) + _best_move(self.bounds, near, u, surplus)

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, self.cost(u, f))

    def dual_statistics(self, sums: Lanes, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        """Append the change in the duality gap if the dual is shrunk by each of `SHRINKS`."""
        whole = self.gap_term(u, f, descent)
        first = self.gap_term(u, f, descent - SHRINKS[0] * descent)
        second = self.gap_term(u, f, descent - SHRINKS[1] * descent)
        return join(sums, join(first - whole, second - whole))


class ClassSums(NamedTuple):
    """The statistics of `TwoClasses`: Σ u, Σ uf and Σ f."""

    bright_size: float
    bright_sum: float
    total: float


@fidelity
class TwoClasses(NamedTuple):
    """Chan and Vese's misfit, u(f − bright)² + (1 − u)(f − dark)², for 0 ≤ u ≤ 1."""

    dark: float
    bright: float

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return self.feasible(u + tau * (descent + self.gain(f)), f)

    def feasible(self, u: Lanes, f: Lanes) -> Lanes:
        return minimum(maximum(u, 0), 1)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return u * (f - self.bright) * (f - self.bright) + (1 - u) * (f - self.dark) * (
            f - self.dark
        )

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        pull = descent + self.gain(f)
        return maximum(pull, 0) - u * pull

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(join(sums, u), join(u * f, f))

    def gain(self, f: Lanes) -> Lanes:
        """How much better f fits the bright class than the dark: (f − dark)² − (f − bright)²."""
        return 2 * (self.bright - self.dark) * (f - (self.bright + self.dark) / 2)


class HoleSums(NamedTuple):
    """The statistics of `Known`: the energy of the terms that touch a missing pixel."""

    energy: float


@fidelity
class Known(NamedTuple):
    """The constraint u = f, except where f is NaN."""

    bounds: Bounds

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return self.feasible(u + tau * descent, f)

    def feasible(self, u: Lanes, f: Lanes) -> Lanes:
        return _unless_nan(f, f, u)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.0

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        return _unless_nan(f, 0, _best_move(self.bounds, u, u, descent))

    def where_free(self, value: Lanes, data_length: Lanes) -> Lanes:
        return _unless_nan(data_length, 0, value)

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, free_cost)


@kernel
def _unless_nan(value: Lanes, usual: Lanes, otherwise: Lanes) -> Lanes:
    return where_greater(value, -np.inf, usual, otherwise)


class RegulariserSums(NamedTuple):
    """The statistics of `Unconstrained`: the energy without its data term."""

    penalty: float


@fidelity
class Unconstrained(NamedTuple):
    """A zero data term, F = 0, for when the real one involves a blur. It gives no duality gap."""

    unused: int = 0

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return u + tau * descent

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.0

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        return 0.0

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, free_cost)
