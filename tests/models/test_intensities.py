import numpy as np
import pytest

import napari_ddm as ddm
from tests.helpers import blocks
from tests.oracle import Oracle

COUNTS = (blocks((40, 50)) * 60 + 30).round().clip(0, 127)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">u2", "i8", "u8", "f2", "f4", ">f4", "g"])
def test_the_type_of_the_input_changes_nothing(dtype):
    image = COUNTS.astype(dtype)
    result = ddm.solve(image, ddm.ROF(), tile=32)
    assert result.image.dtype == np.float32
    np.testing.assert_array_equal(result.image, ddm.solve(COUNTS, ddm.ROF()).image)
    np.testing.assert_array_equal(image, COUNTS)


def test_booleans_are_zeros_and_ones():
    image = COUNTS > 60
    expected = ddm.solve(image.astype(float), ddm.ROF(0.3)).image
    np.testing.assert_array_equal(ddm.solve(image, ddm.ROF(0.3)).image, expected)


def test_big_endian_memory_map(tmp_path):
    COUNTS.astype(">u2").tofile(tmp_path / "raw")
    mapped = np.memmap(tmp_path / "raw", ">u2", "r", shape=COUNTS.shape)
    expected = ddm.solve(COUNTS, ddm.ROF()).image
    np.testing.assert_array_equal(ddm.solve(mapped, ddm.ROF()).image, expected)


@pytest.mark.parametrize(
    ("gain", "offset"), [(1000, 500), (1e-7, 0), (1e-25, 0), (1e25, 0), (-3, 9)]
)
def test_the_result_scales_along(gain, offset):
    plain, scaled = (ddm.solve(f, ddm.ROF()) for f in (COUNTS, COUNTS * gain + offset))
    assert scaled.model.weight == pytest.approx(plain.model.weight * abs(gain), rel=1e-9)
    np.testing.assert_allclose((scaled.image - offset) / gain, plain.image, atol=1e-5 * 127)


@pytest.mark.parametrize("value", [0, 7, -0.1, 65535, 1e-30])
@pytest.mark.parametrize("model", [ddm.ROF(), ddm.ROF(1e6), ddm.ROF(2, beta=1e-4)])
def test_a_constant_image_comes_back(value, model):
    result = ddm.solve(np.full((20, 30), value), model, tile=16)
    assert result.converged
    assert (result.image == np.float32(value)).all()


def test_weight_zero_returns_the_image():
    image = (blocks((20, 30)) * 1000 + 500.1).astype(np.float32)
    result = ddm.solve(image, ddm.ROF(0))
    assert (result.converged, result.gap) == (True, 0)
    np.testing.assert_array_equal(result.image, image)


def test_zeros_and_negatives_give_finite_output():
    image = COUNTS.copy()
    image[:20], image[30, :3] = 0, -5
    result = ddm.solve(image, ddm.ROF(), tile=16)
    assert result.converged
    assert result.model.weight > 1
    assert np.isfinite(result.image).all()


def test_digits_lost_to_a_huge_background_count_in_the_gap():
    f, model = blocks((12, 14)), ddm.ROF(0.15)
    with pytest.warns(UserWarning, match="dtype=np.float64"):
        result = ddm.solve(f + 1e6, model)
    assert not result.converged
    assert 1e-3 < Oracle(f, model).excess(result.image.astype(float) - 1e6) <= result.gap
    assert ddm.solve(f + 1e6, model, dtype=np.float64).converged


def test_very_strong_smoothing_is_not_taken_for_a_stall():
    f = blocks((64, 64))
    result = ddm.solve(f, ddm.ROF(100))
    assert result.converged
    np.testing.assert_allclose(result.image, f.mean(), atol=result.error_bound)
