"""Deconvolution of a specimen that goes on beyond the image."""

import functools
import itertools
import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage.registration import phase_cross_correlation

import napari_ddm as ddm
from benchmarks import richardson_lucy
from benchmarks.deconvolution import SPACING, best_of
from benchmarks.recorded_stacks import GAIN, OFFSET, blurred_view, fitted_psnr, recorded
from napari_ddm.gui import phantoms
from napari_ddm.methods.overlap import far_light
from tests import oracle
from tests.examples import METHODS, lopsided_psf
from tests.helpers import blocks, real_image, rms, told

GAUSSIAN = ddm.psf.gaussian((2, 2))
widefield = functools.partial(ddm.psf.widefield, 1.4, 0.52, 1.515, SPACING)


def lowest(f, model, margins, seen=None, local=1.0):
    """CVXPY's minimum and minimiser, of the energy in the manual."""
    shape = tuple(np.add(f.shape, np.multiply(margins, 2)))
    view = tuple(slice(m, m + n) for m, n in zip(margins, f.shape, strict=True))
    seen, psf = np.ones(f.size, bool) if seen is None else seen.ravel(), model.psf / model.psf.sum()
    columns = []
    for unit in np.eye(np.prod(shape)).reshape(-1, *shape):
        for axis, n in enumerate(psf.shape):
            pads = [(n - 1 - n // 2, n // 2) if a == axis else (0, 0) for a in range(f.ndim)]
            is_dark = model.border == "open" and axis == f.ndim - 3
            unit = np.pad(unit, pads, "constant" if is_dark else "symmetric")
        columns.append(signal.convolve(unit, psf, "valid", "direct")[view].ravel()[seen])
    u, offset = cp.Variable(len(columns), nonneg=True), model.offset or 0
    floor = max(offset, model.background)
    fit, data = np.transpose(columns) @ u + floor, f.ravel()[seen]
    if model.noise == "poisson":
        misfit = oracle.divergence(np.maximum(data - offset, 0), fit - offset)
    else:
        misfit = cp.sum_squares(fit - data) / 2
    matrices = (oracle.gradient if model.regularizer == "tv" else oracle.hessian)(shape)
    lengths = cp.norm(cp.vstack([matrix @ u for matrix in matrices]), 2, axis=0)
    energy = misfit + model.weight * cp.sum(cp.multiply(np.ravel(local), lengths))
    minimum = cp.Problem(cp.Minimize(energy)).solve(cp.CLARABEL)
    return minimum, u.value.reshape(shape)[view] + floor - model.background


def counts(shape, seed=0):
    return np.random.default_rng(seed).poisson(200 * blocks(shape, 0) + 20) + 100.0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "fields"),
    [
        ((12, 15), {"weight": 0.02}),
        ((12, 15), {"weight": 2.0, "noise": "gaussian", "regularizer": "tv", "background": 110}),
        ((4, 6, 7), {"weight": 0.02, "background": 105}),
    ],
)
@pytest.mark.each_value_once
def test_a_given_weight_reaches_the_minimum(shape, fields, method):
    f, psf = counts(shape), lopsided_psf(len(shape))
    model = ddm.Deconvolution(psf, **fields, border="open", offset=100)
    result = ddm.solve(f, model, method=method, tile=8, tol=1e-5, max_iter=6000, workers=1)
    minimum, minimiser = lowest(f, model, [n // 2 for n in psf.shape])
    assert result.energy == pytest.approx(minimum, rel=3e-4)
    assert rms(result.image - minimiser) < 0.01 * np.ptp(f)


@pytest.mark.slow
@pytest.mark.parametrize("tile", [200, 40])
def test_a_psf_wider_than_the_margin_and_the_tiles_overlap(tile, monkeypatch):
    monkeypatch.setattr(far_light, "_SMALL", 0)
    f, psf = counts((3, 128)), np.exp(-np.abs(np.arange(-32, 33)) / 8)[None]
    psf[0, 32] = 5
    model = ddm.Deconvolution(psf, 0.02, border="open", offset=100)
    result = ddm.solve(f, model, tile=tile, tol=1e-5, max_iter=8000, workers=1)
    assert result.energy == pytest.approx(lowest(f, model, (0, 16))[0], rel=1e-3)


@pytest.mark.slow
def test_local_weights_are_those_of_the_manual():
    f, psf = counts((14, 16)) - 100, ddm.psf.gaussian((1, 1))
    model = ddm.Deconvolution(psf, 0.02, regularizer="adaptive", border="mirror")
    pilot = ddm.solve(f, model, max_iter=16).image.astype(float)
    level, width = np.average(pilot, weights=pilot), 2.452  # the FWHM, between the samples
    local = 1.1 * level / (ndimage.gaussian_filter(pilot, 0.6 * width, truncate=2.5) + 0.1 * level)
    result = ddm.solve(f, model, tile=8, tol=1e-5, workers=1)
    assert result.energy == pytest.approx(lowest(f, model, (0, 0), local=local)[0], rel=1e-3)


@pytest.mark.slow
def test_saturated_pixels_are_not_fitted():
    f = np.minimum(counts((24, 24)), 310)
    model = ddm.Deconvolution(lopsided_psf(2), 0.02, border="open", offset=100)
    result, monitor = told(f, model, tile=13, tol=1e-5)
    assert "Pixels at 310 were taken as saturated" in monitor.warnings[0]
    assert result.energy == pytest.approx(lowest(f, model, (1, 2), f < 310)[0], rel=1e-3)


def test_a_saturated_spot_gets_its_light_back():
    truth = np.full((64, 64), 20.0)
    truth[32, 32] = 1e5
    truth = ndimage.gaussian_filter(truth, 1.5)
    f = np.random.default_rng(0).poisson(ndimage.convolve(truth, GAUSSIAN)) + 100
    with pytest.warns(UserWarning, match="Pixels at 1500 were taken as saturated"):
        image = ddm.solve(np.minimum(f, 1500), ddm.Deconvolution(GAUSSIAN)).image
    lost = np.sum(f - np.minimum(f, 1500))
    assert abs(np.sum(image - 100 - truth)) < 0.3 * lost


@pytest.mark.parametrize(
    "image", [blocks((40, 40), 0), np.pad(GAUSSIAN, 20), counts((40, 40)), counts((40, 40)) // 40]
)
def test_flat_areas_and_a_top_of_few_values_are_data(image):
    assert not told(image, ddm.Deconvolution(GAUSSIAN), max_iter=16)[1].warnings


@pytest.mark.parametrize("options", [{}, {"tile": 50}, {"memory": "1300kB", "workers": 1}])
def test_a_margin_of_zeros_is_left_out_and_left_black(options):
    truth = ndimage.gaussian_filter(600 * blocks((150, 150), 0), 2) + 100
    f = np.random.default_rng(0).poisson(ndimage.convolve(truth, GAUSSIAN)) + 100
    margin = np.subtract(*np.indices(f.shape)) > 90
    margin[:, -1] = True
    result, monitor = told(np.where(margin, 0, f), ddm.Deconvolution(GAUSSIAN), **options)
    assert any("Flat areas at 0 were taken as margins" in each for each in monitor.warnings)
    assert any("from the disk" in each for each in monitor.warnings) == ("memory" in options)
    np.testing.assert_allclose(result.image[margin], 0, atol=1e-3)
    beside = ndimage.binary_dilation(margin, iterations=5) & ~margin
    assert rms((result.image - 100 - truth)[beside]) < 0.05 * np.ptp(truth)


def test_a_dead_pixel_is_no_margin():
    f = np.random.default_rng(0).poisson(
        ndimage.convolve(200 * blocks((60, 60), 0) + 300, GAUSSIAN)
    )
    f[20, 30] = 0
    assert not told(f, ddm.Deconvolution(GAUSSIAN), max_iter=16)[1].warnings


def test_the_method_without_momentum_stops_too():
    f = np.random.default_rng(0).poisson(ndimage.convolve(200 * blocks((30, 30), 0) + 20, GAUSSIAN))
    model = ddm.Deconvolution(GAUSSIAN)
    result = ddm.solve(f, model, method="augmented-lagrangian", tile=16, max_iter=4000)
    assert result.converged
    assert rms(result.image - ddm.solve(f, model).image) < 0.03 * np.ptp(f)


def test_a_blank_frame_stays_blank():
    movie = np.stack([counts((48, 48)), np.zeros((48, 48)), counts((48, 48), seed=1)])
    result = told(movie, ddm.Deconvolution(GAUSSIAN), axes="TYX")[0]
    assert (result.model.offset > 50, result.image[1].any()) == (True, False)


def test_a_hot_pixel_does_not_change_the_rest():
    truth = 300 * phantoms.filaments((192, 192), 12) + 5
    f = np.random.default_rng(0).poisson(ndimage.convolve(truth, GAUSSIAN)) + 100
    hot = f.copy()
    hot[4, 4] = 60000
    errors = [
        rms((ddm.solve(each, ddm.Deconvolution(GAUSSIAN)).image - 100 - truth)[24:])
        for each in (f, hot)
    ]
    assert errors[1] < 1.2 * errors[0]


def test_a_bright_line_just_beyond_the_image_marks_it_less():
    whole = np.full((60, 80), 30.0)
    whole[:, 8] = 2e4
    f = np.random.default_rng(0).poisson(ndimage.convolve(whole, GAUSSIAN))[:, 12:]
    errors = [
        rms(ddm.solve(f, ddm.Deconvolution(GAUSSIAN, border=border)).image[:, :8] - 30)
        for border in ("open", "mirror")
    ]
    assert errors[0] < 0.6 * errors[1]


@functools.cache
def stack(kind, photons):
    return recorded(blurred_view(kind, (12, 64, 64), widefield(planes=45), seed=7), photons)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "photons"), [("filaments", 1000), ("spots", 300), ("cells", 100)])
def test_the_defaults_beat_accelerated_richardson_lucy_at_its_best(kind, photons):
    image, truth = stack(kind, photons)
    result = ddm.solve(image, ddm.Deconvolution(widefield(planes=45)), spacing=SPACING)
    peer = best_of(richardson_lucy.accelerated, stack(kind, photons), widefield(planes=45))
    assert fitted_psnr(result.image, truth) > peer.psnr + 0.3
    assert (result.converged, result.iterations <= 160) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["optics", "bead"])
