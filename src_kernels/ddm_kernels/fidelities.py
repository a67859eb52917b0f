"""Pointwise data terms F(u), as the primal-dual sweep needs them.

`descent` is the pull of the other terms on a pixel, such as −weight · Kᵀp. Each fidelity has:

- `prox`: the prox of τF at u + τ · force;
- `cost`: F(u);
- `gap_term`: F(u) + F*(force) − u · force, its share of the duality gap, never negative.

It may also replace the defaults in `_Usual`.
"""

from typing import NamedTuple

import numpy as np

from ddm_kernels.compilation import kernel, term_with_defaults
from ddm_kernels.lanes import Lanes, absolute, join, maximum, minimum, where_greater


class _Usual:
    def feasible(self, u: Lanes, f: Lanes) -> Lanes:
        """The nearest value at which F is finite."""
        return u

    def step_scale(self, f: Lanes) -> Lanes:
        """A pixel's primal step in multiples of τ. It must not fall as f rises."""
        return 1.0

    def where_free(self, value: Lanes, data_length: Lanes) -> Lanes:
        """`value` where the regulariser's term can change, else 0. `data_length` is N(Kf)."""
        return value

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        """`sums`, joined by whatever else is to be summed over the image."""
        return sums


fidelity = term_with_defaults(_Usual)


@fidelity
class Quadratic(NamedTuple):
    """½(u − f)²."""

    unused: int = 0

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return u + tau / (1 + tau) * (f - u + descent)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.5 * (u - f) * (u - f)

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        return 0.5 * (f - u + descent) * (f - u + descent)


class Bounds(NamedTuple):
    """Where a minimiser is sought: from `low` to `high`, or within `margin` of the iterate.

    Without strong convexity F* is infinite for almost every dual, unless it is taken over a box.
    """

    low: float
    high: float
    margin: float


@kernel
def _best_move(bounds: Bounds, start: Lanes, u: Lanes, descent: Lanes) -> Lanes:
    """The largest force · (v − start) for v within the bounds."""
    up = maximum(u + bounds.margin, bounds.high) - start
    down = minimum(u - bounds.margin, bounds.low) - start
    return maximum(descent * up, descent * down)


@fidelity
class Absolute(NamedTuple):
    """|u − f|."""

    bounds: Bounds

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        moved = u + tau * descent
        return minimum(maximum(f, moved - tau), moved + tau)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return absolute(u - f)

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        surplus = descent - minimum(maximum(descent, -1), 1)
        return absolute(u - f) - descent * (u - f) + _best_move(self.bounds, f, u, surplus)


@fidelity
class TwoClasses(NamedTuple):
    """u(f − bright)² + (1 − u)(f − dark)², for 0 ≤ u ≤ 1. Tallies u, uf and f."""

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
        """(f − dark)² − (f − bright)²."""
        return 2 * (self.bright - self.dark) * (f - (self.bright + self.dark) / 2)


@fidelity
class Known(NamedTuple):
    """u = f, except where f is NaN. Tallies the energy of the terms that touch such a pixel."""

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


@fidelity
class Unconstrained(NamedTuple):
    """0, where the data term lies behind a blur. It gives no gap, and tallies the regulariser."""

    unused: int = 0

    def prox(self, u: Lanes, f: Lanes, descent: Lanes, tau: float) -> Lanes:
        return u + tau * descent

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.0

    def gap_term(self, u: Lanes, f: Lanes, descent: Lanes) -> Lanes:
        return 0.0

    def statistics(self, sums: Lanes, u: Lanes, f: Lanes, free_cost: Lanes) -> Lanes:
        return join(sums, free_cost)
