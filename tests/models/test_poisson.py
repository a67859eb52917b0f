import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import napari_ddm as ddm
from benchmarks.specimens import nuclei, spots
from tests.helpers import blocks, told
from tests.oracle import Oracle

CLEAN = nuclei((160, 160), 12)


@given(st.floats(-6, 6), st.floats(-8, 0), st.sampled_from([np.float32, np.float64]))
def test_the_energy_is_scipys_divergence_at_any_brightness(power, spread, dtype):
    f = (10**power * np.exp(10**spread * np.random.default_rng(0).normal(0, 4, (6, 9)))).astype(
        dtype
    )
    result = ddm.solve(f, ddm.Poisson(0.5, "tv", 0), tol=0, max_iter=5, dtype=dtype)
    u, f = result.image.astype(np.longdouble), f.astype(np.longdouble)
    lengths = np.hypot(np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:]))
    misfit = special.kl_div(f.astype(float), u.astype(float)).sum()
    assert result.energy == pytest.approx(
        float(misfit + 0.5 * lengths.sum()), 1e-5, 1e-14 * float(f.sum())
    )


@pytest.mark.parametrize("regularizer", ["tv", "hessian"])
def test_few_photons_with_zeros_and_values_below_the_offset(regularizer):
    f = np.random.default_rng(0).poisson(2 * blocks((12, 15), 0)) + 10.0
    f[:6, :7], f[8, 8] = 10, 4
    result = ddm.solve(f, ddm.Poisson(0.3, regularizer, 10), tile=6, tol=1e-4)
    assert result.image.min() >= 10
    assert Oracle(f, result.model).excess(result.image) <= result.gap <= 1e-4


@pytest.mark.parametrize(("photons", "read_noise"), [(1, 0), (40, 0), (400, 4)])
def test_the_offset_is_where_the_noise_would_vanish(photons, read_noise):
    random = np.random.default_rng(0)
    f = 100 + 3 * random.normal(random.poisson(photons * (CLEAN + 0.05)), read_noise)
    offset = ddm.solve(f, ddm.Poisson(0.1), max_iter=1).model.offset
    assert offset == pytest.approx(100 - 3 * read_noise**2, abs=0.5 + 0.02 * photons)


def test_an_image_all_below_the_offset_comes_back_as_the_offset():
    result = ddm.solve(blocks((9, 9)), ddm.Poisson(offset=5))
    assert result.converged
    assert (result.image == 5).all()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"offset": np.nan}, "offset must be finite"),
        ({"offset": (1, 2)}, "offset has 2 values, but the image has 1"),
        ({"weight": 1e9}, "no unit"),
        ({"regularizer": "l0"}, "'tv' or 'hessian'"),
    ],
)
def test_bad_fields_are_named(fields, words):
    with pytest.raises(ValueError, match=words):
        ddm.solve(CLEAN, ddm.Poisson(**fields))


@pytest.mark.parametrize(("peak", "warns"), [(5, True), (2000, False)])
def test_it_reports_the_light_that_it_keeps(peak, warns):
    f = np.random.default_rng(0).poisson(peak * (spots((160, 160), 40, 1.3) + 0.02))
    result, said = told(f, ddm.Poisson(offset=0))
    [text] = (each for each in (said.warnings if warns else said.messages) if "keeps" in each)
    assert f"keeps {result.image.sum() / f.sum():.0%} of the light" in text
    assert ("HessianL2" in text) == warns
