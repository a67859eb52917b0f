"""One channel at one time. It stops on its own gap, whatever the others do."""

import math

import numpy as np

from napari_ddm.methods.base import Coordinator, Resumable, Round
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.driver.stopping import Stopping
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.passes import Passes


class Problem:
    """`energy` is the one that `stopping` last judged. `log` lists each round's steps and sums."""

    def __init__(
        self, request: Request, where: ProblemSlice, energy: Energy, coordinator: Coordinator
    ) -> None:
        self.slice, self.energy, self.coordinator = where, energy, coordinator
        epsilon = float(np.finfo(request.dtype).eps)
        self.stopping = Stopping(request.tol, request.max_iter, epsilon, energy.rounding_level)
        self.log: list[tuple[int, Sums]] = []
        self._method, self._next_energy = request.method, energy

    @property
    def energy_in_image_units(self) -> float:
        return math.prod([self.energy.units.scale] * self.energy.power) * self.stopping.energy

    @property
    def error_bound(self) -> float | None:
        """Strong convexity turns the gap into a distance: convexity · ‖u − u*‖² ≤ 2 · gap."""
        energy, pixels = self.energy, self.energy.structure.geometry.pixels
        if not energy.convexity:
            return None
        squared = 2 * self.stopping.absolute_gap / energy.convexity / pixels
        return energy.units.scale * math.sqrt(squared)

    def round(self) -> Round:
        energy, method, coordinator = self._next_energy, self._method, self.coordinator
        usual = method._round_steps(energy.structure)
        if isinstance(coordinator, Passes):
            usual = coordinator.usual_steps(energy, usual)
            steps = self.stopping.next_round(usual, may_shorten=False)
            sums = yield from coordinator.round(energy, steps)
            steps = coordinator.taken
        else:
            steps = self.stopping.next_round(usual, may_shorten=method._rounds_may_shorten)
            sums = yield from coordinator.round(energy, steps)
        self._record(steps, sums)
        return sums

    def resume(self, log: list[tuple[int, Sums]], notes: dict[str, float]) -> None:
        """Everything here follows from the rounds' sums, so they are gone through again."""
        assert isinstance(self.coordinator, Resumable)
        for steps, sums in log:
            self._record(steps, sums)
        if log:
            self.coordinator.resume(self.energy, self.stopping.steps, log[-1][1], notes)

    def _record(self, steps: int, sums: Sums) -> None:
        self.energy = self._next_energy
        self.stopping.record(steps, self.energy.objective(sums))
        self._next_energy = self.energy.refitted(sums)
        self.log.append((steps, sums))