def test_a_shallow_psf_is_continued(kind):
    (image, truth), psf = stack("cells", 300), widefield(planes=12)
    if kind == "bead":
        bead = widefield(shape=(13, 41, 41))
        bead = np.random.default_rng(0).poisson(2e4 * bead / bead.max()) + 100
        with pytest.warns(UserWarning, match="For the PSF"):
            psf = ddm.psf.measured(bead)
    with pytest.warns(UserWarning, match="continued in depth, as a cone, to 39 planes"):
        shallow = ddm.solve(image, ddm.Deconvolution(psf), spacing=SPACING).image
    with warnings.catch_warnings(action="error"):
        deep = ddm.solve(image, ddm.Deconvolution(widefield(planes=45)), spacing=SPACING)
    assert fitted_psnr(shallow, truth) > fitted_psnr(deep.image, truth) - (
        1 if kind == "bead" else 0.4
    )


@pytest.mark.slow
@pytest.mark.parametrize("psf", [widefield(planes=55), ddm.psf.confocal(1.4, 0.52, 1.515, SPACING)])
def test_beads_keep_their_place_and_their_light_in_any_plane(psf):
    places, light = [(0, 14, 15), (10, 48, 20), (19, 18, 50), (6, 40, 52)], [1, 0.5, 0.8, 0.3]
    truth = np.zeros((20, 64, 64))
    truth[*np.transpose(places)] = np.multiply(light, 2000 / psf.max())
    f = np.random.default_rng(0).poisson(signal.fftconvolve(truth, psf, "same").clip(0) + 2)
    image = ddm.solve(GAIN * f + OFFSET, ddm.Deconvolution(psf), spacing=SPACING).image
    kept = []
    for place in places:
        around = tuple(slice(max(n - 3, 0), n + 4) for n in place)
        found = (image[around] - np.median(image)) / GAIN
        kept.append(found.sum() / truth[place])
        centres = map(ndimage.center_of_mass, (found, truth[around]))
        np.testing.assert_allclose(*centres, atol=0.15)
    np.testing.assert_allclose(kept, np.mean(kept), rtol=0.05)
    assert np.mean(kept) == pytest.approx(1, abs=0.1)


