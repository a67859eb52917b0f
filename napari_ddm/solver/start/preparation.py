"""The way from a model as it was given to each problem's energy and start."""

import dataclasses

from napari_ddm.backends.base import SlotKey, Task
from napari_ddm.local_solvers.tile_state import Guess
from napari_ddm.solver.request.auxiliary import AuxiliaryRuns
from napari_ddm.solver.start.coarse_start import coarse_starts
from napari_ddm.solver.start.hole_guesses import hole_guesses
from napari_ddm.solver.stores.base import TileStore
from napari_ddm.solver.tuning.automatic import filled_in
from napari_ddm.solver.tuning.class_means import estimate_class_means
from napari_ddm.solver.tuning.survey import survey


class Preparation:
    """All that a run works out before its first step. The store's tiles must be loaded.

    `model` has its automatic values filled in.
    """

    def __init__(self, store: TileStore, auxiliary: AuxiliaryRuns) -> None:
        self._store, self._auxiliary, monitor = store, auxiliary, store.backend.monitor
        request, (self.surveys, samples) = store.request, survey(store)
        self.model = filled_in(samples, auxiliary, monitor)
        updates_means = request.follows_iterate or request.method._follows_iterate
        if self.model._follows_iterate and not updates_means:
            self.model = estimate_class_means(self.model, store.slices, auxiliary, monitor)
        monitor.set_activity("Solving; a first run compiles for some seconds")
        self.guesses: dict[SlotKey, Guess] = {}
        for number, found in enumerate(self.surveys):
            if found.missing and store.request.structure.fills_holes:
                guesses, depth = hole_guesses(store, self.model, found, auxiliary)
                self.guesses |= guesses
                self.surveys[number] = dataclasses.replace(found, depth=depth)
        self.energies = [self.model._energy(store.request.structure, s) for s in self.surveys]

    def starts(self) -> dict[SlotKey, Task]:
        """Tasks that improve the subdomains' start. Ask before the store begins; run them after."""
        starts: dict[SlotKey, Task] = {}
        for found, energy in zip(self.surveys, self.energies, strict=True):
            starts |= coarse_starts(self._store, self.model, found, energy, self._auxiliary)
        return starts
