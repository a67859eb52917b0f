"""What a run works out before its first round: automatic values, energies, and where to start."""

import dataclasses

from napari_ddm.backends.base import SlotKey, Task
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.models.base import Model
from napari_ddm.models.energy import Energy
from napari_ddm.models.survey import Survey
from napari_ddm.solver.levels import coarse_result
from napari_ddm.solver.request.options import AuxiliaryRuns
from napari_ddm.solver.start import coarse_starts, hole_guesses
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.stores.checkpoints import SavedProblem
from napari_ddm.solver.tuning.automatic import filled_in
from napari_ddm.solver.tuning.class_means import estimate_class_means
from napari_ddm.solver.tuning.survey import survey

_SOLVING = "Solving; a first run compiles for some seconds"


class Preparation:
    """A run's setup: image statistics, and `model` with automatic values. Tiles must be loaded.

    With its one `energy` given, as for a coarser level, nothing is looked at or chosen.
    """

    def __init__(self, store: TileStore, auxiliary: AuxiliaryRuns, energy: Energy | None) -> None:
        self._store, self._auxiliary, monitor = store, auxiliary, store.backend.monitor
        self.guesses: dict[SlotKey, Guess] = {}
        if energy:
            self.model, self.surveys, self.energies = store.request.model, list[Survey](), [energy]
            return
        request, (self.surveys, samples) = store.request, survey(store)
        model = filled_in(samples, auxiliary, monitor)
        updates_means = request.follows_iterate or request.method._follows_iterate
        if model._follows_iterate and not updates_means:
            model = estimate_class_means(model, store.slices, auxiliary, monitor)
        monitor.set_activity(_SOLVING)
        self.use(model)

    def use(self, model: Model) -> None:
        """Make the energies of a model that has no automatic value left, and guess at any holes."""
        self.model, structure = model, self._store.request.structure
        for number, found in enumerate(self.surveys):
            if found.missing and structure.fills_holes:
                guesses, depth = hole_guesses(self._store, model, found, self._auxiliary)
                self.guesses |= guesses
                self.surveys[number] = dataclasses.replace(found, depth=depth)
        self.energies = [model._energy(structure, each) for each in self.surveys]

    def solve_coarser_levels(self, resumed: list[SavedProblem]) -> None:
        """Find the guesses that correct problems after their first round, and mark their energies.

        A run that resumes goes on as it began.
        """
        if not (self.surveys and self._store.request.structure.scaled):
            return
        for number, energy in enumerate(self.energies):
            saved = resumed[number] if resumed else None
            by_levels = not saved or bool(saved.notes.get("by_levels"))
            if by_levels and (not saved or saved.notes["rounds"] <= 1):
                guess = coarse_result(self._store, number, energy, self._auxiliary)
                self.guesses |= self._store.pieces(number, guess) if guess else {}
                by_levels = guess is not None
            self.energies[number] = dataclasses.replace(energy, by_levels=by_levels)
        self._store.backend.monitor.set_activity(_SOLVING)

    def starts(self) -> dict[SlotKey, Task]:
        """Tasks that warm-start the tiles. Call this before `store.begin`; run them after it."""
        starts: dict[SlotKey, Task] = {}
        for found, energy in zip(self.surveys, self.energies, strict=False):
            starts |= coarse_starts(self._store, self.model, found, energy, self._auxiliary)
        return starts
