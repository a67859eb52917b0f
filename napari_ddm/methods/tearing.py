"""Lee, Park and Park's (2019) primal-dual decomposition of dual ROF: their Algorithm 2.

With J_s a subdomain's dual energy, B the jumps between copies of a dual, and λ their
multipliers:

    p_s⁺ = argmin J_s(q) + ⟨λ, Bq⟩ + ‖q − p_s‖² ÷ 2τ
    λ⁺   = λ + σ · B(2p⁺ − p)
"""

import math
from dataclasses import dataclass, field

import numpy as np
from ddm_kernels import layout
from ddm_kernels.fixed_boundary import FixedBoundary, component_along
from ddm_kernels.frames import BEFORE, INSIDE, LAST
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, truth
from napari_ddm.local_solvers.step_sizes import per_weight, repeated
from napari_ddm.local_solvers.tile_state import FixedBoundaryState, LocalStop, TileInputs
from napari_ddm.methods._strips import Face, Interfaces
from napari_ddm.methods.base import Method, Round, phase
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.rof import ROF
from napari_ddm.tiling.grid import Tile

_CONVEXITY_USED = 0.5  # the paper's γ ÷ α
# The second caps σ · weight, so that strong smoothing does not hold the duals back.
_PAPERS_SIGMA, _SHARE_OF_RANGE = 0.2, 0.008


@dataclass(frozen=True)
class Tearing(Method):
    """Subdomains with their own copies of the duals on their faces, tied by multipliers.

    It is for `ROF`.

    A round is one step of Chambolle and Pock's iteration for that constraint. Its local problems
    are strongly convex in the image and in the dual, so their solver converges linearly. A
    multiplier is the image's value on the interface, and starts from the data there.

    Parameters
    ----------
    sigma : float, optional
        The multipliers' step, as a fraction of `weight`. The duals' outer step is
        ``1 / (2 · sigma · weight)``. Smaller lets the duals move faster and the multipliers more
        slowly, and makes local problems harder. By default it is the paper's 0.2, or less where
        `weight` is large beside the image's range.
    steps : int, optional
        Primal-dual steps on each local problem, which goes on from its last solution.
    local_tol : float, optional
        End a local problem before its `steps`, once a step changes its duals by at most this
        share of their norm. Every tenth step is looked at. The paper has 1e-5.
    as_published : bool, optional
        Start the multipliers from zero, and solve each local problem from zero with the paper's
        step sizes. That needs some hundred `steps`.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Tearing(steps=32)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    C.-O. Lee, E.-H. Park and J. Park (2019). A finite element approach for the dual Rudin-Osher-
    Fatemi model and its nonoverlapping domain decomposition methods. SIAM Journal on Scientific
    Computing 41, B205-B228.
    """

    name = "tearing"
    _serves = ROF

    sigma: float | None = None
    steps: int = 16
    local_tol: float | None = field(default=None, kw_only=True)
    as_published: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._check_positive_or_none("sigma")
        self._set("steps", positive_integer("steps", self.steps))
        self._set("as_published", truth("as_published", self.as_published))
        self._check_positive_or_none("local_tol")

    def _field_count(self, structure: Structure) -> int:
        return layout.DUAL + 2 * structure.duals

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        subdomain = _Subdomain(energy, tile, inputs)
        if self.as_published:
            subdomain.primal[...] = 0
        return subdomain

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(self, tiles)

    def _sigma(self, energy: Energy) -> float:
        return self.sigma or min(_PAPERS_SIGMA, _SHARE_OF_RANGE * energy.span * per_weight(energy))

    def _local_step(self, energy: Energy, norm: float) -> tuple[Step, float]:
        """Step sizes of Chambolle and Pock's Algorithm 3 for this ‖∇‖, and the anchor's pull.

        The squared error shrinks by 1 + μ/2 or more with each step.
        """
        stiffness = 2 * self._sigma(energy)  # the dual's convexity ÷ weight²
        mu = 2 * math.sqrt(_CONVEXITY_USED * stiffness) / norm
        dual_step = mu / (2 * stiffness) * per_weight(energy)
        return Step(mu / (2 * _CONVEXITY_USED), 1 / (1 + mu), dual_step), mu / 2


class _Coordinator:
    """The coordinator of `Tearing`, which sets the local and the outer step sizes."""

    def __init__(self, method: Tearing, tiles: list[Tile]) -> None:
        self._method, self._tiles = method, tiles

    def round(self, energy: Energy, steps: int) -> Round:
        terms, structure = energy.terms, energy.structure
        method, norm = self._method, structure.derivative.norm(structure.geometry)
        # The paper takes L = 8 where √8 would do.
        step, pull = method._local_step(energy, norm**2 if method.as_published else norm)
        yield from phase(self._tiles, _solve_locally, method, terms, pull, repeated(step, steps))
        sigma = method._sigma(energy) * terms.weight
        return (yield from phase(self._tiles, _update_multipliers, terms, sigma))


class _Subdomain(FixedBoundaryState):
    """One tile of `Tearing`, with its own copies of the duals on its faces.

    The multipliers lie in the rim of the iterate, where the local gradient reads them.
    """

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        structure, core, domain = energy.structure, tile.core, tile.domain
        super().__init__(energy, tile, inputs, extra=structure.duals)
        self.free = self.free_duals((BEFORE, INSIDE, LAST), (INSIDE, LAST)).table(self.state)
        faces = {}
        for other, axis, sign in tile.across_faces():
            cut = core.stop[axis] if sign > 0 else core.start[axis]
            lower, upper = (core.layer(axis, index).within(domain) for index in (cut - 1, cut))
            multiplier = self.primal[upper if sign > 0 else lower]
            multiplier[...] = (self.data[lower] + self.data[upper]) / 2
            copy = self.duals[component_along(axis, structure.ndim)][lower]
            gain = -1 / structure.geometry.slopes[axis]
            faces[other.position] = Face(copy, sign, multiplier, gain)
        self.interfaces = Interfaces(tile, self.fields[layout.PRIMAL : self.first_extra], faces)


def _solve_locally(
    method: Tearing, terms: Terms, pull: float, steps: NDArray[np.float64], slot: WorkerSlot
) -> None:
    subdomain: _Subdomain = slot.state
    np.positive(subdomain.duals, out=subdomain.fields[subdomain.first_extra :])
    if method.as_published:
        subdomain.duals[...] = subdomain.primal[subdomain.core] = 0
    boundary = FixedBoundary(anchor=subdomain.first_extra, pull=pull)
    rule = LocalStop.of(method.local_tol, every=10)
    subdomain.advance_until_still(terms, boundary, steps, subdomain.duals, rule)
    subdomain.interfaces.send(slot)


def _update_multipliers(terms: Terms, step: float, slot: WorkerSlot) -> Sums:
    subdomain: _Subdomain = slot.state
    with subdomain.interfaces.updated(slot, step):
        return subdomain.measure(terms)
