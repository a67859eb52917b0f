import dask.array as da
import numpy as np
import pytest

import napari_ddm as ddm
from tests.helpers import Lazy, blocks


@pytest.mark.parametrize(
    ("image", "error", "words"),
    [
        (np.zeros((0, 5)), ValueError, "empty"),
        (np.zeros(5), ValueError, "at least two axes"),
        (np.zeros((5, 5), complex), TypeError, "complex"),
        (np.full((5, 5), "a"), TypeError, "real numbers"),
        ([[1, 2], [3, 4]], TypeError, "must be an array"),
        (np.ma.masked_equal(np.eye(5), 1), ValueError, "masked"),
        (np.eye(5) * 1e200, ValueError, "dtype=np.float64"),
        (da.zeros((10**6, 10**6), chunks=10**4), ValueError, "GB of memory"),
    ],
)
def test_bad_images(image, error, words):
    with pytest.raises(error, match=words):
        ddm.solve(image, ddm.ROF())


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_pixels_that_are_not_finite_are_counted_once(value):
    image = blocks((40, 40))
    image[[3, 15, 16], [3, 16, 16]] = value
    with pytest.raises(ValueError, match=r"3 pixel.*NaN or infinite.*inpainting"):
        ddm.solve(image, ddm.ROF(), tile=16)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"model": ddm.ROF}, TypeError, r"Call it: ROF\(\)"),
        ({"model": ddm.ROF([1, 2])}, ValueError, "2 values, but the image has 1 channel"),
        ({"axes": "ZYX"}, ValueError, "one letter for each of the 2 axes"),
        ({"axes": "XX"}, ValueError, "X more than once"),
        ({"axes": "TX"}, ValueError, "two of the spatial axes"),
        ({"axes": (0, 1)}, TypeError, "axes must be a string"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing has 3 values"),
        ({"spacing": (1, 0)}, ValueError, "spacing must be positive"),
        ({"spacing": (1, np.nan)}, ValueError, "spacing must be finite"),
        ({"spacing": 2}, TypeError, "spacing must list"),
        ({"tile": 0}, ValueError, "tile must be at least 1"),
        ({"tile": 2.5}, TypeError, "tile must be a whole number"),
        ({"tile": (4, 4, 4)}, ValueError, "tile has 3 values"),
        ({"method": "magic"}, ValueError, "Choose from: overlap"),
        ({"backend": "gpu"}, ValueError, "'threads', 'ray', or a cluster's address"),
        ({"backend": "http://127.0.0.1:9"}, ValueError, "cluster's address"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"tol": 0}, ValueError, "Give max_iter"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"dtype": np.uint8}, ValueError, "float32 or float64"),
        ({"memory": "lots"}, ValueError, "like '4GB'"),
        ({"memory": "1 kB"}, ValueError, "memory= allows"),
        ({"weight": 1}, TypeError, "weight"),
    ],
)
def test_bad_options_are_refused_before_a_pixel_is_read(options, error, words):
    image = Lazy(blocks((9, 9)))
    with pytest.raises(error, match=words):
        list(ddm.iterate(image, **{"model": ddm.ROF(), **options}))
    assert not image.reads


def test_a_weight_in_the_wrong_units():
    with pytest.raises(ValueError, match=r"weight is 1e\+30, far beyond the image's range"):
        ddm.solve(blocks((9, 9)), ddm.ROF(1e30))
