"""Our own transforms and smoothing, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from napari_ddm.operators.blur import Blur
from napari_ddm.operators.cosines import transfer_functions, transform
from napari_ddm.operators.pilot import Pilot
from napari_ddm.operators.planes import Planes
from napari_ddm.tiling.geometry import Geometry

LENGTHS = st.integers(1, 70) | st.sampled_from([256, 275, 288, 297, 343, 550])


@given(LENGTHS, LENGTHS, st.sampled_from([(), (1,), (2,), (1, 2)]))
def test_planes_become_scipys_cosines_and_sines_and_come_back(rows, columns, odd):
    values = np.random.default_rng(0).normal(size=(2, rows, columns))
    planes, expected = Planes(values.shape, values.dtype), values
    planes.values[...] = values
    for axis in 1, 2:
        along = fft.dst if axis in odd else fft.dct
        expected = np.roll(along(expected, axis=axis, norm="ortho"), int(axis in odd), axis)
    np.testing.assert_allclose(transform(planes, odd=odd), expected, atol=1e-12)
    np.testing.assert_allclose(transform(planes, odd=odd, inverse=True), values, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 600, 550), (16, 150, 144)])
def test_threads_share_lines_or_planes_and_change_nothing(shape):
    values, results = np.float32(np.random.default_rng(0).normal(size=shape)), []
    for threads in 1, 3:
        planes = Planes(shape, values.dtype)
        planes.values[...] = values
        with fft.set_workers(threads):
            results.append(transform(planes))
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], fft.dctn(values, axes=(1, 2), norm="ortho"), atol=1e-5)


@pytest.mark.parametrize("shape", [(20, 33), (3, 2)], ids=["wider image", "wider psf"])
def test_a_transfer_function_is_what_a_blur_does_to_each_cosine(shape):
    psf = np.outer([1, 2, 5, 9, 5, 2, 1], [1, 3, 4, 8, 9, 8, 4, 3, 1]) + np.float64(1)
    image = np.random.default_rng(0).random(shape)
    [gains] = transfer_functions(psf[None], shape, image.dtype)
    padded = np.pad(image, [(3, 3), (4, 4)], "symmetric")
    expected = ndimage.convolve(padded, psf)[3:-3, 4:-4]
    np.testing.assert_allclose(fft.idctn(gains * fft.dctn(image)), expected)


@pytest.mark.parametrize("shape", [(40, 37), (2, 19, 50)])
def test_local_weights_smooth_the_pilot_as_scipy_does(shape):
    spacing, pilot = (2.0, 1.0, 1.0)[-len(shape) :], np.random.default_rng(0).random(shape)
    blur = Blur(np.ones((5,) * len(shape)) / 5 ** len(shape), float)  # 5 pixels wide
    Pilot(blur, Geometry(shape, spacing)).weights(pilot, 0.5, out := np.empty(shape))
    smooth = ndimage.gaussian_filter(pilot, np.divide(0.6 * 5, spacing), truncate=2.5)
    np.testing.assert_allclose(out, 1.1 * 0.5 / (smooth + 0.1 * 0.5))
