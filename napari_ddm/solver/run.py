"""A run's problems on a backend: setting them up, taking a round, assembling the image."""

import contextlib
import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Cell, Key
from napari_ddm.machine import usable_cores
from napari_ddm.methods.base import Coordinator, Method, Round, Subdomain
from napari_ddm.models.base import Model, WeightedModel
from napari_ddm.models.channels import collapsed
from napari_ddm.models.energy import Energy
from napari_ddm.models.survey import Sample
from napari_ddm.solver.axes import Slice, default_axes
from napari_ddm.solver.coarse_start import Guess, guesses
from napari_ddm.solver.planning import check_run_fits, choose_grid
from napari_ddm.solver.request import Request, make_request
from napari_ddm.solver.stopping import Stopping
from napari_ddm.solver.surveying import survey
from napari_ddm.solver.weight_search import best_weight
from napari_ddm.tiling.grid import Tile

_COARSE_STEPS = 256


@dataclass
class Problem:
    """One channel at one time. It stops on its own gap, whatever the others do."""

    slice: Slice
    energy: Energy  # the one that `stopping` last judged
    coordinator: Coordinator
    stopping: Stopping
    _refitted: Energy | None = None

    def round(self, method: Method) -> Round:
        self.energy = self._refitted or self.energy
        usual = method._round_steps(self.energy.structure)
        steps = self.stopping.next_round(usual, may_shorten=method._rounds_may_shorten)
        sums = yield from self.coordinator.round(self.energy, steps)
        self.stopping.record(steps, self.energy.standing(sums))
        self._refitted = self.energy.refitted(sums)
        return sums


class _Aside(NamedTuple):
    """The outcome of a small run that serves a larger one."""

    image: NDArray[Any]
    depth: float


