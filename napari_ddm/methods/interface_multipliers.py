"""Duan, Chang and Tai's (2016) decomposition of Chan-Vese: their Algorithms I to III.

With B the jumps between the copies u_s on shared faces, and λ their multipliers, a round is

    u_s⁺ = argmin E_s(v) + ⟨λ, Bv⟩ + ‖v − u_s‖² ÷ 2τ
    λ⁺   = λ + σ · B(2u⁺ − u)
"""

import functools
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, real_number, truth
from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.step_sizes import StepSizes, per_weight, repeated
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.methods._strips import Face, Interfaces
from napari_ddm.methods.base import Method, Round, phase
from napari_ddm.models.chan_vese import ChanVese
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.tiling.grid import Place, Tile

_SAFETY = 0.99  # the proof needs τσ‖K‖² strictly below 1


@dataclass(frozen=True)
class InterfaceMultipliers(Method):
    """Subdomains that share one layer of pixels, on which multipliers make them agree.

    A round is one step of Chambolle and Pock's iteration for that constraint. Its primal half is a
    local problem on each subdomain: the subdomain's own terms, the multipliers' pull on its faces,
    and ``‖u − previous u‖² / (2 · tau)``. For `ChanVese`, with given or with updated means.

    Parameters
    ----------
    layout : "checkerboard" or "stripes", optional
        Stripes cut the first spatial axis only, whatever `tile` says of the others.
    tau : float, optional
        The outer primal step, as in the paper: for the energy divided by `weight`. The multipliers'
        step σ is the largest that is proven to converge with it. Larger lets the image move faster,
        and the multipliers more slowly.
    steps : int, optional
        Primal-dual steps on each local problem.
    as_published : bool, optional
        Take the paper's local steps, κ = 1 and γ = 1/8 without relaxation, which are slower.
    from_zero : bool, optional
        Start from zero, as the paper does, rather than from a threshold. Means that are not given
        may then settle elsewhere.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.InterfaceMultipliers("stripes")
    >>> ddm.solve(noisy, ddm.ChanVese(50, (90, 110)), tile=32, method=method).converged
    True

    References
    ----------
    Y. Duan, H. Chang and X.-C. Tai (2016). Convergent non-overlapping domain decomposition methods
    for variational image segmentation. Journal of Scientific Computing 69, 532-555.
    """

    name = "interface-multipliers"
    _serves, _follows_iterate = ChanVese, True

    layout: Literal["checkerboard", "stripes"] = "checkerboard"
    tau: float = 1.0
    steps: int = 10
    as_published: bool = field(default=False, kw_only=True)
    from_zero: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.layout, str) or self.layout not in ("checkerboard", "stripes"):
            raise ValueError(f"layout must be 'checkerboard' or 'stripes', not {self.layout!r}.")
        self._set("tau", real_number("tau", self.tau, positive=True))
        self._set("steps", positive_integer("steps", self.steps))
        for name in ("as_published", "from_zero"):
            self._set(name, truth(name, getattr(self, name)))

    def _cut_axes(self, ndim: int) -> int:
        return 1 if self.layout == "stripes" else ndim

    def _field_count(self, structure: Structure) -> int:
        return PrimalDualSolver.field_count(structure) + 1

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        subdomain = _Subdomain(energy, tile, inputs)
        if self.from_zero:
            subdomain.primal[...] = 0
        return subdomain

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(self, tiles)

    def _local_steps(self, energy: Energy, count: int) -> NDArray[np.float64]:
        if self.as_published:
            norm = energy.structure.derivative.norm(energy.structure.geometry)
            return repeated(Step(tau=per_weight(energy) / norm**2, theta=1, sigma=1), count)
        sizes = StepSizes(energy)
        return sizes.relaxed(sizes.balanced(energy, Sums()), count)


class _Coordinator:
    """The coordinator of `InterfaceMultipliers`, which sets the multipliers' step size."""

    def __init__(self, method: InterfaceMultipliers, tiles: list[Tile]) -> None:
        self._method, self._tiles = method, tiles
        # Where m cuts cross, the copies of a pixel are tied along the edges of an m-cube, whose
        # Laplacian has the norm 2m. That is the paper's 2 for stripes, and half its 8 otherwise.
        cut_axes = np.count_nonzero(tiles[-1].position)
        self._tau_sigma = _SAFETY / (2 * max(int(cut_axes), 1))

    def round(self, energy: Energy, steps: int) -> Round:
        eta = 1 / (self._method.tau * per_weight(energy))
        table = self._method._local_steps(energy, steps)
        yield from phase(self._tiles, _solve_locally, energy.terms, eta, table)
        return (yield from phase(self._tiles, _update_multipliers, energy.terms, self._tau_sigma))


class _Subdomain(PrimalDualSolver):
    """A tile's solver and shared faces. Multipliers are kept times τ, as shifts of the anchor."""

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        essential = functools.partial(Place.around_core, reach=energy.structure.reach)
        super().__init__(energy, tile, inputs, anchored=True)
        faces, self.anchors = {}, {}
        for other, _, sign in tile.across_faces():
            shared = (essential(tile) & essential(other)).within(tile.domain)
            copy = self.primal[shared]
            faces[other.position] = Face(copy, sign, np.zeros_like(copy))
            self.anchors[other.position] = self.anchor[shared]
        self.interfaces = Interfaces(tile, self.mutable_state, faces)


def _solve_locally(terms: Terms, eta: float, steps: NDArray[np.float64], slot: WorkerSlot) -> None:
    subdomain: _Subdomain = slot.state
    np.positive(subdomain.primal, out=subdomain.anchor)
    for name, face in subdomain.interfaces.faces.items():
        subdomain.anchors[name] -= face.sign * face.multiplier
    subdomain.advance(terms, steps, eta)
    subdomain.interfaces.send(slot)


def _update_multipliers(terms: Terms, tau_sigma: float, slot: WorkerSlot) -> Sums:
    subdomain: _Subdomain = slot.state
    with subdomain.interfaces.updated(slot, tau_sigma):
        return subdomain.measure(terms)
