"""The papers' baselines minimise the energy that our methods do, or no comparison is fair."""

import itertools

import pytest

import napari_ddm as ddm
from benchmarks.papers import baselines
from tests.helpers import blocks
from tests.oracle import Oracle

F = 255 * blocks((12, 15))


@pytest.mark.parametrize(
    ("beta", "images", "count", "excess"),
    [
        (4, baselines.lagged_diffusivity(F, 5, 4), 50, 1e-6),
        (4, baselines.chambolle(F, 5, 4, 1 / 16), 2000, 1e-6),
        # Primal block methods can stop short of the minimum where beta is 0.
        (0, baselines.bregmanized(F, 5, (6, 8), parallel=False, passes=100), 10, 1e-2),
        (0, baselines.bregmanized(F, 5, (6, 8), parallel=True, passes=100), 30, 1e-2),
    ],
)
def test_a_baseline_nears_the_minimum(beta, images, count, excess):
    image = next(itertools.islice(images, count, None))
    assert Oracle(F, ddm.ROF(5, beta=beta)).excess(image) <= excess
