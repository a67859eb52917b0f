"""Lee, Lee, Woo and Yun's (2016) primal-dual stitching: their sPDS and pPDS, on PLAD.

With its neighbours' u and p held, each block takes several steps of

    u⁺ = prox_τF(u − τ · weight · ∇ᵀ(2p − the previous p))
    p⁺ = project_B(p + σ · ∇u⁺)

Its image then moves ω of the way from where it was, and the blocks exchange their edges.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from ddm_kernels import layout
from ddm_kernels.fixed_boundary import FixedBoundary, add_gradient
from ddm_kernels.frames import INSIDE, LAST
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, real_number, truth
from napari_ddm.local_solvers.step_sizes import per_weight, repeated
from napari_ddm.local_solvers.tile_state import FixedBoundaryState, LocalStop, TileInputs
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import Method, Round, phase
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.rof import ROF
from napari_ddm.tiling.grid import Tile, diagonals

_STIFFNESS = 24  # α‖∇‖² · steps, as in the paper
_PRODUCT = 0.48  # αδ‖∇‖², as in the paper; the proof needs less than 1
# Wide flat areas settle only with a stiff penalty, which is stable only for few steps between
# exchanges. Those steps are at most the image's range over the weight, times this.
_STEPS_ALONE = 0.6
# Softer blocks stop oscillating sooner, and then converge more slowly.
_SOFTENING, _MOST_SOFTENINGS = 0.7, 12


@dataclass(frozen=True)
class Stitching(Method):
    """Blocks that take linearised ADMM (PLAD) steps against their neighbours' edges. For `ROF`.

    A block's gradient reads the image of the blocks after it, and its divergence the multipliers
    of the blocks before it. Sequential blocks with one step each and ``omega=1`` are exactly PLAD
    on the whole image, which converges. No other setting has a proof.

    Parameters
    ----------
    parallel : bool, optional
        Whether all blocks work at once, from the last round's edges. Otherwise they work from the
        last block to the first, each with the newest edges, and only diagonals work at once.
    omega : float, optional
        The relaxation, between 0 and 2: a round moves a block's image this share of the way.
    steps : int, optional
        PLAD steps on each block in a round. If neither `alpha` nor `delta` is given and the
        smoothing is strong, blocks also exchange their edges within a round.
    alpha, delta : float, optional
        PLAD's penalty and primal step, as in the paper: for twice our energy. Neither depends on
        the intensity scale. By default they are the paper's 0.3 and 0.2 for 10 steps in 2D, and
        follow `steps`. Stiff blocks can oscillate against each other, so outside the proven
        setting, a default `alpha` shrinks whenever the gap grows.
    local_tol : float, optional
        End a local problem before its `steps`, once a step changes its image by at most this
        share of its norm. The paper has 1e-3.
    as_published : bool, optional
        Start PLAD's copy of the gradient from zero, rather than from the image's.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Stitching(parallel=False)
    >>> ddm.solve(noisy, ddm.ROF(20), tile=32, method=method).converged
    True

    References
    ----------
    C.-O. Lee, J. H. Lee, H. Woo and S. Yun (2016). Block decomposition methods for total variation
    by primal-dual stitching. Journal of Scientific Computing 68, 273-302.
    """

    name = "stitching"
    _serves = ROF

    parallel: bool = True
    omega: float = 1.0
    steps: int = 10
    alpha: float | None = None
    delta: float | None = None
    local_tol: float | None = field(default=None, kw_only=True)
    as_published: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._set("parallel", truth("parallel", self.parallel))
        self._set("omega", real_number("omega", self.omega, positive=True))
        if self.omega >= 2:
            raise ValueError(f"omega must be below 2, but it is {self.omega:g}.")
        self._set("steps", positive_integer("steps", self.steps))
        self._check_positive_or_none("alpha", "delta")
        self._set("as_published", truth("as_published", self.as_published))
        self._check_positive_or_none("local_tol")

    def _field_count(self, structure: Structure) -> int:
        return layout.DUAL + 2 * structure.duals + (self.omega != 1)

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        subdomain = _Subdomain(energy, tile, inputs)
        if self.as_published:
            subdomain.add_to_flux(energy.terms, self._step(energy).sigma)
        return subdomain

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(self, energy, tiles)

    def _steps_alone(self, energy: Energy) -> int:
        """How many steps a block takes between two exchanges."""
        if self.alpha or self.delta:
            return self.steps
        return min(max(int(_STEPS_ALONE * energy.span * per_weight(energy)), 1), self.steps)

    def _step(self, energy: Energy) -> Step:
        """The step sizes that make a primal-dual step with dual extrapolation equal a PLAD step."""
        squared_norm = energy.structure.derivative.norm(energy.structure.geometry) ** 2
        stable = _PRODUCT / self.delta if self.delta else math.inf
        alpha = self.alpha or min(_STIFFNESS / self._steps_alone(energy), stable) / squared_norm
        delta = self.delta or _PRODUCT / (alpha * squared_norm)
        return Step(tau=2 * delta, theta=0, sigma=alpha / 2 * per_weight(energy))


class _Coordinator:
    """The coordinator of `Stitching`, which softens the penalty when the gap grows."""

    def __init__(self, method: Stitching, energy: Energy, tiles: list[Tile]) -> None:
        self._tiles, self._method, self._step = tiles, method, method._step(energy)
        self._turns = [tiles] if method.parallel else diagonals(tiles)
        proven = (method.parallel, method.omega, method.steps) == (False, 1, 1)
        self._softenings_left = 0 if proven or method.alpha else _MOST_SOFTENINGS
        self._gaps = (math.inf, math.inf)

    def round(self, energy: Energy, steps: int) -> Round:
        method, terms, softening = self._method, energy.terms, 1.0
        alone = method._steps_alone(energy)
        for taken in range(0, steps, alone):
            if taken:
                yield from phase(self._tiles, _stitch, terms, self._step.sigma, softening)
            table = repeated(self._step, min(alone, steps - taken))
            for tiles in self._turns:
                yield from phase(tiles, _solve_locally, method, terms, table)
        if self._softenings_left and self._gaps[1] > self._gaps[0]:
            softening, self._gaps = _SOFTENING, (math.inf, math.inf)
            self._step = self._step._replace(sigma=softening * self._step.sigma)
            self._softenings_left -= 1
        sigma = self._step.sigma
        sums = yield from phase(self._tiles, _stitch_and_measure, terms, sigma, softening)
        self._gaps = self._gaps[1], sums.gap
        return sums


class _Subdomain(FixedBoundaryState):
    """One block of `Stitching`: its image, its duals and its flux.

    Besides the dual p it keeps the flux p + σ(∇u − z), where z is PLAD's copy of ∇u. While u is
    relaxed and exchanged, z must stay as it is, so the flux is then kept without σ∇u.
    """

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        super().__init__(energy, tile, inputs, extra=energy.structure.duals)
        self.free = self.free_duals((INSIDE, LAST), (INSIDE, LAST)).table(self.state)
        self.flux = self.fields[self.first_extra :]
        self.strips = Strips(tile, self.fields[layout.PRIMAL :])

    def add_to_flux(self, terms: Terms, sigma: float) -> None:
        add_gradient(terms.operator, self.sweep.frame, self.first_extra, sigma)


def _solve_locally(
    method: Stitching, terms: Terms, steps: NDArray[np.float64], slot: WorkerSlot
) -> None:
    subdomain: _Subdomain = slot.state
    subdomain.strips.receive(slot)
    u, omega = subdomain.solution(), method.omega
    start = None if omega == 1 else u.copy()
    rule = LocalStop.of(method.local_tol, every=1)
    subdomain.advance_until_still(terms, FixedBoundary(flux=subdomain.first_extra), steps, u, rule)
    subdomain.add_to_flux(terms, -Step(*steps[0].tolist()).sigma)
    if start is not None:
        start -= u
        start *= 1 - omega
        u += start
    subdomain.strips.send(slot)


def _stitch(terms: Terms, sigma: float, softening: float, slot: WorkerSlot) -> None:
    """Receive the halo and update the flux, for a σ that was just multiplied by `softening`."""
    subdomain: _Subdomain = slot.state
    subdomain.strips.receive(slot)
    if softening != 1:
        subdomain.flux -= subdomain.duals
        subdomain.flux *= softening
        subdomain.flux += subdomain.duals
    subdomain.add_to_flux(terms, sigma)


def _stitch_and_measure(terms: Terms, sigma: float, softening: float, slot: WorkerSlot) -> Sums:
    subdomain: _Subdomain = slot.state
    _stitch(terms, sigma, softening, slot)
    return subdomain.measure(terms)
