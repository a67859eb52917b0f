"""One row of a primal-dual step, or of its duality gap, for any energy Σ F(u) + weight · N(Ku)."""

from typing import Any, NamedTuple

from ddm_kernels.compilation import kernel, term
from ddm_kernels.frames import Columns
from ddm_kernels.lanes import (
    LANES,
    Lanes,
    Pointer,
    join,
    load,
    load_rows,
    shifted,
    store,
    store_rows,
    where_greater,
    widen,
)
from ddm_kernels.layout import DATA, DUAL, PRIMAL, AnyRow
from ddm_kernels.weighting import UniformWeight


class Terms(NamedTuple):
    """An energy's data term F (`fidelities`), derivative K (`differences`) and norm N (`norms`)."""

    fidelity: Any
    operator: Any
    norm: Any
    weight: float
    weighting: Any = UniformWeight()  # a `Sweep` sets it


class Step(NamedTuple):
    """Step sizes and extrapolation: a row of a table of steps.

    A relaxation above 1 goes beyond the new point. `blur_sigma` is for a blurred data term's dual.
    """

    tau: float
    theta: float
    sigma: float
    relaxation: float = 1.0
    blur_sigma: float = 0.0


@term
class Coupling(NamedTuple):
    """The row updates of a primal-dual step, with optional outside forces on the iterate.

    Fields are given by index, 0 for none. `push` holds a descent direction from outside the sweep,
    and is left holding the extrapolated iterate. With an `anchor`, η/2 · (u − anchor)² is added
    everywhere, and the energy's terms act on the core only.
    """

    push: int = 0
    anchor: int = 0
    eta: float = 0.0

    def primal_row(
        self, terms: Terms, row: AnyRow, columns: Columns, extrapolated: Pointer, step: Step
    ) -> None:
        _primal_row(self, terms, row, columns, extrapolated, step)

    def dual_row(
        self, terms: Terms, row: Pointer, columns: Columns, extrapolated: AnyRow, step: Step
    ) -> None:
        _dual_row(self, terms, row, columns, extrapolated, step)


@term
class Uncoupled(NamedTuple):
    """A `Coupling` specialised for the usual case: a primal-dual step with no outside forces.

    The compiler leaves tests in a loop, where they cost a quarter of the time. So this case gets
    loops of its own, from calls with constants.
    """

    unused: int = 0

    def primal_row(
        self, terms: Terms, row: AnyRow, columns: Columns, extrapolated: Pointer, step: Step
    ) -> None:
        if step.relaxation == 1:
            _primal_row(Coupling(0, 0, 0.0), terms, row, columns, extrapolated, _unrelaxed(step))
        else:
            _primal_row(Coupling(0, 0, 0.0), terms, row, columns, extrapolated, step)

    def dual_row(
        self, terms: Terms, row: Pointer, columns: Columns, extrapolated: AnyRow, step: Step
    ) -> None:
        if step.relaxation == 1:
            _dual_row(Coupling(0, 0, 0.0), terms, row, columns, extrapolated, _unrelaxed(step))
        else:
            _dual_row(Coupling(0, 0, 0.0), terms, row, columns, extrapolated, step)


@kernel
def _unrelaxed(step: Step) -> Step:
    return Step(step.tau, step.theta, step.sigma, 1.0, 0.0)


@kernel
def _primal_row(
    coupling: Coupling,
    terms: Terms,
    row: AnyRow,
    columns: Columns,
    extrapolated: Pointer,
    step: Step,
) -> None:
    """u ← prox of τF at u − τ · weight · Kᵀp; extrapolated ← u + θ · (the change in u)."""
    pitch, (push, anchor, eta) = columns.pitch, coupling
    f, u = shifted(row.start, DATA * pitch), shifted(row.start, PRIMAL * pitch)
    p = row.moved(DUAL * pitch, 0.0)
    for j in range(columns.start, columns.stop, LANES):
        old, tau = load(u, j), step.tau * terms.fidelity.step_scale(load(f, j))
        descent = terms.weight * terms.operator.minus_adjoint(p, columns.inside, pitch, j)
        if push:
            descent = descent + load(row.start, push * pitch + j)
        if anchor:
            tau = tau / (1 + tau * eta)
            descent = descent + eta * (load(row.start, anchor * pitch + j) - old)
        new = terms.fidelity.prox(old, load(f, j), descent, tau)
        if anchor:
            beyond = terms.fidelity.feasible(old + tau * descent, load(f, j))
            new = where_greater(load(columns.core, j), 0, new, beyond)
        ahead = new + step.theta * (new - old)
        store(u, j, relaxed(old, new, step.relaxation))
        store(extrapolated, j, ahead)
        if push:
            store(row.start, push * pitch + j, ahead)


@kernel
def _dual_row(
    coupling: Coupling,
    terms: Terms,
    row: Pointer,
    columns: Columns,
    extrapolated: AnyRow,
    step: Step,
) -> None:
    """p ← the projection of p + σ · K(extrapolated) on the norm's dual ball."""
    pitch = columns.pitch
    p = shifted(row, DUAL * pitch)
    f = extrapolated.in_state(shifted(row, DATA * pitch), columns.row_size, columns.plane_size)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.norm.extend(terms.operator.apply(extrapolated, columns.inside, j))
        if coupling.anchor:
            g = g * load(columns.core, j)
        old = load_rows(p, j, pitch, g)
        sigma = step.sigma / terms.fidelity.step_scale(terms.operator.largest_read(f, j))
        radius = terms.weighting.factor(row, columns, j)
        new = radius * terms.norm.project((old + sigma * g) / radius)
        store_rows(p, j, pitch, relaxed(old, new, step.relaxation))


@kernel
def relaxed(old: Lanes, new: Lanes, relaxation: float) -> Lanes:
    return new if relaxation == 1 else old + relaxation * (new - old)


@kernel
def measure_row(terms: Terms, row: AnyRow, columns: Columns, offset: float, sums: Pointer) -> None:
    """Add the core's energy, duality gap and statistics to rows of `LANES` float64 sums."""
    pitch, inside, fidelity, norm = columns.pitch, columns.inside, terms.fidelity, terms.norm
    f, p = row.moved(DATA * pitch, 0.0), row.moved(DUAL * pitch, 0.0)
    u = row.moved(PRIMAL * pitch, offset)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.operator.apply(u, inside, j)
        radius = terms.weighting.factor(row.start, columns, j)
        dual = load_rows(p.start, j, pitch, norm.extend(g)) / radius
        penalty = terms.weight * radius * norm.length(g)
        pairing = terms.weight * radius * norm.pairing(g, dual)
        descent = terms.weight * terms.operator.minus_adjoint(p, inside, pitch, j)
        data_length = norm.length(terms.operator.apply(f, inside, j))
        here, data = u.at(j), f.at(j)
        cost = penalty + fidelity.cost(here, data)
        gap = fidelity.where_free(penalty - pairing, data_length)
        gap = gap + fidelity.gap_term(here, data, descent)
        free_cost = fidelity.where_free(cost, data_length)
        parts = fidelity.statistics(join(cost, gap), here, data, free_cost)
        parts = fidelity.dual_statistics(parts, here, data, descent)
        wide = widen(parts * load(columns.core, j))
        store_rows(sums, 0, LANES, load_rows(sums, 0, LANES, wide) + wide)
