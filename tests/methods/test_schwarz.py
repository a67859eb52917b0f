import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import napari_ddm as ddm
from napari_ddm.methods import Schwarz
from tests.helpers import blocks
from tests.methods.test_overlap import tilings
from tests.oracle import gradient

WEIGHT = 0.3


def energy_and_matrix(u, f, beta, spacing=None):
    """The energy, and the matrix of lagged diffusivity at `u`."""
    ks, u = gradient(f.shape, spacing), u.ravel()
    lengths = np.sqrt(sum((k @ u) ** 2 for k in ks) + beta)
    diffusion = sum(k.T @ sparse.diags_array(1 / lengths) @ k for k in ks)
    energy = np.sum((u - f.ravel()) ** 2) / 2 + WEIGHT * lengths.sum()
    return energy, sparse.csr_array(sparse.identity(f.size) + WEIGHT * diffusion)


def images(f, beta, method, rounds, **options):
    options |= {"tol": 0, "max_iter": rounds * method.steps, "dtype": float, "workers": 1}
    updates = ddm.iterate(f, ddm.ROF(WEIGHT, beta=beta), method=method, **options)
    return [update.image for update in updates]


@given(
    tilings(),
    st.builds(Schwarz, st.integers(0, 4), st.booleans(), steps=st.sampled_from([1, 3, 40])),
    st.sampled_from([1e-2, 1e-8]),
)
@pytest.mark.slow
def test_the_energy_never_rises(tiling, method, beta):
    f = blocks(tiling[0])
    found = images(f, beta, method, 4, tile=tiling[1], axes="ZYX"[-f.ndim :])
    energies = np.array([energy_and_matrix(u, f, beta)[0] for u in (f, *found)])
    assert (np.diff(energies) <= 1e-12 * energies[0]).all()
    assert energies[-1] < energies[0] or f.size == 1


@pytest.mark.parametrize(
    ("shape", "spacing"), [((14, 18), (1, 1.5)), ((9, 7, 11), (2, 0.6, 0.9))], ids=["2D", "3D"]
)
@pytest.mark.parametrize("coarse", [False, True])
def test_a_round_is_the_papers_corrections_in_turn(shape, spacing, coarse, monkeypatch):
    monkeypatch.setattr("napari_ddm.methods._coarse_mesh._TOLERANCE", 1e-12)
    f, beta, tile, overlap, mesh = blocks(shape), 1e-3, 5, 2, 4
    spaces = []
    for colour in np.ndindex((2,) * f.ndim):
        covers = [
            [
                any(
                    -overlap <= i - start < tile + overlap for start in range(c * tile, n, 2 * tile)
                )
                for i in range(n)
            ]
            for c, n in zip(colour, shape, strict=True)
        ]
        spaces.append([np.eye(len(cover))[:, cover] for cover in covers])
    if coarse:
        nodes = [np.arange(0, n + mesh - 1, mesh) for n in shape]
        spaces.append(
            [
                np.transpose([np.interp(range(n), at, unit) for unit in np.eye(len(at))])
                for n, at in zip(shape, nodes, strict=True)
            ]
        )
    u = f.ravel()
    for factors in spaces:
        basis = sparse.csr_array(functools.reduce(sparse.kron, factors))
        matrix = energy_and_matrix(u, f, beta, spacing)[1]
        u = u + basis @ spsolve(basis.T @ matrix @ basis, basis.T @ (f.ravel() - matrix @ u))

    method = Schwarz(overlap, coarse, mesh if coarse else None, steps=400)
    [ours] = images(f, beta, method, 1, tile=tile, spacing=spacing)
    np.testing.assert_allclose(ours.ravel(), u, atol=1e-9)


def test_the_coarse_mesh_saves_rounds_where_smoothing_reaches_far():
    f, model = blocks((64, 64)), ddm.ROF(20, beta=1e-2)
    plain, corrected = (
        ddm.solve(f, model, tile=16, tol=1e-5, method=Schwarz(1, coarse))
        for coarse in (False, True)
    )
    assert plain.converged
    assert len(corrected.history) < len(plain.history) / 2
