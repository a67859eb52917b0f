"""Lee, Park and Park's (2019) primal decomposition of the dual ROF problem: Algorithm 1.

With p the duals on the interface, and β the momentum of Beck and Teboulle's FISTA, a round is

    q  = p + β · (p − the previous p)
    u  = each subdomain's ROF solution, with q held on its border
    p⁺ = project_B(q + ∇u ÷ (weight · L))
"""

import math
from dataclasses import dataclass, field

import numpy as np
from ddm_kernels import layout
from ddm_kernels.fixed_boundary import FixedBoundary
from ddm_kernels.frames import INSIDE, LAST
from ddm_kernels.norms import Manhattan
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, truth
from napari_ddm.local_solvers.step_sizes import StepSizes, per_weight, repeated
from napari_ddm.local_solvers.tile_state import FixedBoundaryState, LocalStop, TileInputs
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import Method, Round, phase
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.rof import ROF
from napari_ddm.tiling.grid import Tile

# The local steps: larger ones follow the interface sooner and settle later, and acceleration
# shrinks them. benchmarks/methods.py shows the outcome.
_FIRST_STEP = 0.5  # τ in the first round
_LEAST_REACH = 0.7  # τ · steps, so that u follows within one round
_ACCELERATION = 0.45  # γ
_PUBLISHED = 0.01, 0.125  # τ₀ · weight, and γ


@dataclass(frozen=True)
class Schur(Method):
    """FISTA on the duals that lie between subdomains, with all others eliminated. For `ROF`.

    The dual has a value on each edge between two pixels, as in the lowest Raviart-Thomas element.
    In a round, each subdomain solves its own ROF problem with the interface's duals held fixed;
    those then take one accelerated step along the jump of the local solutions.

    With isotropic total variation, or with `beta`, one constraint ties all the duals of a pixel
    together. A pixel that has one dual on the interface then has all of them there.

    Parameters
    ----------
    steps : int, optional
        Accelerated primal-dual steps on each local problem, which goes on from its last solution.
    restart : bool, optional
        Drop FISTA's momentum whenever the dual energy gets worse, so that the errors of inexact
        local solutions do not add up. The paper, and its proof, have no restart.
    local_tol : float, optional
        End a local problem before its `steps`, once a step changes its duals by at most this
        share of their norm. Every tenth step is looked at. The paper has 1e-5.
    as_published : bool, optional
        Solve each local problem from zero, with the paper's step sizes. That needs hundreds of
        `steps`.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Schur(steps=32)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    C.-O. Lee, E.-H. Park and J. Park (2019). A finite element approach for the dual Rudin-Osher-
    Fatemi model and its nonoverlapping domain decomposition methods. SIAM Journal on Scientific
    Computing 41, B205-B228.
    """

    name = "schur"
    _serves = ROF

    steps: int = 16
    restart: bool = True
    local_tol: float | None = field(default=None, kw_only=True)
    as_published: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._set("steps", positive_integer("steps", self.steps))
        self._set("restart", truth("restart", self.restart))
        self._set("as_published", truth("as_published", self.as_published))
        self._check_positive_or_none("local_tol")

    def _field_count(self, structure: Structure) -> int:
        return layout.DUAL + structure.duals

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        return _Subdomain(energy, tile, inputs)

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(self, energy, tiles)

    def _local_steps(self, energy: Energy, nth_round: int, count: int) -> NDArray[np.float64]:
        if self.as_published:
            first, acceleration = _PUBLISHED
            return StepSizes(energy).accelerated(first * per_weight(energy), acceleration, count)
        # Later problems change less, and want a smaller τ; but u must follow within one round.
        tau = max(_FIRST_STEP / math.sqrt(nth_round), _LEAST_REACH / self.steps)
        return StepSizes(energy).accelerated(tau, _ACCELERATION, count)


def _lipschitz(energy: Energy, tiles: list[Tile]) -> float:
    """A bound on ‖div‖² over the interface's duals: the paper's 4, on its checkerboard."""
    structure = energy.structure
    if not isinstance(energy.terms.norm, Manhattan):
        return structure.derivative.norm(structure.geometry) ** 2
    bound = 0.0
    for axis, slope in enumerate(structure.geometry.slopes):
        # A core that is one pixel thin can have the interface on both sides of that pixel.
        thin = any(tile.core.shape[axis] == 1 < tile.domain.shape[axis] - 1 for tile in tiles)
        bound += 2 * slope**2 * (2 if thin else tiles[-1].position[axis] > 0)
    return bound or 1.0


class _Coordinator:
    """The coordinator of `Schur`, which keeps FISTA's momentum."""

    def __init__(self, method: Schur, energy: Energy, tiles: list[Tile]) -> None:
        self._method, self._tiles, self._rounds = method, tiles, 0
        self._step = Step(tau=0, theta=0, sigma=per_weight(energy) / _lipschitz(energy, tiles))
        self._t, self._momentum, self._bound = 1.0, 0.0, -math.inf

    def round(self, energy: Energy, steps: int) -> Round:
        self._rounds += 1
        table = self._method._local_steps(energy, self._rounds, steps)
        terms = energy.terms
        yield from phase(self._tiles, _solve_locally, self._method, terms, self._momentum, table)
        sums = yield from phase(self._tiles, _step_interface, terms, self._step)
        earlier, self._bound = self._bound, sums.energy - sums.gap
        t = 1.0 if self._method.restart and self._bound < earlier else self._t
        self._t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        self._momentum = (t - 1) / self._t
        return sums


class _Subdomain(FixedBoundaryState):
    """A tile with its interface's duals. Both tiles there keep them, and update them alike."""

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        super().__init__(energy, tile, inputs)
        across = (INSIDE, LAST) if isinstance(energy.terms.norm, Manhattan) else (INSIDE,)
        self.free = self.free_duals((INSIDE,), across).table(self.state)
        interface = self.free_duals((INSIDE,), across, inverted=True)
        self.interface, self.indices = interface.table(self.state), interface.indices(self.state)
        self.previous = self.state.take(self.indices)
        self.strips = Strips(tile, self.primal)


def _solve_locally(
    method: Schur, terms: Terms, momentum: float, steps: NDArray[np.float64], slot: WorkerSlot
) -> None:
    subdomain: _Subdomain = slot.state
    latest = subdomain.state.take(subdomain.indices)
    if method.as_published:
        subdomain.duals[...] = subdomain.primal[subdomain.core] = 0
    subdomain.state.put(subdomain.indices, latest + momentum * (latest - subdomain.previous))
    subdomain.previous = latest
    rule = LocalStop.of(method.local_tol, every=10)
    subdomain.advance_until_still(terms, FixedBoundary(), steps, subdomain.duals, rule)
    subdomain.strips.send(slot)


def _step_interface(terms: Terms, step: Step, slot: WorkerSlot) -> Sums:
    """Take a projected gradient step on the interface, which makes the gap's duals feasible."""
    subdomain: _Subdomain = slot.state
    subdomain.strips.receive(slot)
    table, free = repeated(step, 1), subdomain.interface
    return Sums.of(subdomain.sweep.run(terms, FixedBoundary(), table, free=free))