def test_light_that_is_lost_is_warned_of():
    truth = np.zeros((96, 96))
    truth[8::16, 8::16] = 300
    f = np.random.default_rng(0).poisson(ndimage.convolve(truth, GAUSSIAN))
    result, monitor = told(f, ddm.Deconvolution(GAUSSIAN, 0.05, border="open", offset=0))
    [lost] = re.findall(r"lacks about (\d+)% of the light", " ".join(monitor.warnings))
    assert int(lost) == pytest.approx(100 * (1 - result.image.sum() / f.sum()), abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["YZX", "YXZ"])
def test_the_order_of_the_axes_changes_nothing(axes):
    image, psf = stack("spots", 300).image[:6, :24, :28], widefield(shape=(5, 15, 15))
    order, options = ["ZYX".index(name) for name in axes], {"max_iter": 32}
    model = functools.partial(ddm.Deconvolution, weight=1e-3, border="open", offset=95)
    usual = ddm.solve(image, model(psf), spacing=SPACING, **options).image
    options |= {"axes": axes, "spacing": np.take(SPACING, order)}
    turned = ddm.solve(image.transpose(order), model(psf.transpose(order)), **options).image
    np.testing.assert_allclose(turned, usual.transpose(order), atol=1e-3 * usual.max())


def test_the_offset_is_poissons_and_stays_in_the_result():
    f = 500 + 3 * np.random.default_rng(0).poisson(300 * blocks((96, 96), 0) ** 2 + 5)
    result = ddm.solve(f, ddm.Deconvolution(GAUSSIAN))
    assert result.model.offset == ddm.solve(f, ddm.Poisson(), max_iter=1).model.offset
    assert result.model.offset == pytest.approx(500, abs=10)
    assert result.image.mean() == pytest.approx(f.mean(), rel=0.01)
    without = ddm.solve(f, ddm.Deconvolution(GAUSSIAN, background=510)).image
    assert without.mean() == pytest.approx(f.mean() - 510, rel=0.02)


