import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_ddm.operators import blur as module
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.convolution import Convolution, norm
from tests import oracle


def psf_for(way, shape, random):
    if way == "cosine":
        half = random.random([n // 2 + 1 for n in shape])
        return half[np.ix_(*(abs(np.arange(1 - n, n)) for n in half.shape))]
    if way == "separable":
        return np.prod(np.meshgrid(*(random.random(n) for n in shape), indexing="ij"), axis=0)
    return random.random(shape) - 0.05 if np.prod(shape) > 4 else random.random(shape)


@settings(max_examples=90)
@given(
    st.sampled_from(["direct", "separable", "fft", "cosine"]),
    st.lists(st.tuples(st.integers(1, 7), st.integers(1, 9)), min_size=2, max_size=3),
)
@pytest.mark.slow
def test_any_psf_on_any_image_has_the_exact_adjoint_and_a_true_norm_bound(way, axes):
    shape, psf_shape = zip(*axes, strict=True)
    random = np.random.default_rng(0)
    psf, (u, v) = psf_for(way, psf_shape, random), random.normal(size=(2, *shape))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_FFT_COST", 0 if way == "fft" else 10**9)
        patch.setattr(module, "_COSINE_COST", 0 if way == "cosine" else 10**9)
        patch.setattr(module, "_PASS_COST", 0)
        blur = Blur(psf / psf.sum(), np.float64)
    convolution, matrix = Convolution(blur, shape), oracle.blur(shape, psf).toarray()
    for _ in range(2):  # buffers are reused
        np.testing.assert_allclose(convolution.apply(u).ravel(), matrix @ u.ravel(), atol=1e-12)
        np.testing.assert_allclose(convolution.adjoint(v).ravel(), matrix.T @ v.ravel(), atol=1e-12)
    assert np.linalg.norm(matrix, 2) <= norm(blur, shape) * (1 + 1e-12)


@pytest.mark.parametrize("psf_shape", [(3, 3), (4, 7), (18, 19)])
def test_it_is_scipys_convolution(psf_shape):
    random = np.random.default_rng(0)
    u, psf = random.random((30, 41), np.float32), random.random(psf_shape)
    psf /= psf.sum()
    blurred = Convolution(Blur(psf, np.float32), u.shape).apply(u)
    np.testing.assert_allclose(blurred, ndimage.convolve(u, psf, mode="reflect"), atol=2e-6)


def test_a_symmetric_psf_on_lengths_that_the_transform_finds_hard():
    random = np.random.default_rng(0)
    u, psf = random.random((67, 101)), psf_for("cosine", (21, 31), random)
    blur = Blur(psf / psf.sum(), float)
    assert (blur.way, all(after for _, after in blur.pads(u.shape))) == ("cosine", True)
    np.testing.assert_allclose(Convolution(blur, u.shape).apply(u), oracle.blurred(u, psf))


@pytest.mark.parametrize(
    ("psf", "way"),
    [
        (np.ones((33, 33)), "separable"),
        (ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1), "f4"), 8), (2, 1, 1)), "separable"),
        (np.eye(41), "direct"),
        (np.random.default_rng(0).random((5, 5)), "direct"),
        (np.random.default_rng(0).random((33, 33)), "fft"),
    ],
)
def test_the_cheapest_way_is_picked(psf, way):
    assert Blur(psf.astype(float) / psf.sum(dtype=float), np.float32).way == way
