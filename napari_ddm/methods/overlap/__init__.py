"""The default method: the whole-image iteration, computed exactly, tile by tile.

A tile holds its essential domain (Park, 2020) for k steps. In turn, every tile takes k steps of its
local solver, and copies its core's state into its neighbours' overlap.

`memory` does that for tiles that stay with their workers, and `passes` for those that rest on disk.
Behind a wide PSF, `far_light` and `far_light_passes` take their places. All share the `safeguard`.
"""

from dataclasses import dataclass
from functools import partial

from napari_ddm.checks import positive_integer
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods.base import Coordinator, Method, OutOfCore, RoundLength, Subdomain
from napari_ddm.methods.overlap.far_light import (
    FarLightCoordinator,
    FarLightSubdomain,
    narrow_overlap,
    pays_in_memory,
)
from napari_ddm.methods.overlap.far_light_passes import FarLightPasses
from napari_ddm.methods.overlap.memory import (
    OverlapSubdomain,
    PrimalDualCoordinator,
    ScaledCoordinator,
)
from napari_ddm.methods.overlap.passes import Passes
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile

# By dimension: the steps between exchanges, and the overlap in pixels that they may need. More
# steps mean fewer exchanges, and more pixels that two tiles both work on.
_USUAL_STEPS, _WIDEST_OVERLAP = {2: 16, 3: 8, 4: 4}, {2: 32, 3: 12, 4: 4}
SHORTEST_ROUND = 16  # measuring costs more than a step, which is too dear for every exchange


@dataclass(frozen=True)
class Overlap(Method):
    """The method of subdomains that carry enough overlap to take several steps alone.

    A step reads a fixed distance around each pixel. With `steps` times that distance of overlap, a
    subdomain's core holds after `steps` steps exactly what a solver of the whole image would; then
    neighbours refresh each other's overlap. So in memory the tiling changes the result by rounding
    at most. A run that works from the disk agrees with that only within the tolerance. So does a
    large deconvolution with an open border and a wide PSF: its tiles hold a narrow overlap, and are
    told of light from further away once a round.

    Parameters
    ----------
    steps : int, optional
        Steps between two exchanges: by default 16 in 2D, 8 in 3D and 4 in 4D, or fewer if a step
        reads far. More steps mean fewer and larger messages, which suits a slow network, and more
        work done twice.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Overlap(steps=8)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    J. Park (2020). An overlapping domain decomposition framework without dual formulation for
    variational imaging problems. Advances in Computational Mathematics 46, 57.

    A. Chambolle and T. Pock (2011). A first-order primal-dual algorithm for convex problems with
    applications to imaging. Journal of Mathematical Imaging and Vision 40, 120-145.
    """

    name = "overlap"
    _resumable = _keeps_momentum = _solves_4d = True

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            self._set("steps", positive_integer("steps", self.steps))

    def _exchange_steps(self, structure: Structure) -> int:
        ndim, width = structure.ndim, max(structure.reach.widths)
        return self.steps or min(max(_WIDEST_OVERLAP[ndim] // width, 1), _USUAL_STEPS[ndim])

    def _round_length(self, structure: Structure) -> RoundLength:
        usual = max(self._exchange_steps(structure), SHORTEST_ROUND)
        return RoundLength(usual, may_shorten=not structure.same_on_disk)

    def _overlap(self, structure: Structure) -> Reach:
        if self._far(structure):
            return narrow_overlap(structure)
        return _overlap_for(structure, self._exchange_steps(structure))

    def _far(self, structure: Structure) -> Reach | None:
        return structure.reach if pays_in_memory(structure) else None

    def _out_of_core(self, structure: Structure) -> OutOfCore:
        overlap, batch = partial(_overlap_for, structure), Overlap()._exchange_steps(structure)
        round_steps = self._round_length(structure).usual
        if structure.is_open:
            narrow, stepper = narrow_overlap(structure), partial(FarLightPasses, batch, round_steps)
            reaches = structure.reach, narrow_overlap(structure, least=True)
            return OutOfCore(lambda _: narrow, round_steps, stepper, round_steps, *reaches)
        return OutOfCore(overlap, self.steps, partial(Passes, batch, round_steps), round_steps)

    def _field_count(self, structure: Structure) -> int:
        return solver_kind(structure).field_count(structure)

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> Subdomain:
        if tile.surroundings:
            return FarLightSubdomain(energy, tile, inputs)
        return OverlapSubdomain(tile, solver_kind(energy.structure)(energy, tile, inputs))

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator:
        if tiles[0].surroundings:
            return FarLightCoordinator(energy, tiles)
        kind = ScaledCoordinator if energy.structure.scaled else PrimalDualCoordinator
        return kind(energy, tiles, self._exchange_steps(energy.structure))


def _overlap_for(structure: Structure, steps: int) -> Reach:
    # The gap needs the derivative once more.
    step, derivative = solver_kind(structure).step_reach(structure), structure.derivative_reach
    return step * steps + (derivative | derivative.adjoint) + structure.input_reach
