"""Park's (2020) decoupled augmented Lagrangian method: his Algorithm 1.

Subdomain s has the terms E_s, a copy u_s of its essential domain and a multiplier λ_s. A round
is

    u_s = argmin E_s(v) + η/2 · ‖v − (u − λ_s ÷ η)‖²
    u   = the average of all copies of each pixel
    λ_s = λ_s + η · (u_s − u)
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, truth
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.momentum import Momentum
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.local_solvers.step_sizes import StepSizes
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods.base import Coordinator, Method, Round, phase
from napari_ddm.methods.overlap.safeguard import GuardedCoordinator
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.grid import Place, Tile

_ACCELERATION = 0.125  # of η, as in the paper
# By default η · τ · steps is this, so that the local steps about suffice for the local problem.
_STIFFNESS = 1.4
_CONVEX_STEP = 0.06  # τ · convexity, where the fidelity is strongly convex
_TYPICAL_METRIC = 0.04  # of the range; more loosens the tie, and lets the image move faster
_ALLOWANCE = 2.0  # the energy does not fall steadily while the multipliers settle


@dataclass(frozen=True)
class AugmentedLagrangian(Method):
    """Subdomains that overlap only by the energy's stencil, tied together by multipliers.

    In each round, a subdomain minimises its own terms plus ``eta/2 · ‖u − û‖²`` on its essential
    domain. ``û`` is the average of all copies of a pixel, less a multiplier that grows while the
    copies disagree. It reaches the same minimum as `Overlap`, by a path that depends on the tiling.

    Parameters
    ----------
    eta : float, optional
        The penalty, as in Park's paper: for the energy divided by `weight`, with the image's range
        as the unit. Larger ties subdomains tighter and lets the image move more slowly. By default
        it follows the scale of the step sizes.
    steps : int, optional
        Accelerated primal-dual steps on each local problem.
    as_published : bool, optional
        Start from zero, and take the paper's local steps, which are for an image on 0 to 1 and are
        slower. Any other image is scaled to that by a power of two, which is then the unit of
        `eta`. `Deconvolution`, which the paper does not treat, keeps its own start and steps.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.AugmentedLagrangian(steps=10)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    J. Park (2020). An overlapping domain decomposition framework without dual formulation for
    variational imaging problems. Advances in Computational Mathematics 46, 57.
    """

    name = "augmented-lagrangian"

    eta: float | None = None
    steps: int = 16
    as_published: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._check_positive_or_none("eta")
        self._set("steps", positive_integer("steps", self.steps))
        self._set("as_published", truth("as_published", self.as_published))

    def _field_count(self, structure: Structure) -> int:
        return solver_kind(structure).field_count(structure) + 3

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        solver = solver_kind(energy.structure)(energy, tile, inputs, anchored=True)
        if self.as_published and not energy.structure.scaled:
            solver.primal[...] = 0
            energy.constrain(solver.data, out=solver.primal)
        return _Subdomain(tile, solver, energy)

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> Coordinator:
        kind = _GuardedCoordinator if energy.structure.scaled else _Coordinator
        return kind(self, energy, tiles)

    def _local_steps(
        self, energy: Energy, sizes: StepSizes, sums: Sums, count: int
    ) -> tuple[float, NDArray[np.float64]]:
        """Return the penalty η in working units, and the step sizes for one local problem."""
        if self.as_published:
            tau = sizes.equal_tau(energy)
            eta = self._eta(energy, tau, unit=1.0)
            return eta, sizes.equal(energy, _ACCELERATION * eta, count)
        tau = _CONVEX_STEP / energy.convexity if energy.convexity else sizes.balanced(energy, sums)
        eta = self._eta(energy, tau, energy.span)
        return eta, sizes.accelerated(tau, _ACCELERATION * eta, count)

    def _eta(self, energy: Energy, tau: float, unit: float) -> float:
        if self.eta is not None and energy.terms.weight:
            return self.eta * energy.terms.weight / unit
        return _STIFFNESS / (tau * self.steps)


class _Coordinator:
    """The augmented Lagrangian's coordinator, where local problems take primal-dual steps."""

    def __init__(self, method: AugmentedLagrangian, energy: Energy, tiles: list[Tile]) -> None:
        self._method, self._sizes = method, StepSizes(energy)
        self._tiles = tiles
        self._sums: Sums | None = None

    def round(self, energy: Energy, steps: int) -> Round:
        if not self._sums:
            self._sums = yield from phase(self._tiles, _measure, energy.terms)
        eta, table = self._method._local_steps(energy, self._sizes, self._sums, steps)
        yield from phase(self._tiles, _solve_locally, energy.terms, eta, table)
        self._sums = yield from phase(self._tiles, _average_copies, energy.terms, eta)
        return self._sums


