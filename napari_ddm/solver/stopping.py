"""The rule for when one problem is finished. Only global sums decide, so the tiling has no say."""

import math
from collections import deque

from napari_ddm.models.energy import Objective

# Each pixel's share of the gap is computed with a few roundings, so the sum may be low by this
# many machine epsilons of the energy. Adding that keeps the gap a bound.
_ROUNDING_ALLOWANCE = 4
_FEWEST_ENERGIES = 3  # two could be equal by chance
# After this many steps, a run is stalled if doubling them leaves this share of its gap. More of
# either gives slow runs a chance, and hopeless ones more time.
_PATIENCE, _LEAST_PROGRESS = 1024, 0.9
_PATIENT_ROUNDS = 32  # at least, however many steps each has
_USUAL_TOL = 1e-3  # with a tighter one, only the energy decides
_ROUND = 16  # steps over which the picture's change is judged
_SETTLED = 0.04  # of its contrast: at the usual tolerance, a picture that changes less has settled
_EARLY_CHANGE = 1.0  # a larger change, as in the first rounds, counts as this in the forecast
_FEWEST_STEPS = 64  # before these, a small change may still be a steady gain
_EARLY_CHANGE_BY_LEVELS, _FEWEST_STEPS_BY_LEVELS = 0.09, 48  # with less of the way to go


class Stopping:
    """The stopping criterion of one problem, which tracks its steps, energy and duality gap.

    `rounding_level` is the energy below which rounding hides the relative gap.
    """

    def __init__(
        self,
        tol: float,
        max_iter: int | None,
        epsilon: float,
        rounding_level: float,
        round_steps: int = 1,
        *,
        by_levels: bool = False,
    ) -> None:
        self._fewest_steps = _FEWEST_STEPS_BY_LEVELS if by_levels else _FEWEST_STEPS
        self._early_change = _EARLY_CHANGE_BY_LEVELS if by_levels else _EARLY_CHANGE
        self._tol, self._max_iter = tol, max_iter
        self._epsilon, self._rounding_level = epsilon, rounding_level
        self.steps, self.energy = 0, math.inf
        self.gap: float | None = None
        self.absolute_gap = math.inf
        self.converged = self.stalled = False
        self.expected_steps: int | None = None  # in all, where the picture decides
        self._steps_to_go = math.inf
        self._best = self._best_at_milestone = math.inf
        self._milestone = max(_PATIENCE, _PATIENT_ROUNDS * round_steps) // 2
        self._second_half: deque[tuple[int, float]] = deque()

    @property
    def finished(self) -> bool:
        return self.converged or self.stalled or self.steps == self._max_iter

    def reopen(self) -> None:
        """Undo a stop, and forget the progress so far but for the number of steps."""
        self.converged = self.stalled = False
        self._steps_to_go = self._best = self._best_at_milestone = math.inf
        self._second_half.clear()

    def next_round(self, usual: int, may_shorten: bool) -> int:
        """How many steps to take next: fewer than usual if the end is near."""
        steps = min(usual, self._steps_to_go) if may_shorten else usual
        return int(min(steps, (self._max_iter or math.inf) - self.steps))

    def record(self, steps: int, objective: Objective) -> None:
        if not math.isfinite(objective.energy + (objective.gap or 0)):
            raise FloatingPointError(
                "The energy overflowed. If you set the method's parameters, they made it diverge. "
                "Otherwise rescale the image, or use float64."
            )
        earlier_steps, earlier_gap = self.steps, self.gap
        self.steps += steps
        self.energy = objective.energy
        if not self._tol and objective.gap is None:
            return
        allowance = _ROUNDING_ALLOWANCE * self._epsilon * objective.reference
        if objective.gap is None:
            doubt = self._recent_change() + allowance
        else:
            self.absolute_gap = doubt = max(objective.gap, 0) + allowance
            # No energy is negative, so 1 is a bound too.
            self.gap = min(doubt / objective.reference, 1.0) if objective.reference else 0.0
            self._predict(earlier_steps, earlier_gap or 0, self.gap)
        if self._tol:
            negligible = objective.reference <= self._rounding_level
            self.converged = negligible or doubt <= self._tol * objective.reference
            if objective.change is not None:
                self._judge_picture(objective.change * _ROUND / steps)
            if objective.gap is None:
                self._check_progress(objective.energy, 1 - self._tol)
            else:
                self._check_progress(doubt, _LEAST_PROGRESS)

    def _judge_picture(self, change: float) -> None:
        """Stop once the image barely changes, long before the energy, unless `tol` is tight."""
        if self._tol < _USUAL_TOL:
            return
        settled = _SETTLED * math.sqrt(self._tol / _USUAL_TOL)
        self.converged |= change <= settled and self.steps >= self._fewest_steps
        # The change falls about as the square of the steps grows, once the first rounds are over.
        expected = self.steps * math.sqrt(min(change, self._early_change) / settled)
        self.expected_steps = max(_ROUND * math.ceil(expected / _ROUND), self._fewest_steps)
        if self.converged:
            self.expected_steps = self.steps

    def _recent_change(self) -> float:
        """How far the energy has fallen over the second half of the steps: an estimate, no bound.

        The energy does not fall steadily, so both ends are compared with the lowest between them.
        """
        recent = self._second_half
        recent.append((self.steps, self.energy))
        while len(recent) > 1 and 2 * recent[1][0] <= self.steps:
            recent.popleft()
        energies = [energy for _, energy in recent]
        fall = max(energies[0], energies[-1]) - min(energies)
        return fall if len(recent) >= _FEWEST_ENERGIES else math.inf

    def _predict(self, earlier_steps: int, earlier_gap: float, gap: float) -> None:
        """Predict the steps left to `tol`, from the last two gaps as a power of the step count."""
        self._steps_to_go = math.inf
        if 0 < self._tol < gap < earlier_gap:
            power = math.log(earlier_gap / gap) / math.log(self.steps / earlier_steps)
            if (growth := math.log(gap / self._tol)) < power:
                self._steps_to_go = math.ceil(self.steps * math.expm1(growth / power)) + 1

    def _check_progress(self, value: float, factor: float) -> None:
        """Mark the run as stalled if doubling its steps has not shrunk `value` by this factor."""
        self._best = min(self._best, value)
        if self.steps >= self._milestone:
            stuck = self._best > factor * self._best_at_milestone
            self.stalled = stuck and not self.converged
            self._best_at_milestone, self._milestone = self._best, 2 * self.steps
