"""Xu, Tai and Wang's (2010) overlapping subspace correction, with an optional coarse mesh.

For each colour of subdomains in turn, and then on the coarse mesh, a round takes

    a  = 1 ÷ √(|∇u|² + β)
    u⁺ = argmin ½‖v − f‖² + weight/2 · Σ a|∇v|², over the v that differ from u only there
"""

import functools
from dataclasses import dataclass
from typing import Any

from ddm_kernels import layout
from ddm_kernels.diffusion import Scratch, diffuse
from ddm_kernels.frames import frame_of
from ddm_kernels.rows import Coupling, Terms
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.checks import positive_integer, truth, whole_number
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileInputs, TileState
from napari_ddm.methods._coarse_mesh import CoarseMesh, Share
from napari_ddm.methods._strips import Strips
from napari_ddm.methods.base import Method, Round, phase
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.operation import Operation
from napari_ddm.models.rof import ROF
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Place, Tile, colours


@dataclass(frozen=True)
class Schwarz(Method):
    """Overlapping subdomains that lower the energy in turn, colour by colour.

    Each fixes the diffusivity ``1 / √(|∇u|² + beta)`` and the pixels around it, and solves the
    linear problem that remains. The energy never rises. For isotropic `ROF` with ``beta > 0``; the
    smaller `beta`, the slower.

    Parameters
    ----------
    overlap : int, optional
        How many pixels a subdomain extends beyond its tile, on each side.
    coarse : bool, optional
        Whether a round ends with the best correction from a coarse, piecewise linear mesh.
    mesh : int, optional
        The pixels between that mesh's nodes. By default 8, or more on a large image.
    steps : int, optional
        Conjugate gradient steps on each linear problem.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> method = ddm.methods.Schwarz(overlap=2)
    >>> ddm.solve(noisy, ddm.ROF(20, beta=1), tile=32, method=method).converged
    True

    References
    ----------
    J. Xu, X.-C. Tai and L.-L. Wang (2010). A two-level domain decomposition method for image
    restoration. Inverse Problems and Imaging 4, 523-545.
    """

    name = "schwarz"
    _serves = ROF

    overlap: int = 4
    coarse: bool = False
    mesh: int | None = None
    steps: int = 16

    def __post_init__(self) -> None:
        self._set("overlap", whole_number("overlap", self.overlap, least=0))
        self._set("coarse", truth("coarse", self.coarse))
        if self.mesh is not None:
            self._set("mesh", whole_number("mesh", self.mesh, least=2))
            if not self.coarse:
                raise ValueError("mesh sets the coarse mesh, so it needs coarse=True.")
        self._set("steps", positive_integer("steps", self.steps))

    @classmethod
    def _why_unsupported(cls, model: Operation) -> str | None:
        if isinstance(model, ROF) and not (model.beta and model.isotropic):
            return "needs a smooth energy, with beta > 0 and isotropic=True"
        return super()._why_unsupported(model)

    def _turns(self, ndim: int) -> int:
        return int(2**ndim)

    def _overlap(self, structure: Structure) -> Reach:
        return Reach.all_round(structure.ndim, self.overlap + 1)

    def _field_count(self, structure: Structure) -> int:
        return layout.DUAL + structure.duals + len(Scratch._fields)

    def _subdomain(self, energy: Energy, tile: Tile, inputs: TileInputs) -> "_Subdomain":
        return _Subdomain(self, energy, tile, inputs)

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(self, energy, tiles)

    def _solved_pixels(self, place: Place) -> Box:
        return place.around_core(Reach.all_round(len(place.position), self.overlap))


class _Coordinator:
    """The coordinator of `Schwarz`, which calls the colours in turn and solves the coarse mesh."""

    def __init__(self, method: Schwarz, energy: Energy, tiles: list[Tile]) -> None:
        self._tiles, self._colours = tiles, colours(tiles, method._solved_pixels)
        geometry = energy.structure.geometry
        self._mesh = CoarseMesh.covering(geometry, method.mesh) if method.coarse else None

    def round(self, energy: Energy, steps: int) -> Round:
        terms, tiles, mesh = energy.terms, self._tiles, self._mesh
        for colour in self._colours:
            yield from phase(colour, _solve_locally, terms, steps)
        if mesh:
            positions = [tile.position for tile in tiles]
            shares = yield dict.fromkeys(positions, functools.partial(_restrict, terms, mesh))
            values = mesh.solve(shares.values())
            yield {
                tile.position: functools.partial(_correct, mesh, values[mesh.nodes(tile.domain)])
                for tile in tiles
            }
        return (yield from phase(tiles, _measure, terms))


class _Subdomain(TileState):
    """A tile with the fields of its conjugate gradients."""

    def __init__(self, method: Schwarz, energy: Energy, tile: Tile, inputs: TileInputs) -> None:
        super().__init__(energy, tile, inputs, extra=len(Scratch._fields))
        self.tile, self.scratch = tile, Scratch(*range(self.first_extra, len(self.fields)))
        solved = method._solved_pixels(tile).within(tile.domain)
        self._frame = frame_of(self.state, tile.domain.shape[-1], solved)
        self.strips = Strips(tile, self.primal, method._solved_pixels)

    def diffuse(self, terms: Terms, steps: int, slot: WorkerSlot) -> None:
        self.strips.receive(slot)
        diffuse(terms, self._frame, self.scratch, steps)


def _solve_locally(terms: Terms, steps: int, slot: WorkerSlot) -> None:
    subdomain: _Subdomain = slot.state
    subdomain.diffuse(terms, steps, slot)
    subdomain.strips.send(slot)


def _restrict(terms: Terms, mesh: CoarseMesh, slot: WorkerSlot) -> Share:
    subdomain: _Subdomain = slot.state
    subdomain.diffuse(terms, 0, slot)
    on_core, scratch = subdomain.fields[:, *subdomain.core], subdomain.scratch
    diffusivity, residual = on_core[scratch.diffusivity], on_core[scratch.residual]
    return mesh.share(subdomain.tile.core, terms.weight, diffusivity, residual)


def _correct(mesh: CoarseMesh, values: NDArray[Any], slot: WorkerSlot) -> None:
    subdomain: _Subdomain = slot.state
    subdomain.primal += mesh.interpolate(values, subdomain.tile.domain)


def _measure(terms: Terms, slot: WorkerSlot) -> Sums:
    subdomain: _Subdomain = slot.state
    subdomain.diffuse(terms, 0, slot)
    return Sums.of(subdomain.sweep.run(terms, Coupling(), NO_STEPS))
