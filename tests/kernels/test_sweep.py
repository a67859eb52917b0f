import numpy as np
import pytest
from ddm_kernels import fidelities, layout, norms, sweep
from ddm_kernels.rows import Coupling, Terms

from napari_ddm.models.regularisers import GRADIENT, HESSIAN
from napari_ddm.tiling.geometry import Geometry
from tests.helpers import blocks
from tests.oracle import gradient, hessian

DERIVATIVES = [
    pytest.param(GRADIENT, gradient, id="gradient"),
    pytest.param(HESSIAN, hessian, id="hessian"),
]


def geometry_of(shape):
    return Geometry(shape, (3.0, 2.0, 1.0)[-len(shape) :])


def prepared(derivative, shape, fidelity, weight):
    """A state's fields, and a function that takes steps on it."""
    terms = Terms(fidelity, derivative.kernel(geometry_of(shape)), norms.Euclidean(), weight)
    state = layout.new_state(shape, layout.DUAL + derivative.components(len(shape)), np.float64)
    steps_on = sweep.Sweep(state, shape[-1], tuple(slice(0, n) for n in shape), 0.0)

    def run(steps):
        return steps_on.run(
            terms, Coupling(), np.array(steps, float), measure=True, everywhere=False
        )

    return layout.fields_of(state, shape), run


@pytest.mark.parametrize("cache_bytes", [1, 2**30], ids=["in bands", "whole planes"])
@pytest.mark.parametrize("shape", [(21, 19), (6, 75, 8), (35, 18, 17)])
@pytest.mark.parametrize(("derivative", "oracle"), DERIVATIVES)
def test_the_wavefront_takes_the_textbook_steps(
    monkeypatch, derivative, oracle, shape, cache_bytes
):
    monkeypatch.setattr(sweep, "_CACHE_BYTES", cache_bytes)
    f, weight, matrices = blocks(shape), 0.2, oracle(shape, geometry_of(shape).spacing)
    steps = np.random.default_rng(0).uniform((0.2, 0.2, 0.1, 1), (0.9, 0.9, 0.3, 1.5), (19, 4))

    u, p = f.ravel(), np.zeros((len(matrices), f.size))
    for tau, theta, sigma, relaxation in steps:
        force = -weight * sum(k.T @ part for k, part in zip(matrices, p, strict=True))
        new = (u + tau * (force + f.ravel())) / (1 + tau)
        dual = p + sigma * np.array([k @ (new + theta * (new - u)) for k in matrices])
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
        u, p = u + relaxation * (new - u), p + relaxation * (dual - p)
    energy = np.sum((u - f.ravel()) ** 2) / 2
    energy += weight * np.linalg.norm([k @ u for k in matrices], axis=0).sum()

    fields, run = prepared(derivative, shape, fidelities.Quadratic(), weight)
    fields[: layout.DUAL] = f
    assert run(steps)[0] == pytest.approx(energy, rel=1e-12)
    np.testing.assert_allclose(fields[layout.PRIMAL].ravel(), u, atol=1e-12)


@pytest.mark.parametrize(
    "shape", [(1, 5), (5, 1), (2, 2), (7, 8), (6, 9), (2, 2, 2), (4, 1, 3), (4, 5, 16)]
)
@pytest.mark.parametrize(("derivative", "oracle"), DERIVATIVES)
@pytest.mark.slow
def test_the_adjoint_is_exact_up_to_every_border(derivative, oracle, shape):
    u, v = np.random.default_rng(0).normal(0, 0.003, (2, *shape))
    fields, run = prepared(derivative, shape, fidelities.Unconstrained(), 1.0)
    fields[layout.PRIMAL] = u
    run([(0, 0, 1, 1)])  # p = Ku, too small to be projected
    fields[layout.PRIMAL] = 0
    run([(1, 0, 0, 1)])  # u = −Kᵀp
    matrices = oracle(shape, geometry_of(shape).spacing)
    expected = sum((k @ u.ravel()) @ (k @ v.ravel()) for k in matrices)
    assert -np.vdot(fields[layout.PRIMAL], v) == pytest.approx(expected, rel=1e-10)
    normal = sum(k.T @ k for k in matrices).toarray()
    assert np.linalg.eigvalsh(normal)[-1] <= derivative.norm(geometry_of(shape)) ** 2


@pytest.mark.parametrize("size", [0, 1e-3, 1, 1e6, 1e30])
@pytest.mark.versions
def test_float32_duals_are_projected_to_within_rounding(size):
    shape = (9, 40)
    terms = Terms(
        fidelities.Unconstrained(), GRADIENT.kernel(geometry_of(shape)), norms.Euclidean(), 0.0
    )
    state = layout.new_state(shape, layout.DUAL + 2, np.float32)
    duals = layout.fields_of(state, shape)[layout.DUAL :]
    duals[...] = np.random.default_rng(0).normal(0, size, duals.shape)
    before = duals.astype(float)
    steps_on = sweep.Sweep(state, shape[-1], (slice(0, 9), slice(0, 40)), 0.0)
    steps_on.run(terms, Coupling(), np.array([(0.0, 0, 0, 1, 0)]), measure=False)
    # Where the square overflows, 0 is at least feasible.
    expected = before / np.maximum(np.hypot(*before), 1) * (size < 1e19)
    np.testing.assert_allclose(duals, expected, rtol=4 * np.finfo(np.float32).eps * (size >= 1))
