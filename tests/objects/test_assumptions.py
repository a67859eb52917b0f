"""What a real slide does to a count: each case is counted rightly, or comes with a warning."""

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage
from skimage import color

import napari_ddm as ddm
from benchmarks import foci
from benchmarks.segmentation import scores
from benchmarks.specimens import camera, touching_nuclei, unequal_nuclei, with_foci
from napari_ddm.objects import block_labels, normalising, splitting
from napari_ddm.objects.gaussian import gaussian
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.tiling.boxes import Box
from tests.helpers import told
from tests.objects.test_objects import assert_same, discs


def recorded(light, seed=0):
    return camera(light, np.random.default_rng(seed))


def grid(levels):
    side = round(len(levels) ** 0.5)
    y, x = np.indices((36 * side,) * 2)
    inside = np.hypot(y % 36 - 18, x % 36 - 18) < 10
    return ndimage.gaussian_filter(inside * np.asarray(levels, float)[y // 36 * side + x // 36], 1)


def mottle(shape, sigma=6, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return 200 + 20 * field / field.std()


def found(image, model=None, **options):
    result, monitor = told(image, model or ddm.Objects(), **options)
    return result, " ".join(monitor.warnings)


@pytest.mark.parametrize("times", [20, 200])
def test_a_bright_speck_hides_no_nucleus(times):
    result, said = found(recorded(20 + grid([300 * times] + [300] * 48)))
    assert (len(result.table["label"]), said) == (49, "")
    np.testing.assert_allclose(result.table["area"], np.pi * 100, rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_nuclei_of_very_unequal_brightness(seed):
    image, truth = unequal_nuclei(seed)
    assert scores(ddm.solve(image, ddm.Objects()).labels, truth)[1] >= 57 / 60


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_light_that_fades_to_a_tenth_in_time_or_with_depth(axes):
    fading = np.geomspace(1, 0.1, 6)
    light = fading[:, None, None] * grid([2000] * 9)
    if axes == "ZYX":
        z, y, x = np.ogrid[:72, :72, :72]
        balls = (z % 24 - 12) ** 2 + (y % 24 - 12) ** 2 + (x % 24 - 12) ** 2 < 49
        light = 2000 * balls * 0.1 ** ((z - 12) / 48)
    table = ddm.solve(recorded(20 + light), ddm.Objects(), axes=axes).table
    sizes = table.get("area", table.get("volume"))
    assert len(sizes) == (54 if axes == "TYX" else 27)
    assert np.ptp(sizes) < 0.15 * sizes.mean()


@pytest.mark.parametrize("sigma", [3, 6, 15])
@pytest.mark.parametrize("model", [ddm.Objects(), ddm.Objects(20), ddm.ChanVese()], ids=repr)
def test_a_mottled_field_is_empty(model, sigma):
    result, said = found(recorded(mottle((216, 216), sigma)), model)
    assert not result.labels.any()
    assert "mottle" in said or "Little stands out" in said


@pytest.mark.parametrize("model", [ddm.Objects(), ddm.ChanVese()], ids=repr)
def test_frames_that_the_cells_have_left_are_empty(model):
    y, x = np.indices((108, 108))
    ground = mottle(y.shape) + 30 * (1 - np.hypot(y - 54, x - 54) / 80)
    movie = recorded(np.array([ground + grid([1000 * (t < 2)] * 9) for t in range(4)]))
    labels = found(movie, model, axes="TYX")[0].labels
    assert [ndimage.label(each)[1] for each in labels] == [9, 9, 0, 0]


@pytest.mark.parametrize("dark", [False, True])
def test_objects_of_the_other_sign_are_pointed_out(dark):
    light = grid([1000] * 25)
    image = recorded(100 + light if dark else 2000 - light)
    assert f"dark={not dark}" in found(image, ddm.Objects(dark=dark))[1]
    result, said = found(image, ddm.Objects(dark=not dark))
    assert (result.labels.max(), said) == (25, "")


@pytest.mark.parametrize(("size", "words"), [(8, "cut up"), (60, "joined"), (24, None)])
def test_a_size_that_fits_badly_is_pointed_out(size, words):
    said = found(recorded(20 + grid([300] * 25)), ddm.Objects(size))[1]
    assert words in said if words else not said


@pytest.mark.parametrize("kind", ["H&E", "fluorescence"])
@pytest.mark.parametrize("axes", ["YXS", "SYX"])
def test_a_colour_picture_gives_one_set_of_objects(kind, axes, tmp_path):
    nuclei = grid([1] * 16)
    picture = 20 + nuclei[..., None] * (10, 40, 200)
    if kind == "H&E":  # pink fibres, which are as dark as the nuclei
        fibres = ndimage.gaussian_filter(1.0 * (np.indices(nuclei.shape)[1] % 36 < 4), 1)
        picture = 240 * np.exp(-np.dstack([nuclei, 0.3 + fibres, 0 * fibres]) @ color.rgb_from_hed)
    picture = np.random.default_rng(0).normal(picture, 2).astype(np.uint8)
    picture = picture if axes == "YXS" else np.moveaxis(picture, -1, 0)
    result, said = found(picture, axes=axes)
    assert (result.labels.shape, result.labels.max()) == (nuclei.shape, 16)
    assert ("haematoxylin" in said) == (kind == "H&E")
    blue = ndimage.mean(picture.take(2, axes.index("S")), result.labels, range(1, 17))
    np.testing.assert_allclose(result.table["mean_intensity_2"], blue)
    layout = "contig" if axes == "YXS" else "separate"
    tifffile.imwrite(tmp_path / "in.tif", picture, photometric="rgb", planarconfig=layout)
    found(ddm.open_image(tmp_path / "in.tif"), out=tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), result.labels)


@pytest.mark.parametrize("count", [1, 4])
def test_nucleoli_and_texture_do_not_split_a_nucleus(count):
    random, light = np.random.default_rng(0), []
    for _ in range(count):
        grain = ndimage.gaussian_filter(random.normal(size=(130, 130)), 3)
        holes = discs([(45, 55), (75, 45), (70, 85)], 10, grain.shape)
        body = discs([(65, 65)], 48, grain.shape) * np.exp(0.3 * grain / grain.std())
        light.append(ndimage.gaussian_filter(400 * body * (1 - 0.95 * holes), 1))
    table = found(recorded(20 + np.hstack(light)))[0].table
    np.testing.assert_allclose(table["area"], [np.pi * 48**2] * count, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, [12, 10, 7, 5]),
        ({"smallest": 3}, [12, 10, 7, 5, 2]),
        ({"smallest": 6}, [12, 10, 7]),
        ({"largest": 8}, [7, 5]),
        ({"keep_border": False}, [10, 7, 5]),
    ],
)
def test_filters_keep_diameters_in_the_unit_of_the_spacing(options, kept):
    places = {12: (11, 30), 10: (35, 90), 7: (60, 20), 5: (70, 60), 2: (80, 100)}
    light = sum(discs([centre], radius) for radius, centre in places.items())
    options = {name: 1.5 if value == 3 else value for name, value in options.items()}
    result = ddm.solve(recorded(20 + 900 * light), ddm.Objects(9, **options), spacing=(0.5, 0.5))
    assert np.sqrt(result.table["area"] * 4 / np.pi).round().tolist() == kept
    assert np.unique(result.labels).tolist() == list(range(len(kept) + 1))


def test_filters_that_keep_nothing_are_refused():
    with pytest.raises(ValueError, match="smallest is above largest"):
        ddm.Objects(smallest=9, largest=3)


@pytest.mark.parametrize("model", [ddm.Objects(), ddm.Background()], ids=repr)
def test_an_absurd_size_is_refused_before_it_is_listed(model, tmp_path):
    huge = zarr.create_array(tmp_path / "a.zarr", shape=(10**15, 1, 1, 8, 8), dtype="u1")
    with pytest.raises(ValueError, match="GB of disk space"):
        ddm.solve(huge, model, out=tmp_path / "out.ome.zarr")


def test_blocks_shrink_to_fit_the_memory():
    scale, image = ObjectScale(16, (1, 1, 1), 1, None), Box.of_shape((96, 240, 240))
    roomy, tight = (block_labels.blocks_of(image, scale, memory) for memory in (10**10, 5 * 10**7))
    assert len(roomy) == 1
    assert max(domain.size for _, domain in tight) < 5 * 10**7 / 80
    assert sum(core.size for core, _ in tight) == image.size


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("shape", [(300, 340), (10, 110, 120)])
def test_the_pieces_in_which_an_image_is_normalised_do_not_show(shape, size, monkeypatch):
    image = touching_nuclei(shape, diameter=12)[0]
    image[..., ::17, ::19] += ndimage.maximum_filter(image, 2)[..., ::17, ::19]
    whole = found(image, ddm.Objects(size))[0]
    monkeypatch.setattr(normalising, "_PIECE_CELLS", 40 ** len(shape))
    assert_same(found(image, ddm.Objects(size), tile=70)[0], whole)


@pytest.mark.parametrize("steps", [(1, 1), (2.5, 1, 1)])
def test_distances_are_scipys(steps):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30,) * len(steps)), 3) > 0
    exact = ndimage.distance_transform_edt(mask, steps)
    np.testing.assert_allclose(splitting.distances(mask, steps, 6), exact.clip(0, 6), rtol=1e-6)


