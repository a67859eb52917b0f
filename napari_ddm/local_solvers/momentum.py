"""The steps of the scaled gradient iteration, and the safeguard that keeps it from diverging.

The iteration is proven for a fixed metric, but this one follows the iterate. So a round that ends
too far above the best energy so far is taken back, and taken again without momentum and with half
the step. That must succeed in the end, since a step of 0 leaves the energy as it was.
"""

import math

import numpy as np
from ddm_kernels.rows import Step
from numpy.typing import NDArray

from napari_ddm.local_solvers.step_sizes import per_weight
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.operators.pilot import LARGEST_WEIGHT

_LONGEST = 1.2  # in steps of Richardson-Lucy; with momentum, 4/3 is the limit
# Times the steps so far, that a corrected iterate counts as having taken. It has less far to go,
# and so bears more momentum.
_HEAD_START = 2
MOST_TRIES = 40  # by then the step is below rounding
# Steps can swing for good within a larger allowance. So once they have been too long, this many
# rises of the energy count as another failure.
_USUAL_ALLOWANCE, _PATIENCE = 1.1, 3


class Momentum:
    """The step size schedule of accelerated scaled gradient, halved when a round is rejected.

    `allowance` is how many times the best energy a round may end with. More rejects fewer rounds,
    and detects an oscillation later.
    """

    def __init__(self, energy: Energy, allowance: float = _USUAL_ALLOWANCE) -> None:
        self._energy, structure = energy, energy.structure
        self._norm, self._length = structure.derivative.norm(structure.geometry), _LONGEST
        self._allowance, self._level = allowance, energy.rounding_level
        self._taken, self._best = 0, math.inf
        self.rounds = 0  # that stand
        self._rises = 0

    @property
    def is_after_pilot(self) -> bool:
        """Whether the next round begins by making local weights from the iterate."""
        return bool(self._energy.structure.pilots) and self.rounds == 1

    @property
    def corrects(self) -> bool:
        """Whether the next round begins by correcting the iterate from the coarser level."""
        return self._energy.by_levels and self.rounds == 1

    def take(self, sums: Sums, count: int, *, afresh: bool = False) -> NDArray[np.float64]:
        """The table of the next `count` steps from an iterate with these sums."""
        first, primal_scale = 0 if afresh else self._taken, self._energy.primal_scale(sums)
        if self.corrects:
            first *= _HEAD_START
        self._taken, table = first + count, []
        # The lead's steps stop growing where the regulariser alone could take a pixel all the way.
        brake = self._energy.terms.weight * self._norm / (primal_scale or 1)
        for n in range(first, self._taken):
            share = 2 / (n + 2)
            tau = self._length / (share + brake) if primal_scale else 0.0
            sigma = brake / (share + brake) * per_weight(self._energy) / self._norm**2
            table.append(Step(tau, 2 / (n + 3), sigma, share))
        return np.array(table)

    @property
    def notes(self) -> dict[str, float]:
        """The state of the momentum and step length that a checkpoint keeps."""
        notes = {"momentum_steps": self._taken, "step_length": self._length, "best": self._best}
        return notes | {"rounds": self.rounds, "by_levels": self._energy.by_levels}

    def resume(self, notes: dict[str, float]) -> None:
        self._taken, self._length = int(notes["momentum_steps"]), notes["step_length"]
        self._best, self.rounds = notes["best"], int(notes.get("rounds", 0))

    def accepts(self, before: Sums, after: Sums) -> bool:
        """Whether to accept a round, by its energy. If not, halve the step and reset momentum."""
        self._best = min(self._best, before.energy)
        begins_anew = self.is_after_pilot or self.corrects
        allowance = self._allowance * (LARGEST_WEIGHT if begins_anew else 1)
        if self.corrects and self._length < _LONGEST / 4:
            allowance = math.inf  # the correction raised it, which no shorter step undoes
        is_suspect = self._allowance > _USUAL_ALLOWANCE and self._length < _LONGEST
        self._rises += is_suspect and after.energy > before.energy + self._level
        if after.energy <= allowance * self._best + self._level and self._rises < _PATIENCE:
            self._best = after.energy if begins_anew else self._best
            self.rounds += 1
            return True
        self._length, self._taken, self._rises = self._length / 2, 0, 0
        return False
