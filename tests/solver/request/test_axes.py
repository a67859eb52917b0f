import numpy as np
import pytest

import napari_ddm as ddm
from tests.helpers import blocks


def test_each_channel_is_solved_as_if_alone():
    image = np.stack([blocks((6, 20, 24)) * 1000, np.zeros((6, 20, 24)), blocks((6, 20, 24), 0.3)])
    result = ddm.solve(image, ddm.ROF(), axes="CZYX", spacing=(2, 1, 1), tile=12)
    alone = [ddm.solve(channel, ddm.ROF(), spacing=(2, 1, 1)) for channel in image]
    np.testing.assert_array_equal(result.image, [each.image for each in alone])
    assert result.model.weight == tuple(each.model.weight for each in alone)
    assert result.energy == pytest.approx(sum(each.energy for each in alone))
    assert result.gap == pytest.approx(max(each.gap for each in alone))


def test_a_movie_has_one_weight_and_nothing_leaks_along_time():
    movie = np.stack([blocks((40, 40), noise, seed=1) for noise in (0.05, 0.1, 0.2)])
    result = ddm.solve(movie, ddm.ROF(), axes="TYX")
    assert isinstance(result.model.weight, float)
    np.testing.assert_array_equal(result.image, [ddm.solve(f, result.model).image for f in movie])


def test_axes_may_come_in_any_order():
    image = blocks((2, 5, 12, 14))
    usual = ddm.solve(image, ddm.ROF([0.1, 0.2]), axes="CZYX", spacing=(3, 1, 1))
    moved = ddm.solve(image.transpose(1, 2, 0, 3), usual.model, axes="zycx", spacing=(3, 1, 1))
    np.testing.assert_array_equal(moved.image.transpose(2, 0, 1, 3), usual.image)


def test_alpha_is_left_alone():
    image = np.random.default_rng(0).integers(0, 256, (20, 22, 4), np.uint8)
    result = ddm.solve(image, ddm.ROF(), axes="YXS", tile=16)
    np.testing.assert_array_equal(result.image[..., 3], image[..., 3])
    rgb = ddm.solve(image[..., :3], ddm.ROF(), axes="YXS")
    np.testing.assert_array_equal(result.image[..., :3], rgb.image)
    assert len(ddm.solve(image, ddm.ROF(), axes="YXC").model.weight) == 4


def test_axes_of_length_one_are_kept_and_change_nothing():
    image = blocks((30, 32))
    result = ddm.solve(image[None, None, None], ddm.ROF(), spacing=(5, 1, 1), tile=(1, 20, 20))
    assert result.image.shape == (1, 1, 1, 30, 32)
    np.testing.assert_array_equal(result.image[0, 0, 0], ddm.solve(image, ddm.ROF()).image)


def test_only_ratios_of_spacing_count():
    image = blocks((6, 12, 14))
    small, large = (
        ddm.solve(image, ddm.ROF(0.2), spacing=s) for s in [(2e-6, 1e-6, 1e-6), (8, 4, 4)]
    )
    np.testing.assert_array_equal(small.image, large.image)


def test_a_last_axis_that_could_be_colour_must_be_named():
    with pytest.raises(ValueError, match=r"could be colour.*'YXC'.*'ZYX'"):
        ddm.solve(np.zeros((9, 9, 3)), ddm.ROF())
