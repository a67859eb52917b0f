"""When one problem is finished. Only global sums decide, so the tiling has no say."""

import math

from napari_ddm.methods.base import Sums

# Each pixel's share of the gap is computed with a few roundings, so the sum may be low by this
# many machine epsilons of the energy. Adding that keeps the gap a bound.
_ROUNDING_ALLOWANCE = 4
_PATIENCE = 1024  # steps before a run may be called stalled
_LEAST_PROGRESS = 0.9  # the factor by which doubling the steps must shrink the gap


class Stopping:
    def __init__(self, tol: float, max_iter: int | None, epsilon: float) -> None:
        self._tol, self._max_iter, self._epsilon = tol, max_iter, epsilon
        self.steps = 0
        self.energy = self.absolute_gap = self.gap = math.inf
        self.stalled = False
        self._steps_to_go = math.inf
        self._best = self._best_at_milestone = math.inf
        self._milestone = _PATIENCE // 2

    @property
    def converged(self) -> bool:
        return self._tol > 0 and self.gap <= self._tol

    @property
    def finished(self) -> bool:
        return self.converged or self.stalled or self.steps == self._max_iter

    def next_round(self, usual: int, *, may_shorten: bool) -> int:
        """How many steps to take next: fewer than usual if the end is near."""
        steps = min(usual, self._steps_to_go) if may_shorten else usual
        return int(min(steps, (self._max_iter or math.inf) - self.steps))

    def record(self, steps: int, sums: Sums) -> None:
        if not all(map(math.isfinite, sums)):
            raise FloatingPointError("The energy overflowed. Rescale the image, or use float64.")
        earlier_steps, earlier_gap = self.steps, self.gap
        self.steps += steps
        self.energy = sums.energy
        self.absolute_gap = max(sums.gap, 0) + _ROUNDING_ALLOWANCE * self._epsilon * sums.energy
        self.gap = self.absolute_gap / sums.energy if sums.energy else 0.0
        self._predict(earlier_steps, earlier_gap)
        self._check_progress()

    def _predict(self, earlier_steps: int, earlier_gap: float) -> None:
        """Extrapolate the last two gaps as a power of the step count."""
        self._steps_to_go = math.inf
        if earlier_steps and 0 < self._tol < self.gap < earlier_gap:
            power = math.log(earlier_gap / self.gap) / math.log(self.steps / earlier_steps)
            growth = math.log(self.gap / self._tol) / power
            if growth < 1:
                self._steps_to_go = math.ceil(self.steps * math.expm1(growth)) + 1

    def _check_progress(self) -> None:
        self._best = min(self._best, self.absolute_gap)
        if self.steps >= self._milestone:
            stuck = self._best > _LEAST_PROGRESS * self._best_at_milestone
            self.stalled = stuck and self._tol > 0 and not self.converged
            self._best_at_milestone, self._milestone = self._best, 2 * self.steps
