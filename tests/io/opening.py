"""Opening a file as a user does, and hearing all that is said."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import napari_ddm as ddm


def pixels(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(1, 250, shape).astype(dtype)


def specimen(edge=200):
    """Two channels of a texture that is nowhere like itself."""
    noise = np.random.default_rng(0).normal(size=(2, edge, edge))
    return (1000 + 600 * ndimage.gaussian_filter(noise, (0, 1.5, 1.5))).astype(np.uint16)


def opened(path, series=0):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        image = ddm.open_image(path, series)
    return image, " ".join(str(each.message) for each in said if each.category is UserWarning)


def check(path, truth, axes, spacing=None, *, series=0, says=""):
    """With `says` empty, nothing may be said but that there are more series."""
    image, said = opened(path, series)
    assert image.axes == axes, (image, said)
    np.testing.assert_array_equal(np.asarray(image.data), truth, strict=False)
    assert image.data.shape == truth.shape
    assert image.spacing == (spacing and pytest.approx(spacing, rel=1e-4))
    assert (
        says in said if says else said.count(". ") == said.endswith("See series=.") == bool(said)
    ), said
    return image


def names_of(image):
    return [channel.name for channel in image.channels]