@pytest.mark.parametrize("width", [2, 3.5])
def test_foci_are_found_over_cells_and_counted_in_each(width):
    cells, labels = touching_nuclei((300, 300), diameter=50, photons=10**4)
    image, centres = with_foci(cells, labels, width, 0)
    assert foci.with_objects(image, centres, width) > 0.7


@pytest.mark.parametrize("shape", [(400, 400), (16, 100, 100)])
def test_spots_are_found_where_they_are_and_noise_and_hot_pixels_are_not(shape):
    light, places = np.zeros(shape), np.array([(8, 20, 30), (5, 60, 70), (10, 60, 77)])
    light[*places.T[-len(shape) :]] = 1, 20, 10
    light = ndimage.gaussian_filter(light, (1.1, 1.3, 1.3)[-len(shape) :])
    image = recorded(50 + 1500 * light / light.max())
    image[(8, 90, 10)[-len(shape) :]] = 4000
    table = ddm.solve(image, ddm.Objects(0.3), spacing=(0.3, 0.1, 0.1)[-len(shape) :]).table
    centres = sorted(zip(table["centre_y"], table["centre_x"], strict=True), key=lambda c: c[1])
    np.testing.assert_allclose(centres, 0.1 * places[:, 1:], atol=0.08)


@pytest.mark.parametrize(("shape", "sigmas"), [((40, 3), (2, 5)), ((5, 30, 31), (0.1, 1, 2.5))])
def test_the_blur_is_scipys(shape, sigmas):
    field = np.random.default_rng(0).random(shape, np.float32)
    exact = ndimage.gaussian_filter(field, sigmas, truncate=2.5)
    np.testing.assert_allclose(gaussian(field, sigmas, 2.5), exact, atol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 4.5])
def test_the_sharp_rim_of_an_even_nucleus_has_no_foci(size):
    light = ndimage.gaussian_filter(1000.0 * discs([(25, 30), (62, 85)], 18), 1)
    assert not found(recorded(20 + light), ddm.Objects(size))[0].labels.any()