class Run:
    def __init__(self, request: Request, backend: Backend) -> None:
        self._request, self._backend = request, backend
        workers = backend.connect(request.workers)
        grid = choose_grid(request, workers, shares_transforms=backend.shares_transforms)
        check_run_fits(request, grid, backend.free_memory())
        tiles, every_slice = grid.tiles(), request.axes.slices()
        slices = [each for each in every_slice if each.channel is not None]
        self._alpha = [each for each in every_slice if each.channel is None]
        self._tiles = tiles
        self._cells = {Key(n, tile.position): tile for n in range(len(slices)) for tile in tiles}

        backend.watch.activity = "Reading the image"
        backend.place(
            {
                key: functools.partial(self._read, slices[key.group].at(tile.domain))
                for key, tile in self._cells.items()
            }
        )
        surveys, samples = survey(request, backend, slices, tiles)
        self._model = self._with_best_weights(request.model._filled_in(samples), samples)
        backend.watch.activity = "Solving; a first run compiles for some seconds"
        starts: dict[Key, Guess] = {}
        for number, found in enumerate(surveys):
            if found.missing:
                pieces, depth = guesses(backend, found, tiles, self._fill_coarse)
                starts |= pieces
                surveys[number] = dataclasses.replace(found, depth=depth)
        self._depth = surveys[0].depth
        self.problems = [
            self._problem(each, self._model._energy(request.structure, found))
            for each, found in zip(slices, surveys, strict=True)
        ]
        backend.run(
            {
                key: functools.partial(
                    _begin, request.method, self.problems[key.group].energy, tile, starts.get(key)
                )
                for key, tile in self._cells.items()
            }
        )

    @property
    def finished(self) -> bool:
        return all(problem.stopping.finished for problem in self.problems)

    @property
    def model(self) -> Model:
        return self._model._as_solved([problem.energy for problem in self.problems])

    @property
    def energy(self) -> float:
        return sum(
            math.prod([problem.energy.units.scale] * problem.energy.power) * problem.stopping.energy
            for problem in self.problems
        )

    @property
    def error_bound(self) -> float | None:
        """Strong convexity turns the gap into a distance: convexity · ‖u − u*‖² ≤ 2 · gap."""
        pixels = self._request.structure.geometry.pixels
        bounds = (
            problem.energy.units.scale
            * math.sqrt(2 * problem.stopping.absolute_gap / problem.energy.convexity / pixels)
            for problem in self.problems
            if problem.energy.convexity
        )
        return max(bounds, default=None)

    def take_round(self) -> None:
        """One round of every unfinished problem. Their phases go to the backend together."""
        rounds = {
            number: problem.round(self._request.method)
            for number, problem in enumerate(self.problems)
            if not problem.stopping.finished
        }
        phases = {number: next(each) for number, each in rounds.items()}
        while phases:
            reports = self._backend.run(
                {Key(n, at): task for n, tasks in phases.items() for at, task in tasks.items()}
            )
            for n, tasks in list(phases.items()):
                try:
                    phases[n] = rounds[n].send({at: reports[Key(n, at)] for at in tasks})
                except StopIteration:
                    del phases[n]

    def assemble(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        """The current iterate, written into `image` if that is given."""
        if image is None:
            image = np.zeros(self._request.axes.shape, self._request.dtype)

        def paste(key: Key, values: NDArray[Any]) -> None:
            problem, core = self.problems[key.group], self._cells[key].core
            problem.energy.result_units.restore(values, out=image[problem.slice.at(core)])

        self._backend.collect(dict.fromkeys(self._cells, _solution), paste)
        for alpha in [] if self._model._segments else self._alpha:
            for tile in self._tiles:
                image[alpha.at(tile.core)] = self._request.source.read(alpha.at(tile.core))
        return image

    def _read(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        pixels, mask = self._request.source.read(index), self._request.mask
        return mask.blank(pixels, index) if mask else pixels

    def _problem(self, where: Slice, energy: Energy) -> Problem:
        request = self._request
        epsilon = float(np.finfo(request.dtype).eps)
        stopping = Stopping(request.tol, request.max_iter, epsilon, energy.rounding_level)
        return Problem(where, energy, request.method._coordinator(energy, self._tiles), stopping)

    def _with_best_weights(self, model: Model, samples: list[Sample]) -> Model:
        given, whole = self._request.model, self._request.structure
        if not (isinstance(given, WeightedModel) and given.weight is None and given._trial_steps):
            return model
        assert isinstance(model, WeightedModel)
        self._backend.watch.activity = "Choosing the weight; a first run compiles for some seconds"
        weights = []
        for sample in samples:
            structure, first = whole.of_channel(sample.channel), model._of_channel(sample.channel)
            if structure.blur:  # without the axes that are not solved
                first = first._replace(psf=structure.blur.psf)
            weights.append(best_weight(first, structure, sample, self._try))
        return model._replace(weight=collapsed(weights))

    def _try(self, stack: NDArray[Any], model: WeightedModel) -> NDArray[Any]:
        """Always on this computer, in one tile, so that every run chooses alike."""
        return self._aside(
            stack,
            model,
            axes="CT" + default_axes(stack.ndim - 2),
            spacing=self._request.structure.geometry.spacing,
            tile=stack.shape[2:],
            max_iter=model._trial_steps,
        ).image

    def _aside(self, image: NDArray[Any], model: Model, **options: Any) -> "_Aside":
        workers = min(self._request.workers or usable_cores(), usable_cores())
        request = make_request(
            image, model, workers=workers, tol=0, dtype=self._request.dtype, **options
        )
        with contextlib.closing(request.backend(self._backend.watch)) as backend:
            run = Run(request, backend)
            while not run.finished:
                run.take_round()
            return _Aside(run.assemble(), run._depth)

    def _fill_coarse(
        self, image: NDArray[np.float64], spacing: tuple[float, ...]
    ) -> tuple[NDArray[Any], float]:
        model, axes = self._model._replace(mask=None), default_axes(image.ndim)
        return self._aside(image, model, axes=axes, spacing=spacing, max_iter=_COARSE_STEPS)


def _begin(method: Method, energy: Energy, tile: Tile, guess: Guess | None, cell: Cell) -> None:
    cell.state = method._subdomain(
        energy, tile, cell.state, guess.on(tile.domain) if guess else None
    )


def _solution(cell: Cell) -> NDArray[Any]:
    subdomain: Subdomain = cell.state
    return subdomain.solution()
