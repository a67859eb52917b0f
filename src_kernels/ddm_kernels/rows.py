"""One row of a primal-dual step, or of its duality gap, for any energy Σ F(u) + weight · N(Ku)."""

from typing import Any, NamedTuple

from ddm_kernels.compilation import kernel
from ddm_kernels.lanes import LANES, Pointer, load, load_rows, shifted, store, store_rows, widen
from ddm_kernels.layout import DATA, DUAL, PRIMAL, Rows


class Terms(NamedTuple):
    """An energy's parts: F from `fidelities`, K from `gradients` and N from `norms`."""

    fidelity: Any
    operator: Any
    norm: Any
    weight: float


@kernel
def field(rows: Rows, index: int, pitch: int) -> Rows:
    """The given field of rows that point at their first."""
    at = index * pitch
    return Rows(shifted(rows.here, at), shifted(rows.other_plane, at), shifted(rows.other_row, at))


@kernel
def primal_row(
    terms: Terms, behind: Rows, extrapolated: Pointer, pitch: int, tau: float, theta: float
) -> None:
    """u ← prox of τF at u − τ · weight · Kᵀp; extrapolated ← u + θ · (the change in u)."""
    f, u = shifted(behind.here, DATA * pitch), shifted(behind.here, PRIMAL * pitch)
    p = field(behind, DUAL, pitch)
    for j in range(0, pitch - LANES, LANES):
        old = load(u, j)
        force = terms.weight * terms.operator.divergence(p, pitch, j)
        new = terms.fidelity.descend(old, load(f, j), force, tau)
        store(u, j, new)
        store(extrapolated, j, new + theta * (new - old))


@kernel
def dual_row(
    terms: Terms, row: Pointer, extrapolated: Rows, inside: Pointer, pitch: int, sigma: float
) -> None:
    """p ← the projection of p + σ · K(extrapolated) on the norm's dual ball."""
    p = shifted(row, DUAL * pitch)
    for j in range(0, pitch - LANES, LANES):
        g = terms.norm.extend(terms.operator.apply(extrapolated, inside, j))
        store_rows(p, j, pitch, terms.norm.project(load_rows(p, j, pitch, g) + sigma * g))


@kernel
def round_row(row: Pointer, rounded: Pointer, pitch: int, offset: float) -> None:
    """The iterate as it will be once `offset` is added back, which may cost it digits."""
    for j in range(0, pitch - LANES, LANES):
        store(rounded, j, load(row, PRIMAL * pitch + j) + offset - offset)


@kernel
def measure_row(
    terms: Terms,
    behind: Rows,
    u: Rows,
    inside: Pointer,
    counted: Pointer,
    pitch: int,
    sums: Pointer,
) -> None:
    """Add the energy and the duality gap of the `counted` columns to two lanes of float64 sums."""
    f, p = shifted(behind.here, DATA * pitch), field(behind, DUAL, pitch)
    energy, gap = load(sums, 0), load(sums, LANES)
    for j in range(0, pitch - LANES, LANES):
        here, data, share = load(u.here, j), load(f, j), load(counted, j)
        g = terms.operator.apply(u, inside, j)
        length = terms.norm.length(g)
        pairing = terms.norm.pairing(g, load_rows(p.here, j, pitch, terms.norm.extend(g)))
        force = terms.weight * terms.operator.divergence(p, pitch, j)
        cost = terms.fidelity.cost(here, data) + terms.weight * length
        slack = terms.fidelity.slack(here, data, force) + terms.weight * (length - pairing)
        energy, gap = energy + widen(share * cost), gap + widen(share * slack)
    store(sums, 0, energy)
    store(sums, LANES, gap)
