"""Step sizes of the primal-dual iteration. They are the same on every tile, and nobody tunes them.

A table has a `Step` in each row. Steps provably converge while
τ · (σ · weight · ‖K‖² + σ_blur · ‖A‖²) ≤ 1.
"""

import functools
import math

import numpy as np
from ddm_kernels.rows import Step
from numpy.typing import NDArray

from napari_ddm.models.energy import Energy, Sums
from napari_ddm.operators.convolution import norm

# For strongly convex energies. Step counts vary by a few per cent near these four values.
_DECAY = 3.5  # τ = decay ÷ (n + delay). Larger steps flatten noise sooner, and settle later
_DELAY = 2.5  # more shortens the first steps
_THETA = 0.12  # more extrapolation asks for a smaller σ
_SAFETY = 0.96  # σ's share of the limit at which a chequerboard is no longer damped
_RELAXATION = 1.75  # converges below 2, and oscillates near it
_LARGEST_STEP = 1e10  # any smaller step is valid too, and a weight of 0 needs a finite one

NO_STEPS = np.empty((0, len(Step._fields)))


def repeated(step: Step, count: int) -> NDArray[np.float64]:
    return np.tile(np.array(step, np.float64), (count, 1))


def per_weight(energy: Energy) -> float:
    """1 ÷ weight, kept finite. A dual step is a pure number times this."""
    return 1 / max(energy.terms.weight, 1 / _LARGEST_STEP)


class StepSizes:
    """A builder of primal-dual step size tables, with dual steps as large as is stable."""

    def __init__(self, energy: Energy) -> None:
        structure = energy.structure
        self._norm = structure.derivative.norm(structure.geometry)
        self._blur_norm = norm(structure.blur, structure.geometry.shape) if structure.blur else 0.0
        # Each dual gets a share of the stability bound in proportion to how hard it can pull.
        self.pull = energy.terms.weight * self._norm + self._blur_norm

    def balanced(self, energy: Energy, sums: Sums) -> float:
        """The primal step τ at which the primal and dual variables converge about equally fast."""
        primal_scale = max(energy.primal_scale(sums), energy.span / _LARGEST_STEP)
        return primal_scale / max(self.pull, 1 / _LARGEST_STEP)

    def accelerated(self, tau: float, gamma: float, count: int) -> NDArray[np.float64]:
        """Chambolle and Pock's Algorithm 2, if `gamma`-convex. The next τ is the last τ · θ."""
        table = np.empty((count, len(Step._fields)))
        for row in table:
            theta = 1 / math.sqrt(1 + 2 * gamma * tau)
            common = 1 / max(tau * theta * self.pull, 1 / _LARGEST_STEP)
            blur = common / self._blur_norm if self._blur_norm else 0
            row[:] = Step(tau, theta, common / self._norm, blur_sigma=blur)
            tau *= theta
        return table

    def equal_tau(self, energy: Energy) -> float:
        """The τ that equals both dual steps, for the energy divided by its weight."""
        return per_weight(energy) / math.hypot(self._norm, self._blur_norm)

    def equal(self, energy: Energy, gamma: float, count: int) -> NDArray[np.float64]:
        """Accelerated steps that start from `equal_tau`, with one step size for all duals."""
        table = self.accelerated(self.equal_tau(energy), gamma, count)
        steps = Step(*table.T)
        common = 1 / (steps.tau * steps.theta * (self._norm**2 + self._blur_norm**2))
        table[:, Step._fields.index("sigma")] = common * per_weight(energy)
        table[:, Step._fields.index("blur_sigma")] = common
        return table

    def decaying(self, convexity: float, taken: int, count: int) -> NDArray[np.float64]:
        """Steps with τ ∝ 1/n and little extrapolation, near Zhu and Chan's.

        σ is just below where the iteration, linearised, stops damping a chequerboard. That is three
        times what Chambolle and Pock's proof allows, and saves a third to a half of the steps. The
        gap does not depend on how an iterate was found, so it is a bound all the same. The table
        is shared, and must not be changed.
        """
        return _decaying(self.pull, self._norm, convexity, taken, count)

    def relaxed(self, tau: float, count: int) -> NDArray[np.float64]:
        """Constant step sizes, over-relaxed in all but the last step, so the duals end feasible."""
        table = np.repeat(self.accelerated(tau, 0, 1), count, axis=0)
        table[:-1, Step._fields.index("relaxation")] = _RELAXATION
        return table


@functools.lru_cache(maxsize=64)  # a movie's frames ask for the same few
def _decaying(
    pull: float, norm: float, convexity: float, taken: int, count: int
) -> NDArray[np.float64]:
    table = repeated(Step(0, _THETA, 0), count)
    tau = _DECAY / (np.arange(taken, taken + count) + _DELAY) / convexity
    limit = (4 + 2 * tau * convexity) / (1 + 2 * _THETA)
    sigma = _SAFETY * limit / np.maximum(tau * pull, 1 / _LARGEST_STEP) / norm
    table[:, Step._fields.index("tau")], table[:, Step._fields.index("sigma")] = tau, sigma
    return table


class Schedule:
    """The step size schedule of the primal-dual iteration on the whole image."""

    def __init__(self, energy: Energy) -> None:
        self._sizes = StepSizes(energy)
        self._taken = 0

    def take(self, energy: Energy, sums: Sums, count: int) -> NDArray[np.float64]:
        """The next `count` step sizes. `sums` are the current iterate's, unless strongly convex."""
        if not energy.convexity:
            return self._sizes.relaxed(self._sizes.balanced(energy, sums), count)
        self._taken += count
        return self._sizes.decaying(energy.convexity, self._taken - count, count)
