"""Step sizes of the primal-dual iteration. They are the same on every tile."""

import math

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.energy import Energy

# Both relative to the fidelity's convexity. Step counts vary by a few per cent around these.
_FIRST_STEP, _ACCELERATION = 0.5, 0.45
_LARGEST_DUAL_STEP = 1e10  # any smaller step is valid too, and a weight of 0 needs a finite one


class AcceleratedSteps:
    """Chambolle and Pock's Algorithm 2, for a strongly convex fidelity."""

    def __init__(self, energy: Energy) -> None:
        self._tau = _FIRST_STEP / energy.convexity
        self._gamma = _ACCELERATION * energy.convexity
        self._coupling = energy.operator_norm_squared * energy.terms.weight

    def take(self, count: int) -> NDArray[np.float64]:
        """The next rows of (τ, θ, σ)."""
        steps = np.empty((count, 3))
        for step in steps:
            theta = 1 / math.sqrt(1 + 2 * self._gamma * self._tau)
            sigma = 1 / max(self._coupling * self._tau * theta, 1 / _LARGEST_DUAL_STEP)
            step[:] = self._tau, theta, sigma
            self._tau *= theta
        return steps
