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

_LONGEST = 1.2  # in steps of Richardson-Lucy; with momentum, 4/3 is the limit
MOST_TRIES = 40  # by then the step is below rounding


class Momentum:
    """The table of scaled steps, which get shorter when a round is refused.

    `allowance` is how many times the best energy a round may end with. More takes fewer rounds
    back, and notices an oscillation later.
    """

    def __init__(self, energy: Energy, allowance: float = 1.1) -> None:
        self._energy, structure = energy, energy.structure
        self._norm, self._length = structure.derivative.norm(structure.geometry), _LONGEST
        self._allowance, self._level = allowance, energy.rounding_level
        self._taken, self._best = 0, math.inf

    def take(self, sums: Sums, count: int, *, afresh: bool = False) -> NDArray[np.float64]:
        """The next steps from an iterate with these sums."""
        first, primal_scale = 0 if afresh else self._taken, self._energy.primal_scale(sums)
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
        """What a checkpoint keeps."""
        return {"momentum_steps": self._taken, "step_length": self._length, "best": self._best}

    def resume(self, notes: dict[str, float]) -> None:
        self._taken, self._length = int(notes["momentum_steps"]), notes["step_length"]
        self._best = notes["best"]

    def accepts(self, before: Sums, after: Sums) -> bool:
        """Whether a round stands. If not, the next steps are shorter."""
        self._best = min(self._best, before.energy)
        if after.energy <= self._allowance * self._best + self._level:
            return True
        self._length, self._taken = self._length / 2, 0
        return False
