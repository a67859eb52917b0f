import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_ddm as ddm
from benchmarks import recordings
from benchmarks.specimens import filaments, nuclei, spots
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.spectrum import WHITE
from napari_ddm.solver.request.options import make_request
from napari_ddm.solver.tuning.automatic import read_samples
from tests.helpers import Lazy, blocks, rms

NUCLEI = nuclei((384, 384), 50, seed=7).astype(float)


def sample_of(image, model=None, **options):
    [sample] = read_samples(make_request(image, model or ddm.Poisson(), **options), RunMonitor())
    return sample


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("photons", "error"), [(0.2, 0.1), (2, 0.1), (200, 0.1), (20000, 0.25)])
def test_shot_noise_from_under_a_photon_to_nearly_clean(photons, error, random):
    light = photons * (NUCLEI + 0.1)
    sample = sample_of(50 + 3.0 * random.poisson(light))
    assert sample.estimate.spectrum is WHITE
    assert sample.noise.gain == pytest.approx(3, rel=error)
    assert sample.noise.variance(50 + 3 * light.mean()) == pytest.approx(
        9 * light.mean(), rel=error
    )


@pytest.mark.parametrize("kind", recordings.KINDS)
def test_the_level_of_each_kind_of_noise(kind, random):
    f, truth = recordings.KINDS[kind](NUCLEI, random)
    sample, seen = sample_of(f), ndimage.minimum_filter(truth, 5) > 0
    assert not sample.estimate.is_doubtful
    level = np.sqrt(sample.noise.variance(truth[seen].mean()))
    assert level == pytest.approx(rms((f - truth)[seen]), rel=0.12)


@pytest.mark.parametrize("degrees", [3, 20, 45])
@pytest.mark.parametrize("order", [1, 3])
def test_lone_photons_still_count_after_a_rotation(degrees, order, random):
    pair = recordings.photomultiplier(NUCLEI, random)
    f, truth = (ndimage.rotate(each, degrees, order=order) for each in pair)
    assert sample_of(f).mean_noise == pytest.approx(rms((f - truth)[truth != 0]), rel=0.25)


@pytest.mark.parametrize(("y", "x"), [(0, 0.5), (0.5, 0), (0.3, 1)])
def test_correlations_are_those_of_the_filter(y, x, random):
    noise = ndimage.correlate(random.normal(size=NUCLEI.shape), np.outer([1, y], [1, x]))
    found = sample_of(5 * NUCLEI + noise).estimate.spectrum.correlations
    assert found == pytest.approx((y / (1 + y * y), x / (1 + x * x)), abs=0.06)


def test_the_covariance_is_that_of_the_filters(random):
    noise = ndimage.correlate(random.normal(size=(20, 96, 96)), np.ones((2, 1, 2)))
    point = np.zeros((1, 9, 48, 48))
    point[0, 4, 24, 24] = 1
    estimate = sample_of(noise).estimate
    around = estimate.covariance_times(point, np.ones(point.shape), point)
    expected = np.einsum("i,j,k", [0, 0.5, 1, 0.5, 0], [0, 0, 1, 0, 0], [0, 0.5, 1, 0.5, 0])
    np.testing.assert_allclose(around[0, 2:7, 22:27, 22:27], expected, atol=0.05)
    signs = random.choice((-1.0, 1.0), (4, 9, 48, 48))
    product = estimate.covariance_times(signs, np.ones(signs.shape), signs)
    assert np.mean(signs * product) == pytest.approx(1, rel=0.02)  # the mean variance


@pytest.mark.parametrize("edge", [40, 384])  # too small for blocks, and with fine structure
def test_a_background_clipped_at_the_black_level_does_not_hide_the_noise(edge, random):
    light = 30 * filaments((edge, edge), edge // 8, 0.7) + 3 * NUCLEI[-edge:, -edge:] + 2
    light[: edge // 3] = 0.002
    f, truth = recordings.DETECTORS["photomultiplier"](light, random)
    assert sample_of(f).mean_noise == pytest.approx(rms(f - truth), rel=0.15)


@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (0, 3), (2, 0), (1, 4)])
def test_offsets_of_rows_and_columns_are_told_from_the_noise(rows, columns, random):
    offsets = random.normal(0, rows, (4, 384, 1)) + random.normal(0, columns, 384)
    movie = random.normal(30 * NUCLEI + offsets, 4)
    frame, whole = sample_of(movie[0]), sample_of(movie, axes="TYX")
    for sample in frame, whole:
        assert sample.mean_noise == pytest.approx(4, rel=0.03)
        assert np.sqrt(sample.estimate.stripes[:2]) == pytest.approx((rows, columns), 0.15, 0.3)
    assert np.sqrt(whole.estimate.stripes[2:]) == pytest.approx((0, columns), 0.15, 0.5)


