"""From a model as it was given to each problem's energy, by small runs on the side."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import default_axes
from napari_ddm.backends.base import RunMonitor, SlotKey, Task
from napari_ddm.local_solvers.guess import Guess
from napari_ddm.machine import usable_cores
from napari_ddm.methods.overlap import SHORTEST_ROUND, Overlap
from napari_ddm.models.base import Model, WeightedModel
from napari_ddm.models.channels import collapsed
from napari_ddm.models.survey import Sample, Survey
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.start.coarse_start import coarse_starts
from napari_ddm.solver.start.hole_guesses import guesses
from napari_ddm.solver.state.tile_store import TileStore
from napari_ddm.solver.tuning.surveying import survey
from napari_ddm.solver.tuning.weight_search import best_weight

_COARSE_STEPS, _MOST_COARSE_STEPS = 256, 2048  # for holes, and for strong smoothing
_COARSE_TOL = 1e-3  # whatever the run's is, so that where a run stops does not change its path


class AuxiliaryResult(NamedTuple):
    """The outcome of a small run that serves a larger one."""

    image: NDArray[Any]
    depth: float
    duals: NDArray[Any] | None  # of a run with a tolerance


class Preparation:
    """`model` has its automatic values filled in. The tiles must be loaded."""

    def __init__(
        self, store: TileStore, solve_auxiliary: Callable[[Request], AuxiliaryResult]
    ) -> None:
        request, monitor = store.request, store.backend.monitor
        self._store, self._trials = store, (trials := Trials(request, monitor, solve_auxiliary))
        surveys, samples = survey(request, store.backend, store.slices, store.tiles)
        self.model = trials.filled_in(samples)
        monitor.report("Solving; a first run compiles for some seconds")
        self.guesses: dict[SlotKey, Guess] = {}
        self.surveys: list[Survey] = []
        for found in surveys:
            if found.missing:
                pieces, depth = guesses(store.backend, found, store.tiles, trials.fill_coarse)
                self.guesses |= pieces
                found = dataclasses.replace(found, depth=depth)
            self.surveys.append(found)
        self.energies = [self.model._energy(request.structure, each) for each in self.surveys]

    def starts(self) -> dict[SlotKey, Task]:
        """Tasks that improve the start of tiles in memory. Call it before they begin."""
        starts: dict[SlotKey, Task] = {}
        if isinstance(model := self.model, WeightedModel) and model._starts_coarse:
            for found, energy in zip(self.surveys, self.energies, strict=True):
                solve = self._trials.solve_coarse
                starts |= coarse_starts(self._store, model, found, energy.units, solve)
        return starts


class Trials:
    """The small runs on the side."""

    def __init__(
        self,
        request: Request,
        monitor: RunMonitor,
        solve_auxiliary: Callable[[Request], AuxiliaryResult],
    ) -> None:
        self._request, self._monitor, self._solve_auxiliary = request, monitor, solve_auxiliary

    def filled_in(self, samples: list[Sample]) -> Model:
        given, whole = self._request.model, self._request.structure
        model = given._filled_in(samples)
        if not (isinstance(given, WeightedModel) and given.weight is None and given._trial_steps):
            return model
        assert isinstance(model, WeightedModel)
        self._monitor.report("Choosing the weight; a first run compiles for some seconds")
        weights = []
        for sample in samples:
            structure = whole.of_channel(sample.channel)
            first = model._of_part(channels=[sample.channel], problems=[])
            if structure.blur:  # without the axes that are not solved
                first = first._replace(psf=structure.blur.psf)
            weights.append(best_weight(first, structure, sample, self._try))
        return model._replace(weight=collapsed(weights))

    def _try(self, stack: NDArray[Any], model: WeightedModel) -> NDArray[Any]:
        """Always on this computer, in one tile, so that every run chooses alike."""
        spacing = self._request.structure.geometry.spacing
        request = self._request_for(
            stack,
            model,
            axes="CT" + default_axes(stack.ndim - 2),
            spacing=spacing,
            tile=stack.shape[2:],
            max_iter=model._trial_steps,
            method=Overlap(SHORTEST_ROUND),  # there is nothing to exchange
        )
        # The steps stay as they are, though the finest may be that of an axis that is not solved.
        geometry = dataclasses.replace(request.structure.geometry, spacing=spacing)
        structure = dataclasses.replace(request.structure, geometry=geometry)
        return self._solve_auxiliary(dataclasses.replace(request, structure=structure)).image

    def fill_coarse(
        self, image: NDArray[np.float64], spacing: tuple[float, ...]
    ) -> tuple[NDArray[Any], float]:
        model, axes = self._request.model._replace(mask=None), default_axes(image.ndim)
        filled = self._aside(image, model, axes=axes, spacing=spacing, max_iter=_COARSE_STEPS)
        return filled.image, filled.depth

    def solve_coarse(
        self, image: NDArray[Any], model: Model, spacing: tuple[float, ...]
    ) -> list[NDArray[Any]]:
        axes = default_axes(image.ndim)
        solved = self._aside(
            image, model, tol=_COARSE_TOL, axes=axes, spacing=spacing, max_iter=_MOST_COARSE_STEPS
        )
        assert solved.duals is not None
        return [solved.image, *solved.duals]

    def _aside(self, image: NDArray[Any], model: Model, **options: Any) -> AuxiliaryResult:
        return self._solve_auxiliary(self._request_for(image, model, **options))

    def _request_for(self, image: NDArray[Any], model: Model, **options: Any) -> Request:
        workers = min(self._request.workers or usable_cores(), usable_cores())
        usual = {"workers": workers, "tol": 0, "dtype": self._request.dtype}
        return make_request(image, model, **usual | options)