class _GuardedCoordinator(GuardedCoordinator):
    """The augmented Lagrangian's coordinator, where local problems take scaled gradient steps."""

    _restarts = True  # each round solves a new local problem

    def __init__(self, method: AugmentedLagrangian, energy: Energy, tiles: list[Tile]) -> None:
        super().__init__(tiles, Momentum(energy, _ALLOWANCE))
        self._method = method

    def _measure(self, energy: Energy) -> Round:
        return phase(self._tiles, _measure, energy.terms)

    def _attempt(self, energy: Energy, table: NDArray[np.float64]) -> Round:
        # The metric is the intensity for counts, and about 1 for squares.
        tau = _TYPICAL_METRIC * Step(*table[-1]).tau * energy.span ** (2 - energy.power)
        eta = self._method._eta(energy, float(tau) or 1.0, energy.span)
        yield from phase(self._tiles, _solve_locally, energy.terms, eta, table)
        return (yield from phase(self._tiles, _average_copies, energy.terms, eta))

    def _undo(self, energy: Energy) -> Round:
        return phase(self._tiles, _undo)


class _Subdomain:
    """A tile's local solver, its multiplier, and the copies of pixels that it shares."""

    def __init__(self, tile: Tile, solver: LocalSolver, energy: Energy) -> None:
        essential = functools.partial(Place.around_core, reach=energy.structure.reach)
        self.solver, self.energy, self.position = solver, energy, tile.position
        self.own = essential(tile).within(tile.domain)
        self.multiplier = np.zeros(tile.domain.shape, solver.primal.dtype)
        self.total = np.zeros_like(self.multiplier)
        self.sent = tile.views(solver.primal, lambda other: essential(tile) & other.domain)
        self.received = tile.views(self.total, lambda other: essential(other) & tile.domain)
        self.sent_duals = tile.views(solver.duals, lambda other: tile.core & other.domain)
        self.received_duals = tile.views(solver.duals, lambda other: other.core & tile.domain)

        self.total[self.own] = 1
        for shared in self.received.values():
            shared += 1
        self.copies = self.total.astype(np.min_scalar_type(len(self.received) + 1))

    def solution(self) -> NDArray[Any]:
        return self.solver.solution()


def _measure(terms: Terms, slot: WorkerSlot) -> Sums:
    subdomain: _Subdomain = slot.state
    return subdomain.solver.measure(terms)


def _solve_locally(terms: Terms, eta: float, steps: NDArray[np.float64], slot: WorkerSlot) -> None:
    """Solve a tile's local problem, from the average of its copies, and send its strips."""
    subdomain: _Subdomain = slot.state
    solver = subdomain.solver
    shift = np.divide(subdomain.multiplier, eta, out=subdomain.total)
    solver.anchor[...] = np.subtract(solver.primal, shift, out=shift)
    solver.advance(terms, steps, eta)
    for name, values in subdomain.sent.items():
        duals = subdomain.sent_duals.get(name)
        slot.outbox.append((name, (values.copy(), None if duals is None else duals.copy())))


def _undo(slot: WorkerSlot) -> None:
    slot.state.solver.go_back()
    slot.state.multiplier[...] = 0


def _average_copies(terms: Terms, eta: float, slot: WorkerSlot) -> Sums:
    """Average the copies of each pixel, update the multiplier, and measure the assembled image."""
    subdomain: _Subdomain = slot.state
    solver, own, average = subdomain.solver, subdomain.own, subdomain.total
    strips = dict(slot.take_inbox())
    # Every tile adds in the same order, so that all get the same average.
    average[...] = 0
    for name in sorted([*strips, subdomain.position]):
        if name == subdomain.position:
            average[own] += solver.primal[own]
            continue
        values, duals = strips[name]
        subdomain.received[name] += values
        if duals is not None:
            subdomain.received_duals[name][...] = duals
    average /= subdomain.copies
    subdomain.energy.constrain(solver.data, out=average)  # averaging equal copies may round
    change = solver.primal[own]  # in place, as the average is about to replace it
    change -= average[own]
    change *= eta
    subdomain.multiplier[own] += change
    solver.primal[...] = average
    sums = _measure(terms, slot)
    for borrowed in subdomain.received_duals.values():
        borrowed[...] = 0
    return sums
