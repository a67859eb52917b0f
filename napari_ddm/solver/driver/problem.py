"""One problem of a run: a single channel at a single time."""

import math

import numpy as np

from napari_ddm.methods.base import Phases
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.solver.driver.stopping import Stopping
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.checkpoints import SavedProblem
from napari_ddm.solver.state.tile_store import Stepper


class Problem:
    """A problem's progress. It stops on its own gap, whatever the others do.

    `energy` is the one that `stopping` last judged. `log` lists each round's steps and sums.
    """

    def __init__(self, request: Request, energy: Energy, stepper: Stepper) -> None:
        self.energy, self._next_energy, self.stepper = energy, energy, stepper
        epsilon = float(np.finfo(request.dtype).eps)
        round_steps = request.method._round_length(energy.structure).usual
        self.stopping = Stopping(
            request.tol, request.max_iter, epsilon, energy.rounding_level, round_steps
        )
        self._keeps_momentum = request.method._keeps_momentum
        self.log: list[tuple[int, Sums]] = []
        self.far_notes: dict[str, float] | None = None  # of the copy that takes the rounds

    @property
    def notes(self) -> dict[str, float]:
        """What a checkpoint keeps of its stepper."""
        return self.stepper.notes if self.far_notes is None else self.far_notes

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

    def round(self) -> Phases:
        steps = self.stopping.next_round(*self.stepper.round_length(self._next_energy))
        self.record(*(yield from self.stepper.round(self._next_energy, steps)))

    def resume(self, saved: SavedProblem, *, is_stale: bool = False) -> None:
        """Everything here follows from the rounds' sums, so they are gone through again.

        If they are stale, they were those of another weight, and prove nothing.
        """
        for steps, sums in saved.log:
            self.record(steps, sums)
        if is_stale:
            self.stopping.reopen()
        if saved.log:
            known = None if is_stale else sums
            self.stepper.resume(self.energy, self.stopping.steps, known, saved.notes)

    def record(self, steps: int, sums: Sums) -> None:
        self.energy = self._next_energy
        objective = self.energy.objective(sums)
        if objective.change and not self._keeps_momentum:  # a round then goes ever less far
            objective = objective._replace(change=objective.change * math.sqrt(len(self.log) + 1))
        self.stopping.record(steps, objective)
        self._next_energy = self.energy.refitted(sums)
        self.log.append((steps, sums))
