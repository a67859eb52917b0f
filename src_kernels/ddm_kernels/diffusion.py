"""Lagged diffusivity for ½‖u − f‖² + weight · Σ √(|∇u|² + β), on a frame's core.

With a = 1 / √(|∇u|² + β) held fixed, ½‖u − f‖² + weight/2 · Σ a|∇u|² is, but for a constant, a
bound on the energy that touches it at the present u. Conjugate gradients lower that bound with
every step, and so the energy, however early they are stopped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel
from ddm_kernels.frames import Frame, RawFrame, columns_at, raw_frame, row_at
from ddm_kernels.lanes import (
    LANES,
    Lanes,
    load,
    maximum,
    pointer_to,
    store,
    store_rows,
    total,
    widen,
)
from ddm_kernels.layout import DATA, DUAL, PRIMAL
from ddm_kernels.rows import Terms

_SHORTEST = 1e-15  # keeps the diffusivity finite where β underflows


class Scratch(NamedTuple):
    """Field indices for conjugate gradients. The duals hold the flux a∇u, or the direction's."""

    diffusivity: int
    residual: int
    direction: int
    scale: int  # Jacobi's preconditioner; 0 beyond the core, which holds those pixels still


@entry_point
def diffuse(terms: Terms, frame: Frame, scratch: Scratch, steps: int) -> None:
    """Take CG steps at a lagged diffusivity. With none, the flux is left as a dual for the gap."""
    raw, sums = raw_frame(frame), np.zeros(LANES)
    for z in range(raw.planes):
        for y in range(raw.rows):
            _linearise(terms, raw, scratch, z, y)
            _start(terms, raw, scratch, z, y, sums)
    misfit, momentum = _take(sums), 0.0
    for _ in range(steps):
        for z in range(raw.planes + 1):  # the flux needs the direction one plane ahead
            for y in range(raw.rows if z < raw.planes else 0):
                _turn(raw, scratch, z, y, momentum)
            for y in range(raw.rows if z else 0):
                _curvature(terms, raw, scratch, z - 1, y, sums)
        curvature = _take(sums)
        if not (curvature > 0 and misfit > 0):
            break
        for z in range(raw.planes):
            for y in range(raw.rows):
                _move(terms, raw, scratch, z, y, misfit / curvature, sums)
        earlier, misfit = misfit, _take(sums)
        momentum = misfit / earlier


@kernel
def _linearise(terms: Terms, raw: RawFrame, scratch: Scratch, z: int, y: int) -> None:
    row, columns, pitch = row_at(raw, z, y), columns_at(raw, z, y), raw.pitch
    u = row.moved(PRIMAL * pitch, 0.0)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.operator.apply(u, columns.inside, j)
        a = 1 / maximum(terms.norm.length(g), _SHORTEST)
        store(row.start, scratch.diffusivity * pitch + j, a)
        store_rows(row.start, DUAL * pitch + j, pitch, a * g)


@kernel
def _start(
    terms: Terms, raw: RawFrame, scratch: Scratch, z: int, y: int, sums: NDArray[np.float64]
) -> None:
    row, columns, pitch = row_at(raw, z, y), columns_at(raw, z, y), raw.pitch
    flux, a = row.moved(DUAL * pitch, 0.0), row.moved(scratch.diffusivity * pitch, 0.0)
    misfit = _zero(raw)
    for j in range(columns.start, columns.stop, LANES):
        descent = terms.weight * terms.operator.minus_adjoint(flux, columns.inside, pitch, j)
        r = load(row.start, DATA * pitch + j) - load(row.start, PRIMAL * pitch + j) + descent
        diagonal = 1 + terms.weight * terms.operator.diagonal(a, columns.inside, j)
        scale = load(columns.core, j) / diagonal
        store(row.start, scratch.residual * pitch + j, r)
        store(row.start, scratch.scale * pitch + j, scale)
        misfit = misfit + scale * r * r
    _add(sums, misfit)


@kernel
def _turn(raw: RawFrame, scratch: Scratch, z: int, y: int, momentum: float) -> None:
    row, pitch = row_at(raw, z, y).start, raw.pitch
    for j in range(0, pitch - LANES, LANES):
        scaled = load(row, scratch.scale * pitch + j) * load(row, scratch.residual * pitch + j)
        at = scratch.direction * pitch + j
        store(row, at, scaled + momentum * load(row, at))


@kernel
def _curvature(
    terms: Terms, raw: RawFrame, scratch: Scratch, z: int, y: int, sums: NDArray[np.float64]
) -> None:
    row, columns, pitch = row_at(raw, z, y), columns_at(raw, z, y), raw.pitch
    d, curvature = row.moved(scratch.direction * pitch, 0.0), _zero(raw)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.operator.apply(d, columns.inside, j)
        flux = load(row.start, scratch.diffusivity * pitch + j) * g
        store_rows(row.start, DUAL * pitch + j, pitch, flux)
        curvature = curvature + (d.at(j) * d.at(j) + terms.weight * total(flux * g))
    _add(sums, curvature)


@kernel
def _move(
    terms: Terms,
    raw: RawFrame,
    scratch: Scratch,
    z: int,
    y: int,
    length: float,
    sums: NDArray[np.float64],
) -> None:
    row, columns, pitch = row_at(raw, z, y), columns_at(raw, z, y), raw.pitch
    flux, misfit = row.moved(DUAL * pitch, 0.0), _zero(raw)
    for j in range(columns.start, columns.stop, LANES):
        d = load(row.start, scratch.direction * pitch + j)
        pushed = d - terms.weight * terms.operator.minus_adjoint(flux, columns.inside, pitch, j)
        r = load(row.start, scratch.residual * pitch + j) - length * pushed
        store(row.start, scratch.residual * pitch + j, r)
        store(row.start, PRIMAL * pitch + j, load(row.start, PRIMAL * pitch + j) + length * d)
        misfit = misfit + load(row.start, scratch.scale * pitch + j) * r * r
    _add(sums, misfit)


@kernel
def _zero(raw: RawFrame) -> Lanes:
    return load(raw.masks, 2 * raw.pitch)


@kernel
def _add(sums: NDArray[np.float64], value: Lanes) -> None:
    store(pointer_to(sums), 0, load(pointer_to(sums), 0) + widen(value))


@kernel
def _take(sums: NDArray[np.float64]) -> float:
    whole = 0.0
    for lane in range(LANES):
        whole += sums[lane]
        sums[lane] = 0
    return whole
