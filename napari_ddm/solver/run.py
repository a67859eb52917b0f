"""A run's problems on a backend: setting them up, taking a round, assembling the image."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Cell, Key
from napari_ddm.methods.base import Coordinator, Subdomain
from napari_ddm.models.energy import Energy
from napari_ddm.solver.axes import Slice
from napari_ddm.solver.planning import check_run_fits, choose_grid
from napari_ddm.solver.request import Request
from napari_ddm.solver.stopping import Stopping
from napari_ddm.solver.surveying import survey
from napari_ddm.tiling.grid import Tile


@dataclass
class Problem:
    """One channel at one time. It stops on its own gap, whatever the others do."""

    slice: Slice
    energy: Energy
    coordinator: Coordinator
    stopping: Stopping


class Run:
    def __init__(self, request: Request, backend: Backend) -> None:
        self._request, self._backend = request, backend
        grid = choose_grid(request, backend.connect(request.workers))
        check_run_fits(request, grid, backend.free_memory())
        self._tiles = {tile.position: tile for tile in grid.tiles()}
        tiles, every_slice = list(self._tiles.values()), request.axes.slices()
        slices = [each for each in every_slice if each.channel is not None]
        self._alpha = [each for each in every_slice if each.channel is None]

        backend.watch.activity = "Reading the image"
        backend.place(
            self._for_each_cell(
                len(slices), request.source.read, lambda n, t: [slices[n].at(t.domain)]
            )
        )
        surveys, samples = survey(request, backend, slices, tiles)
        self.model = request.model._filled_in(samples)
        energies = [self.model._energy(each) for each in surveys]
        epsilon = float(np.finfo(request.dtype).eps)
        self.problems = [
            Problem(
                each,
                energy,
                request.method._coordinator(energy, tiles),
                Stopping(request.tol, request.max_iter, epsilon),
            )
            for each, energy in zip(slices, energies, strict=True)
        ]
        build = request.method._subdomain
        backend.run(self._for_each_cell(len(slices), _begin, lambda n, t: [build, energies[n], t]))

    @property
    def finished(self) -> bool:
        return all(problem.stopping.finished for problem in self.problems)

    @property
    def error_bound(self) -> float:
        """Strong convexity turns the gap into a distance: convexity · ‖u − u*‖² ≤ 2 · gap."""
        pixels = math.prod(self._request.axes.spatial_shape)
        return max(
            problem.energy.units.scale
            * math.sqrt(2 * problem.stopping.absolute_gap / problem.energy.convexity / pixels)
            for problem in self.problems
        )

    def take_round(self) -> None:
        """One round of every unfinished problem. Their phases go to the backend together."""
        method, steps, rounds = self._request.method, {}, {}
        for number, problem in enumerate(self.problems):
            if not problem.stopping.finished:
                usual = method._round_steps(problem.energy.structure)
                steps[number] = problem.stopping.next_round(
                    usual, may_shorten=method._rounds_may_shorten
                )
                rounds[number] = problem.coordinator.round(steps[number])
        phases = {number: next(each) for number, each in rounds.items()}
        while phases:
            reports = self._backend.run(
                {Key(n, at): task for n, tasks in phases.items() for at, task in tasks.items()}
            )
            for number, tasks in list(phases.items()):
                try:
                    phases[number] = rounds[number].send(
                        {at: reports[Key(number, at)] for at in tasks}
                    )
                except StopIteration as end:
                    self.problems[number].stopping.record(steps[number], end.value)
                    del phases[number]

    def assemble(self, image: NDArray[Any] | None = None) -> NDArray[Any]:
        """The current iterate, written into `image` if that is given."""
        if image is None:
            image = np.empty(self._request.axes.shape, self._request.dtype)

        def paste(key: Key, values: NDArray[Any]) -> None:
            problem, tile = self.problems[key.group], self._tiles[key.name]
            problem.energy.units.restore(values, out=image[problem.slice.at(tile.core)])

        self._backend.collect(
            self._for_each_cell(len(self.problems), _solution, lambda *_: []), paste
        )
        for alpha in self._alpha:
            for tile in self._tiles.values():
                image[alpha.at(tile.core)] = self._request.source.read(alpha.at(tile.core))
        return image

    def _for_each_cell(
        self,
        problems: int,
        function: Callable[..., Any],
        arguments: Callable[[int, Tile], list[Any]],
    ) -> dict[Key, Any]:
        return {
            Key(number, position): functools.partial(function, *arguments(number, tile))
            for number in range(problems)
            for position, tile in self._tiles.items()
        }


def _begin(build: Callable[..., Subdomain], energy: Energy, tile: Tile, cell: Cell) -> None:
    cell.state = build(energy, tile, cell.state)


def _solution(cell: Cell) -> NDArray[Any]:
    subdomain: Subdomain = cell.state
    return subdomain.solution()
