import itertools

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.methods import AugmentedLagrangian
from tests.examples import example
from tests.helpers import blocks, opened_run
from tests.oracle import Oracle


def states(f, model, method, rounds):
    """η in working units, and after each round the averaged copies and the multipliers."""
    with opened_run(f, model, method=method, tile=5) as (run, by_position):
        subdomains, found = by_position.values(), []
        for _ in range(rounds):
            run.take_round()
            averages = np.concatenate([s.solver.primal[s.own].ravel() for s in subdomains])
            found.append(
                (averages, np.concatenate([s.multiplier[s.own].ravel() for s in subdomains]))
            )
        total = np.zeros(f.shape)
        for tile, subdomain in zip(run._store.tiles, subdomains, strict=True):
            total[tile.domain.slices] += subdomain.multiplier
    energy = run.problems[0].energy
    return method.eta * energy.terms.weight / energy.span, found, total


@pytest.mark.parametrize("name", ["ROF", "TVL1 blurred", "HessianL1", "ChanVese fixed"])
@pytest.mark.slow
def test_parks_d_never_grows_when_local_problems_are_solved_accurately(name):
    f, method = blocks((10, 10), noise=0.3), AugmentedLagrangian(eta=10, steps=2000)
    eta, found, total = states(f, example(name, f.shape), method, rounds=12)
    d = [
        eta * np.sum((u - v) ** 2) + np.sum((a - b) ** 2) / eta
        for (u, a), (v, b) in itertools.pairwise(found)
    ]
    assert (np.diff(d) <= 1e-6 * d[0]).all()
    assert d[-1] < d[0] / 2
    assert np.abs(found[-1][1]).max() > 1e-3
    np.testing.assert_allclose(total, 0, atol=1e-12)  # the multipliers of a pixel cancel


def test_a_round_on_one_tile_is_a_proximal_step():
    f, eta, weight = blocks((12, 12)), 3.0, 0.2
    method = AugmentedLagrangian(eta=eta, steps=3000)
    result = ddm.solve(f, ddm.ROF(weight), method=method, tol=0, max_iter=3000, dtype=float)
    stiffer = ddm.ROF(weight / (1 + eta * weight / np.ptp(f)))
    np.testing.assert_allclose(result.image, Oracle(f, stiffer).minimiser, atol=1e-3)


@pytest.mark.parametrize(("name", "tile"), [("HessianL2", 1), ("TVL1 blurred", (6, 1))])
@pytest.mark.slow
def test_tiles_thinner_than_the_stencil(name, tile):
    f, model = blocks((6, 7)), example(name, (6, 7))
    result = ddm.solve(f, model, method="augmented-lagrangian", tile=tile, workers=1)
    assert Oracle(f, model).excess(result.image) <= 1e-3


def test_a_given_eta_means_the_same_at_any_scale():
    f, options = blocks((20, 20)), {"method": AugmentedLagrangian(20, 5), "tile": 8, "max_iter": 43}
    small, large = ddm.solve(f, ddm.TVL1(), **options), ddm.solve(f * 777, ddm.TVL1(), **options)
    assert [record.iterations for record in small.history] == [*range(5, 43, 5), 43]
    np.testing.assert_allclose(large.image / 777, small.image, atol=1e-5)


@pytest.mark.parametrize(
    ("fields", "words"), [({"eta": 0}, "eta must be positive"), ({"steps": 0}, "steps must be")]
)
def test_bad_parameters_are_named(fields, words):
    with pytest.raises(ValueError, match=words):
        AugmentedLagrangian(**fields)
