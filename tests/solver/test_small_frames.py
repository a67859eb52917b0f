"""Small frames go to the kernels in batches, and each still gets what it would get alone."""

import gc

import numpy as np
import pytest
from ddm_kernels import layout
from ddm_kernels.sweep import Sweep

import napari_ddm as ddm
from tests.examples import MODELS, example
from tests.helpers import blocks


def movie(shape, frames=12):
    """Frames that differ in noise, and so in steps; some also in their units and offset."""
    each = [blocks(shape, 0.02 + 0.03 * (n % 4), seed=n) for n in range(frames)]
    each[3], each[4], each[5] = 9 * each[3], each[4] + 100, each[5] + 200
    return np.array(each, np.float32)


@pytest.fixture
def batch_sizes(monkeypatch):
    sizes, run_together = [], Sweep.run_together

    def counted(sweeps, *arguments):
        sizes.append(len(sweeps))
        return run_together(sweeps, *arguments)

    monkeypatch.setattr(Sweep, "run_together", counted)
    return sizes


def assert_as_if_alone(frames, model, **options):
    together = ddm.solve(frames, model, axes="TZYX"[: frames.ndim - 2] + "YX", **options)
    alone = [ddm.solve(each, model, **options) for each in frames]
    np.testing.assert_array_equal(together.image, [each.image for each in alone])
    assert together.energy == pytest.approx(sum(each.energy for each in alone), rel=1e-12)
    assert together.iterations == max(each.iterations for each in alone)
    assert together.gap == pytest.approx(max(each.gap for each in alone), rel=1e-9)
    return alone


@pytest.mark.parametrize("options", [{"workers": 1}, {"workers": 2}, {"tile": 14, "workers": 2}])
@pytest.mark.parametrize("shape", [(23, 35), (7, 18, 17)])
def test_each_frame_stops_on_its_own_gap(shape, options, batch_sizes):
    alone = assert_as_if_alone(movie(shape), ddm.ROF(0.15), **options)
    assert len({each.iterations for each in alone}) > 2
    assert max(batch_sizes) > 2


@pytest.mark.parametrize(
    "name", [name for name in MODELS if "blurred" not in name and name != "ChanVese"]
)
@pytest.mark.slow
def test_every_model_gives_a_frame_what_it_gets_alone(name):
    frames = movie((20, 24), 6)[[0, 0, 1, 1, 2, 3, 3, 0]]  # equal frames are always batched
    assert_as_if_alone(frames, example(name, frames.shape[1:]), workers=1, max_iter=200)


def test_a_batch_goes_on_from_its_checkpoint(tmp_path, batch_sizes):
    frames, options = movie((23, 35)), {"axes": "TYX", "workers": 1}
    updates = ddm.iterate(frames, ddm.ROF(0.15), out=tmp_path / "a.zarr", **options)
    next(updates)
    updates.close()
    first, *_, last = ddm.iterate(frames, ddm.ROF(0.15), out=tmp_path / "a.zarr", **options)
    assert (first.iterations, max(batch_sizes) > 2) == (32, True)
    np.testing.assert_array_equal(last.image, ddm.solve(frames, ddm.ROF(0.15), **options).image)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_states_of_a_block_are_like_states_of_their_own(dtype):
    block, own = layout.StateBlock(3), layout.new_state((5, 9), 3, dtype)
    for state in [block.new_state((5, 9), 3, dtype) for _ in range(4)]:
        assert (state.shape, state.strides, state.any()) == (own.shape, own.strides, False)
        assert layout.address_of(state) % 64 == 0
        before = np.lib.stride_tricks.as_strided(state, (layout.LANES // 2,), (-state.itemsize,))
        assert not before.any()
        state[...] = 1


def test_garbage_is_collected_less_often_only_while_many_frames_are_solved():
    usual, frames = gc.get_threshold(), np.tile(movie((8, 8)), (25, 1, 1))
    first, second = (ddm.iterate(frames, ddm.ROF(0.15), axes="TYX") for _ in range(2))
    next(first), next(second)
    first.close()
    assert gc.get_threshold()[0] > 10 * usual[0]
    second.close()
    assert gc.get_threshold() == usual
