"""The coarse space of `Schwarz`: images that are linear, along each axis, between regular nodes.

Its matrix is the exact restriction PᵀAP of A = 1 + weight · ∇ᵀ a ∇, so a correction never raises
the energy. The hat functions are products along the axes, and so are the sums over them.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry

_USUAL_WIDTH = 8  # a finer mesh corrects more, and costs the coordinator more
_MOST_CELLS = 2**14  # the coordinator solves for the nodes alone, so they are kept few
# Of the coarse solve; any stop lowers the energy, and a later one by more.
_TOLERANCE, _MOST_STEPS = 1e-3, 200


class Share(NamedTuple):
    """One tile's contribution to the coarse-mesh system: a stencil and residual on some nodes."""

    nodes: tuple[slice, ...]
    stencil: NDArray[np.float64]  # three entries a node along each axis: before, itself, after
    residual: NDArray[np.float64]


@dataclass(frozen=True)
class CoarseMesh:
    """A mesh with a node at every `width` pixels."""

    geometry: Geometry
    width: int

    @classmethod
    def covering(cls, geometry: Geometry, width: int | None) -> Self:
        widths = itertools.count(_USUAL_WIDTH)
        few = (w for w in widths if math.prod(-(-n // w) for n in geometry.shape) <= _MOST_CELLS)
        return cls(geometry, width or next(few))

    def nodes(self, box: Box) -> tuple[slice, ...]:
        """The mesh's nodes whose hat functions touch the box, or the pixels after it."""
        return tuple(
            slice(start // self.width, -(-min(stop, n - 1) // self.width) + 1)
            for start, stop, n in zip(box.start, box.stop, self.geometry.shape, strict=True)
        )

    def share(
        self, core: Box, weight: float, diffusivity: NDArray[Any], residual: NDArray[Any]
    ) -> Share:
        axes = [self._hats(core, axis) for axis in range(len(core.shape))]
        stencil = functools.reduce(np.multiply.outer, (hats.pairs.sum(axis=1) for hats in axes))
        for axis, slope in enumerate(self.geometry.slopes):
            matrices = [hats.rises if n == axis else hats.pairs for n, hats in enumerate(axes)]
            stencil += weight * slope**2 * _along_axes(matrices, diffusivity)
        restricted = _along_axes([hats.values for hats in axes], residual)
        return Share(self.nodes(core), stencil, restricted)

    def solve(self, shares: Iterable[Share]) -> NDArray[np.float64]:
        """Assemble and solve the coarse problem, and return the correction at every node."""
        counts = [part.stop for part in self.nodes(Box.of_shape(self.geometry.shape))]
        stencil, residual = np.zeros([3 * n for n in counts]), np.zeros(counts)
        for share in shares:
            own = (slice(3 * part.start, 3 * part.stop) for part in share.nodes)
            stencil[*own] += share.stencil
            residual[share.nodes] += share.residual
        entries = np.nonzero(stencil)
        rows = np.ravel_multi_index([index // 3 for index in entries], counts)
        columns = np.ravel_multi_index([index // 3 + index % 3 - 1 for index in entries], counts)
        matrix = sparse.csr_array((stencil[entries], (rows, columns)), (residual.size,) * 2)
        scaling = sparse.diags_array(1 / matrix.diagonal())
        values, _ = cg(matrix, residual.ravel(), rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=scaling)
        return np.reshape(values, counts)

    def interpolate(self, values: NDArray[np.float64], box: Box) -> NDArray[np.float64]:
        """Interpolate the values at a box's nodes to its pixels."""
        matrices = [self._hats(box, axis).values.T for axis in range(values.ndim)]
        return _along_axes(matrices, values)

    def _hats(self, box: Box, axis: int) -> "_Hats":
        nodes, pixels = self.nodes(box)[axis], range(box.start[axis], box.stop[axis])
        places = range(nodes.start * self.width, nodes.stop * self.width, self.width)
        return _hats(places, self.width, pixels, self.geometry.shape[axis] - 1)


class _Hats(NamedTuple):
    """The hat functions along one axis, as sparse matrices with a column for each pixel."""

    values: Any  # each node's hat
    pairs: Any  # the products of neighbouring hats
    rises: Any  # the products of their forward differences


@functools.lru_cache(1024)
def _hats(places: range, width: int, pixels: range, last_pixel: int) -> _Hats:
    here, after = (
        sparse.csr_array(np.maximum(1 - np.abs(np.subtract.outer(places, at)) / width, 0))
        for at in (np.array(pixels), np.minimum(np.add(pixels, 1), last_pixel))
    )
    return _Hats(here, _neighbouring_products(here), _neighbouring_products(after - here))


def _neighbouring_products(functions: Any) -> Any:
    """Three rows for each function: its products with the one before, itself and the one after."""
    count = functions.shape[0]
    own = np.repeat(np.arange(count), 3)
    other = own + np.tile([-1, 0, 1], count)
    exists = (other >= 0) & (other < count)
    return sparse.csr_array(functions[own] * functions[other % count] * exists[:, None])


def _along_axes(matrices: Sequence[Any], array: NDArray[Any]) -> NDArray[np.float64]:
    """Multiply an array by one matrix along each of its axes."""
    for matrix in matrices:
        product = matrix @ array.reshape(len(array), -1)
        array = np.moveaxis(product.reshape(-1, *array.shape[1:]), 0, -1)
    return array
