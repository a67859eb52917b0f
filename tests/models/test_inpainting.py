import dask.array as da
import numpy as np
import pytest

import napari_ddm as ddm
from tests.examples import METHODS, holes
from tests.helpers import Lazy, blocks

IMAGE, MASK = (blocks((30, 34)) * 100 + 7).astype(np.float32), holes((30, 34))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_known_pixels_are_untouched_and_masked_ones_unread(method):
    result = ddm.solve(IMAGE, ddm.Inpainting(MASK), tile=9, method=method)
    np.testing.assert_array_equal(result.image[~MASK], IMAGE[~MASK])
    for spoilt, mask in [
        (np.where(MASK, np.inf, IMAGE), MASK),
        (np.where(MASK, np.nan, IMAGE), None),
    ]:
        other = ddm.solve(spoilt, ddm.Inpainting(mask), tile=9, method=method)
        np.testing.assert_array_equal(other.image, result.image)


def test_the_hessian_continues_a_slope():
    y, x = np.ogrid[:40, :40]
    ramp, mask = 3.0 * y - 2 * x, np.pad(np.ones((12, 12), bool), 14)
    result = ddm.solve(ramp, ddm.Inpainting(mask), tile=16)
    assert result.converged
    np.testing.assert_allclose(result.image, ramp, atol=0.02)


@pytest.mark.parametrize("regularizer", ["tv", "hessian"])
def test_a_hole_wider_than_many_tiles_is_filled_by_the_first_update(regularizer):
    ramp = np.tile(np.linspace(0, 1, 256), (256, 1))
    mask = np.pad(np.ones((160, 160), bool), 48)
    first = next(ddm.iterate(ramp, ddm.Inpainting(mask, regularizer), tile=32))
    assert first.iterations == 16
    assert np.abs(first.image - ramp).max() < 0.03


def test_a_hole_in_a_flat_area_converges():
    f = np.zeros((40, 40))
    f[:10], f[20:30, 20:30] = 0.3, np.nan
    f[-1] = -0.7
    result = ddm.solve(f, ddm.Inpainting(regularizer="tv"))
    assert result.converged
    np.testing.assert_allclose(result.image[20:30, 20:30], 0, atol=1e-5)


def test_an_empty_mask_returns_the_image():
    result = ddm.solve(IMAGE, ddm.Inpainting(np.zeros_like(MASK)), tile=16)
    assert (result.converged, result.gap) == (True, 0)
    np.testing.assert_array_equal(result.image, IMAGE)


def test_masks_may_be_lazy_labels_and_one_for_each_frame():
    expected = ddm.solve(IMAGE, ddm.Inpainting(MASK)).image
    lazy = Lazy(MASK * 7)
    np.testing.assert_array_equal(ddm.solve(IMAGE, ddm.Inpainting(lazy), tile=16).image, expected)
    masks = da.from_array(np.stack([MASK, MASK & False]))
    movie = ddm.solve(np.stack([IMAGE, IMAGE]), ddm.Inpainting(masks), axes="TYX")
    np.testing.assert_array_equal(movie.image, [expected, IMAGE])


@pytest.mark.parametrize(
    ("image", "fields", "words"),
    [
        (IMAGE, {"mask": MASK.T}, r"mask has shape \(34, 30\), but this image needs \(30, 34\)"),
        (IMAGE, {"mask": MASK | True}, r"mask covers all of image\[:, :\]"),
        (IMAGE * np.nan, {}, "mask covers all"),
        (np.where(MASK, np.inf, IMAGE), {}, "infinite. Add them to the mask"),
        (IMAGE, {"regularizer": "TV2"}, "regularizer must be 'tv' or 'hessian'"),
    ],
)
def test_bad_input_is_named(image, fields, words):
    with pytest.raises(ValueError, match=words):
        ddm.solve(image, ddm.Inpainting(**fields), tile=16)


def test_it_says_when_there_is_nothing_to_fill_in():
    with pytest.warns(UserWarning, match="nothing to fill in"):
        ddm.solve(np.eye(9), ddm.Inpainting(np.zeros((9, 9))))