@pytest.mark.parametrize("times", [(2, 2), (3, 3), (1.5, 1.5), (1, 2), (6, 6)])
def test_repeated_pixels_are_found(times, random):
    f = ndimage.zoom(random.normal(5 * NUCLEI[:192, :192]), times, order=0, mode="nearest")
    sample = sample_of(f)
    assert sample.estimate.repeats == pytest.approx(times, rel=0.03)
    assert sample.mean_noise == pytest.approx(1, rel=0.07)
    assert sample.estimate.spectrum.correlations == pytest.approx(1 - 1 / np.array(times), abs=0.1)


def test_drawings_and_lone_photons_have_no_repeated_pixels(random):
    board = np.indices((256, 256)) // 8
    for image in blocks((200, 200), noise=0), board.sum(axis=0) % 2, random.poisson(NUCLEI / 50):
        assert sample_of(image).estimate.repeats == (1, 1)


def test_a_second_frame_tells_noise_from_texture(random):
    frames = random.normal(data.grass()[:256, :256], 3, (2, 256, 256))
    assert sample_of(frames[0]).estimate.is_doubtful
    sample = sample_of(frames, axes="TYX")
    assert not sample.estimate.is_doubtful
    assert sample.mean_noise == pytest.approx(3, rel=0.05)


def test_so_do_the_frames_of_a_movie_that_is_only_sampled(random):
    movie = Lazy(random.normal(data.grass(), 3, (40, 512, 512)).astype(np.float32))
    assert sample_of(movie, axes="TYX").mean_noise == pytest.approx(3, rel=0.05)
    assert sum(movie.reads) < 0.3 * movie.size


def test_the_planes_may_lie_along_any_axes(random):
    f, _ = recordings.scan_lines(spots((24, 96, 96), 40, 2), random)
    usual, turned = sample_of(f), sample_of(np.moveaxis(f, 0, -1), axes="YXZ")
    expected = usual.estimate.spectrum.correlations
    assert turned.estimate.spectrum.correlations == pytest.approx(expected, abs=0.05)
    assert expected == pytest.approx((0, 0.5), abs=0.1)


Y, X = np.indices(NUCLEI.shape)


def test_an_even_field_shows_no_gain(random):
    gains = [sample_of(random.normal(100, 10, (8, 40, 40))).noise.gain for _ in range(6)]
    assert gains == [0] * 6


def test_stripes_are_not_noise(random):
    assert sample_of(random.normal(np.sin(X / 3), 0.02)).mean_noise == pytest.approx(0.02, rel=0.1)


MARGINS = {
    "thin": (Y < 2) | (X > 380),
    "sheared": (X < Y / 2) | (X > Y / 2 + 190),
    "round": np.hypot(Y - 192, X - 192) > 130,
}


@pytest.mark.parametrize("fill", [0, 400])
@pytest.mark.parametrize("margin", MARGINS)
def test_margins_take_no_part(margin, fill, random):
    f = 1000 + 3.0 * random.poisson(20 * NUCLEI + 2)
    sample = sample_of(np.where(MARGINS[margin], fill, f))
    assert sample.estimate.spectrum is WHITE
    assert sample.noise.gain == pytest.approx(3, rel=0.1)
    assert sample.offset == pytest.approx(1000, abs=2)


def test_nor_do_blank_frames_and_saturation(random):
    movie = np.minimum(1000 + 3.0 * random.poisson(200 * NUCLEI + 20, (4, 384, 384)), 1350)
    movie[[0, 3]] = 0
    assert (movie == 1350).mean() > 0.01
    sample = sample_of(movie, axes="TYX")
    assert sample.noise.gain == pytest.approx(3, rel=0.1)
    assert sample.offset == pytest.approx(1000, abs=10)


@pytest.mark.parametrize("change", [np.asarray, recordings.enlarged])
@pytest.mark.parametrize("background", [0.005, 0.05, 0.4])
def test_the_darkness_between_photons_is_data(background, change, random):
    counts = random.poisson(5 * NUCLEI * (NUCLEI > 0.2) + background)
    assert not sample_of(change(counts.astype(float))).margins.any()


@pytest.mark.parametrize("model", [ddm.ChanVese(), ddm.TVL1(psf=np.ones((3, 3)))])
def test_rules_of_thumb_see_correlated_noise_too(model, random):
    white = random.normal(0, 0.04, NUCLEI.shape)
    smooth = ndimage.uniform_filter(white, 2)  # which leaves the low frequencies as they are
    weights = [ddm.solve(NUCLEI + n, model, max_iter=1).model.weight for n in (white, smooth)]
    assert weights[1] == pytest.approx(weights[0], rel=0.2)
