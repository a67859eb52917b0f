"""A mask, through a model that takes one as a user's own would."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from ddm_kernels import norms
from ddm_kernels.fidelities import fidelity
from ddm_kernels.lanes import absolute, where_greater
from ddm_kernels.rows import Terms

import napari_ddm as ddm
from benchmarks.specimens import nuclei
from napari_ddm.api import make_previewer
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.base import described
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.units import Units
from napari_ddm.solver.request.options import make_request
from napari_ddm.tiling.boxes import Box
from tests import oracle
from tests.examples import METHODS, holes
from tests.helpers import blocks, rms

IMAGE = blocks((256, 300)).astype(np.float32)
MASK = np.random.default_rng(0).random(IMAGE.shape) < 0.2
# Unlike IMAGE, whose flat areas bear almost any weight, this has a clear best one.
NUCLEI = np.random.default_rng(0).normal(nuclei(IMAGE.shape, 40), 0.05)
ON_DISK = {"memory": "1100kB", "workers": 1}


@fidelity
class SquaresWhereKnown(NamedTuple):
    reach: float  # how far a missing pixel may be from the minimiser

    def prox(self, u, f, descent, tau):
        return where_greater(f, -np.inf, u + tau / (1 + tau) * (f - u + descent), u + tau * descent)

    def cost(self, u, f):
        return where_greater(f, -np.inf, 0.5 * (u - f) * (u - f), 0)

    def gap_term(self, u, f, descent):
        known = 0.5 * (f - u + descent) * (f - u + descent)
        return where_greater(f, -np.inf, known, self.reach * absolute(descent))


class MaskedEnergy(Energy):
    def start(self, data, out):
        np.copyto(out, data, where=~np.isnan(data))

    def primal_scale(self, sums):
        return 0.1 * self.span


@dataclass(frozen=True)
class MaskedROF(ddm.ROF):
    unseen: Any = described(None, "Unseen", "The pixels that are not data.", "mask")

    def _structure(self, geometry, dtype):
        return Structure(geometry, GRADIENT, accepts_missing=True)

    def _energy(self, structure, survey):
        units = Units.fitted_to(survey)
        parts = SquaresWhereKnown(2.0), GRADIENT.kernel(survey.geometry), norms.Euclidean()
        terms = Terms(*parts, units.parameter("weight", self._weight_of(survey)))
        return MaskedEnergy(structure, terms, units, 2, units.span(survey))


def minimum(f, data_term, weight):
    u = cp.Variable(f.size)
    lengths = cp.norm(cp.vstack([k @ u for k in oracle.gradient(f.shape)]), 2, axis=0)
    energy = data_term(u) + weight * cp.sum(lengths)
    return cp.Problem(cp.Minimize(energy)).solve(cp.CLARABEL)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(13, 18), (5, 7, 9)])
def test_a_masked_model_is_led_to_the_minimum(shape, method):
    f, mask = blocks(shape), holes(shape)
    result = ddm.solve(f, MaskedROF(0.1, unseen=mask), tile=6, method=method, tol=1e-4)
    seen = ~mask.ravel()
    lowest = minimum(f, lambda u: cp.sum_squares(u[seen] - f[~mask]) / 2, 0.1)
    assert result.converged
    assert -1e-6 <= 1 - lowest / result.energy <= result.gap


def test_tiles_and_the_disk_change_nothing(tmp_path):
    model, steps = MaskedROF(0.1, unseen=MASK), {"tol": 0, "max_iter": 32}
    whole = ddm.solve(IMAGE, model, tile=999, **steps).image
    np.testing.assert_allclose(ddm.solve(IMAGE, model, tile=70, **steps).image, whole, atol=1e-5)
    with pytest.warns(UserWarning, match="from the disk"):
        passed = ddm.solve(IMAGE, model, out=tmp_path / "a.zarr", **ON_DISK, **steps)
    np.testing.assert_allclose(passed.image, whole, atol=1e-5)


@pytest.mark.parametrize("place", [{}, ON_DISK], ids=["in memory", "on disk"])
def test_a_checkpoint_belongs_to_its_inputs(place, tmp_path):
    model = MaskedROF(0.1, unseen=MASK)
    options = {"tol": 0, "max_iter": 48, "out": tmp_path / "a.zarr", **place}
    updates = ddm.iterate(IMAGE, model, **options)
    *_, stopped = itertools.islice(updates, 2)
    updates.close()
    for change in ({"unseen": MASK[::-1]}, {"unseen": None}):
        with pytest.raises(ValueError, match="other pixels"):
            ddm.solve(IMAGE, dataclasses.replace(model, **change), **options)
    resumed = ddm.solve(IMAGE, model, **options)
    assert resumed.history[:2] == stopped.history
    straight = ddm.solve(IMAGE, model, tol=0, max_iter=48)
    np.testing.assert_allclose(resumed.image, straight.image, atol=1e-5)


@pytest.mark.slow
def test_trials_and_previews_never_see_what_is_masked():
    mask = np.zeros(IMAGE.shape, bool)
    mask[40:90, 100:200] = True
    spoiled = np.where(mask, 50 * IMAGE, NUCLEI)
    weights = [
        ddm.solve(f, MaskedROF(unseen=mask), max_iter=1).model.weight for f in (NUCLEI, spoiled)
    ]
    previewer = make_previewer(make_request(spoiled, MaskedROF(unseen=mask)), RunMonitor())
    assert weights[0] == weights[1] == previewer.automatic.weight
    assert weights[0] == pytest.approx(ddm.solve(NUCLEI, MaskedROF(), max_iter=1).model.weight, 0.2)


@pytest.mark.slow
def test_a_preview_gets_its_part_of_the_mask():
    image, patch = np.stack([IMAGE, IMAGE[::-1]]), Box((1, 10, 120), (2, 50, 170))
    model = MaskedROF(0.2, unseen=MASK)
    previewer = make_previewer(make_request(image, model, axes="TYX", tol=1e-5), RunMonitor())
    *_, (result, inner) = previewer.solve(model, patch, RunMonitor())
    whole = ddm.solve(image, model, axes="TYX", tol=1e-5).image[patch.slices]
    assert rms(result.image[inner] - whole) < 0.005


def test_a_bad_mask_and_methods_that_take_none_are_named():
    for mask, options, cause in [
        (MASK.T, {}, r"mask has shape \(300, 256\)"),
        (MASK, {"method": "schur"}, "takes no mask"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ddm.solve(IMAGE, MaskedROF(0.1, unseen=mask), **options)


def test_a_kind_of_field_that_the_solver_does_not_know_is_refused():
    with pytest.raises(ValueError, match="not 'local_weight'"):
        described(None, "Local weight", "Its factor.", "local_weight")
