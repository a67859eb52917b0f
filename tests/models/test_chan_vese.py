import numpy as np
import pytest

import napari_ddm as ddm
from tests.helpers import blocks


def dice(labels, truth):
    return 2 * np.sum((labels == 1) & truth) / (np.sum(labels) + np.sum(truth))


def disk(radius):
    y, x = np.ogrid[-50:50, -50:50]
    return x**2 + y**2 < radius**2


@pytest.mark.parametrize("truth", [disk(8), disk(30), ~disk(15)], ids=["few", "some", "many"])
def test_the_brighter_class_is_one_and_the_means_are_those_of_the_whole_image(truth):
    f = np.random.default_rng(0).normal(200 + 100 * truth, 20)
    result = ddm.solve(f, ddm.ChanVese(), tile=25)
    u = result.image
    assert (result.labels.dtype, u.min(), u.max()) == (np.uint8, 0, 1)
    assert dice(result.labels, truth) > 0.97
    means = np.average(f, weights=1 - u), np.average(f, weights=u)
    assert result.model.means == pytest.approx(means, abs=2)


def test_given_means_stay_whichever_way_round():
    f = blocks((30, 30))
    usual, swapped = (ddm.solve(f, ddm.ChanVese(means=m)) for m in [(0.1, 0.5), [0.5, 0.1]])
    assert usual.model.means == swapped.model.means == (0.1, 0.5)
    np.testing.assert_array_equal(usual.labels, swapped.labels)


def test_with_weight_zero_it_is_a_threshold():
    f = blocks((30, 30))
    np.testing.assert_array_equal(ddm.solve(f, ddm.ChanVese(0, (0, 1))).labels, f > 0.5)


def test_a_bleaching_movie_with_an_empty_frame():
    truth = disk(20)
    movie = np.random.default_rng(0).normal([100 * truth, 30 * truth, truth], 3) * [
        [[1]],
        [[1]],
        [[0]],
    ]
    result = ddm.solve(movie, ddm.ChanVese(), axes="TYX")
    assert [dice(frame, truth) > 0.99 for frame in result.labels[:2]] == [True, True]
    assert not result.labels[2].any()
    assert len(result.model.means) == 3


def test_too_much_weight_ends_with_one_class():
    result = ddm.solve(blocks((40, 40)), ddm.ChanVese(100))
    assert result.converged
    assert np.ptp(result.labels) == 0


@pytest.mark.parametrize(
    ("means", "words"),
    [
        ((3, 3), "means are equal"),
        ((1, 2, 3), "two numbers"),
        (4, "two numbers"),
        (("a", "b"), "two numbers"),
        ((0, np.nan), "finite"),
        ([(0, 1), (0, 2)], "2 pairs, but the image has 1"),
    ],
)
def test_bad_means_are_named(means, words):
    with pytest.raises(ValueError, match=words):
        ddm.iterate(np.eye(5), ddm.ChanVese(means=means))


def test_only_a_segmentation_has_labels():
    assert not hasattr(ddm.solve(np.eye(5), ddm.ROF()), "labels")


def test_one_hot_pixel_is_not_taken_for_the_bright_class():
    truth = np.kron(disk(30), np.ones((8, 8), bool))
    f = np.random.default_rng(0).normal(200 + 100 * truth, 10)
    f[0, 0] = 20000
    assert dice(ddm.solve(f, ddm.ChanVese()).labels, truth) > 0.99
