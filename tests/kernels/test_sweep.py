import numpy as np
import pytest
from ddm_kernels import fidelities, gradients, layout, norms, sweep
from ddm_kernels.rows import Terms

from tests.helpers import blocks
from tests.oracle import gradient


@pytest.mark.parametrize("cache_bytes", [1, 2**30], ids=["in bands", "whole planes"])
@pytest.mark.parametrize("shape", [(21, 19), (6, 45, 8), (25, 18, 17)])
def test_the_wavefront_takes_the_textbook_steps(monkeypatch, shape, cache_bytes):
    monkeypatch.setattr(sweep, "_CACHE_BYTES", cache_bytes)
    f, weight, spacing = blocks(shape), 0.2, (3.0, 2.0, 1.0)[-len(shape) :]
    steps = np.random.default_rng(0).uniform(0.2, 0.9, (19, 3))

    matrices = gradient(shape, spacing)
    u, p = f.ravel(), np.zeros((len(shape), f.size))
    for tau, theta, sigma in steps:
        force = -weight * sum(k.T @ part for k, part in zip(matrices, p, strict=True))
        new = (u + tau * (force + f.ravel())) / (1 + tau)
        p += sigma * np.array([k @ (new + theta * (new - u)) for k in matrices])
        p, u = p / np.maximum(1, np.linalg.norm(p, axis=0)), new

    kind = gradients.Gradient2D if len(shape) == 2 else gradients.Gradient3D
    terms = Terms(
        fidelities.Quadratic(), kind(*(1 / h for h in spacing)), norms.Euclidean(), weight
    )
    state = layout.new_state(shape, len(shape), np.float64)
    fields = layout.fields_of(state, shape)
    fields[: layout.DUAL] = f
    sweep.advance(terms, state, shape[-1], tuple(slice(0, n) for n in shape), steps, 0.0)
    np.testing.assert_allclose(fields[layout.PRIMAL].ravel(), u, atol=1e-12)
