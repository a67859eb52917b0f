"""Pointwise data terms F(u), as the primal-dual sweep needs them.

`force` is the regulariser's pull on a pixel, −weight · Kᵀp. Each fidelity has:

- `descend`: the prox of τF at u + τ · force;
- `cost`: F(u);
- `slack`: F(u) + F*(force) − u · force, its share of the duality gap, never negative.
"""

from typing import NamedTuple

from ddm_kernels.compilation import term
from ddm_kernels.lanes import Lanes


@term
class Quadratic(NamedTuple):
    """½(u − f)²."""

    unused: int = 0

    def descend(self, u: Lanes, f: Lanes, force: Lanes, tau: float) -> Lanes:
        return u + tau / (1 + tau) * (f - u + force)

    def cost(self, u: Lanes, f: Lanes) -> Lanes:
        return 0.5 * (u - f) * (u - f)

    def slack(self, u: Lanes, f: Lanes, force: Lanes) -> Lanes:
        return 0.5 * (f - u + force) * (f - u + force)