def test_the_results_model_repeats_it_and_a_weight_alone_is_the_first_releases():
    f = counts((40, 40))
    result = ddm.solve(f, ddm.Deconvolution(GAUSSIAN, strength=2))
    assert (result.model.border, result.model.regularizer) == ("open", "adaptive")
    np.testing.assert_array_equal(ddm.solve(f, result.model).image, result.image)
    with pytest.warns(UserWarning, match="mirrored at its sides.*border='open'"):
        plain = ddm.solve(f, ddm.Deconvolution(GAUSSIAN, 0.01))
    with warnings.catch_warnings(action="error"):
        mirror = ddm.solve(f, ddm.Deconvolution(GAUSSIAN, 0.01, border="mirror"))
    assert (plain.model, plain.energy) == (ddm.Deconvolution(GAUSSIAN, 0.01), mirror.energy)


@pytest.mark.slow
def test_it_stops_when_the_picture_has_settled_and_says_when_that_will_be():
    image, model = stack("filaments", 1000).image[6], ddm.Deconvolution(GAUSSIAN)
    updates = list(ddm.iterate(image, model))
    before, last = (each.image for each in updates[-2:])
    assert rms(last - before) <= 0.04 * last.std()
    assert updates[1]._expected_steps == pytest.approx(updates[-1].iterations, rel=0.5)
    assert ddm.solve(image, model, tol=1e-4).iterations > 2 * updates[-1].iterations


@pytest.mark.parametrize(("gain", "noise"), itertools.product([1e-6, 1e9], ["poisson", "gaussian"]))
def test_the_scale_of_the_intensities_changes_nothing(gain, noise):
    f, model = counts((48, 48)), ddm.Deconvolution(GAUSSIAN, noise=noise)
    usual = ddm.solve(f, model).image
    np.testing.assert_allclose(ddm.solve(gain * f, model).image / gain, usual, rtol=0.01)


@pytest.mark.parametrize("shape", [(1, 30, 30), (2, 1, 30), (3, 2, 2), (2, 40, 5)])
def test_thin_stacks(shape):
    f = np.random.default_rng(0).poisson(100, shape)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = ddm.solve(f, ddm.Deconvolution(widefield(planes=5)), axes="ZYX", spacing=SPACING)
    assert result.converged
    assert result.image.shape == shape
    assert 10 < result.image.mean() < 1000


@pytest.mark.slow
def test_a_real_nucleus_is_filled_and_like_its_confocal_image():
    file = real_image("dna_confocal_widefield.tif")
    confocal, seen = np.asarray(file.data).swapaxes(0, 1)
    with pytest.warns(UserWarning, match="too coarse"):
        psf = ddm.psf.widefield(1.2, 0.455, 1.33, file.spacing, planes=len(seen))
    image = told(seen, ddm.Deconvolution(psf), spacing=file.spacing)[0].image
    reference = ndimage.gaussian_filter(confocal.astype(float), (0.7, 1, 1))
    # The two channels were recorded some voxels apart.
    shift = phase_cross_correlation(seen, reference, normalization=None)[0]
    assert shift.tolist() == [-2, 0, 4]
    reference = ndimage.shift(reference, shift, order=0, mode="nearest")
    assert np.corrcoef(image.ravel(), reference.ravel())[0, 1] >= 0.92
    inside = image[:, 58:76, 55:75].mean(axis=(1, 2))
    assert inside[19] > 0.9 * inside.max()


@pytest.mark.slow
def test_a_stacks_packed_duals_reach_the_energy_of_float64_though_little_light_is_seen():
    psf = widefield(planes=57)
    image = recorded(blurred_view("cells", (6, 64, 64), psf, seed=7), 300).image
    model = ddm.Deconvolution(psf, 0.003, regularizer="adaptive", border="open")
    single, double = (
        ddm.solve(image, model, spacing=SPACING, tol=0, max_iter=400, dtype=each)
        for each in (np.float32, np.float64)
    )
    assert single.energy == pytest.approx(double.energy, rel=1e-3)
    assert rms(single.image - double.image) < 2e-3 * double.image.std()
