"""The blur of a stack that is dark above and below, and the continuation of its PSF."""

import numpy as np
import pytest
from scipy import fft, signal

import napari_ddm as ddm
from napari_ddm.operators.blur import Blur, Depth, half_widths
from napari_ddm.operators.convolution import Convolution
from napari_ddm.operators.open_border import continued, is_widefield
from napari_ddm.tiling.boxes import Box

OPTICS = 1.4, 0.52, 1.515, (0.2, 0.08, 0.08)
RANDOM = np.random.default_rng(0)
PSFS = {
    "lopsided": RANDOM.random((7, 8, 9)),
    "wider than the stack": RANDOM.random((30, 25, 4)),
    "small": RANDOM.random((2, 3, 3)),
    "gaussian": ddm.psf.gaussian((1, 2, 1)),
    "aberrated": ddm.psf.widefield(*OPTICS, shape=(9, 11, 11), sample_index=1.4, depth=3),
}


@pytest.mark.parametrize("across", [0, 1, 2])
@pytest.mark.parametrize("name", PSFS)
def test_it_is_scipys_convolution_and_has_an_exact_adjoint(name, across):
    psf, u = PSFS[name], np.random.default_rng(1).random((12, 11, 10))
    extent = Box.of_shape(u.shape).moved((-2, -2, -2))
    blur = Convolution(Blur(psf, float, Depth(across, u.shape[across] - 5, extent)), u.shape)
    padded, seen = u, (slice(None),) * across + (slice(2, -3),)
    for axis, n in enumerate(psf.shape):
        pads = [(n - 1 - n // 2, n // 2) if each == axis else (0, 0) for each in range(3)]
        padded = np.pad(padded, pads, "constant" if axis == across else "symmetric")
    expected, v = signal.convolve(padded, psf, "valid"), np.zeros(u.shape)
    v[seen] = np.random.default_rng(2).random(u.shape)[seen]
    np.testing.assert_allclose(blur.apply(u)[seen], expected[seen], rtol=1e-10)
    assert np.sum(blur.adjoint(v) * u) == pytest.approx(np.sum(expected * v), rel=1e-10)


def test_idle_threads_change_nothing():
    f = np.random.default_rng(0).poisson(50, (12, 90, 100))
    model = ddm.Deconvolution(PSFS["lopsided"], 0.01, border="open")
    one, three = (ddm.solve(f, model, tile=100, workers=n, max_iter=4).image for n in (1, 3))
    np.testing.assert_allclose(three, one, rtol=1e-5)
    assert fft.get_workers() == 1


@pytest.mark.parametrize("planes", [7, 11, 25])
def test_a_continued_psf_is_near_the_optics_own(planes):
    whole, given = (ddm.psf.widefield(*OPTICS, planes=n) for n in (63, planes))
    found = continued(given, 31) * whole.max() / given.max()
    np.testing.assert_allclose(found.sum(axis=(1, 2)), whole.sum(axis=(1, 2)), rtol=0.2)
    assert np.abs(found - whole).sum() < 0.25


def test_only_light_that_spreads_is_continued():
    assert is_widefield(ddm.psf.widefield(*OPTICS, shape=(9, 25, 25)))
    for psf in (
        ddm.psf.confocal(*OPTICS),
        ddm.psf.confocal(*OPTICS, excitation=0.92, photons=2, pinhole=None),
        ddm.psf.widefield(*OPTICS, sheet=2),
        ddm.psf.widefield(*OPTICS, planes=1),
        ddm.psf.gaussian((2, 1, 1)),
        np.ones((3, 3, 3)),
    ):
        assert not is_widefield(psf)


def test_widths_are_a_gaussians():
    np.testing.assert_allclose(half_widths(ddm.psf.gaussian(fwhm=(5, 9.5))), (5, 9.5), rtol=0.01)
