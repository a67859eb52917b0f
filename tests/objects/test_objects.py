import csv
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import measure

import napari_ddm as ddm
from benchmarks.segmentation import lit, scores
from benchmarks.specimens import touching_nuclei
from napari_ddm.objects import block_labels
from tests.helpers import told
from tests.solver.stores.test_checkpoints import interrupt

IMAGE, TRUTH = touching_nuclei((220, 260))
SHAPES = {"plane": ((220, 260), (0.3, 0.3)), "stack": ((14, 90, 100), (0.9, 0.3, 0.3))}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(block_labels, "_EDGES", {2: 64, 3: 32})
    monkeypatch.setattr(block_labels, "_LEAST_HALOS", 2)


def specimen(kind):
    shape, spacing = SHAPES[kind]
    return touching_nuclei(shape, spacing, 20 * spacing[-1])[0], spacing


def discs(centres, radius, shape=(90, 120)):
    y, x = np.indices(shape)
    return np.any([np.hypot(y - a, x - b) < radius for a, b in centres], axis=0)


def noisy(clean, noise=5):
    return np.random.default_rng(0).normal(clean, noise)


def assert_same(result, expected):
    np.testing.assert_array_equal(result.labels, expected.labels)
    assert list(result.table) == list(expected.table)
    for name, column in expected.table.items():
        np.testing.assert_array_equal(result.table[name], column)


def test_touching_nuclei_are_found_with_nothing_given():
    result = ddm.solve(IMAGE, ddm.Objects())
    dice, matched = scores(result.labels, TRUTH)
    assert (dice > 0.93, matched > 0.85) == (True, True)
    assert result.model.size == pytest.approx(20, rel=0.15)
    assert_same(ddm.solve(IMAGE, result.model), result)


@pytest.mark.parametrize("light", ["shaded", "hazy"])
def test_shading_and_haze_do_no_harm(light):
    plain, uneven = (ddm.solve(f, ddm.Objects()).labels for f in (IMAGE, lit(IMAGE)[light]))
    assert scores(uneven, TRUTH)[0] > scores(plain, TRUTH)[0] - 0.02


def test_dim_objects_beside_bright_ones_keep_their_size():
    bright, dim = discs([(25, 25), (25, 90)], 10), discs([(65, 30), (65, 85)], 10)
    table = ddm.solve(noisy(100 + 600 * bright + 150 * dim), ddm.Objects()).table
    np.testing.assert_allclose(table["area"], [np.pi * 100] * 4, rtol=0.08)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_the_count_in_3d_with_a_z_step_of_three_pixels(seed):
    stack, truth = touching_nuclei((30, 160, 160), (3, 1, 1), 22, seed=seed)
    found = ddm.solve(stack, ddm.Objects(), spacing=(3, 1, 1)).labels.max()
    assert found == pytest.approx(len(np.unique(truth)) - 1, rel=0.05)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", SHAPES)
def test_the_table_is_regionprops_of_the_labels(kind):
    image, spacing = specimen(kind)
    result = ddm.solve(image, ddm.Objects(), spacing=spacing)
    table, labels = result.table, result.labels
    regions = measure.regionprops(labels, image, spacing=spacing)
    centres = [table[f"centre_{axis}"] for axis in "zyx"[-image.ndim :]]
    assert table["label"].tolist() == [each.label for each in regions]
    np.testing.assert_allclose(np.transpose(centres), [each.centroid for each in regions])
    measured = table["area" if kind == "plane" else "volume"]
    np.testing.assert_allclose(measured, [each.area for each in regions])
    np.testing.assert_allclose(table["mean_intensity"], [each.intensity_mean for each in regions])
    totals = ndimage.sum_labels(image, labels, table["label"])
    np.testing.assert_allclose(table["total_intensity"], totals)
    rim = np.pad(np.zeros(np.subtract(image.shape, 2), bool), 1, constant_values=True)
    assert table["touches_border"].tolist() == np.isin(table["label"], labels[rim]).tolist()
    assert set(table["unit"]) == {"µm"}
    # In the order of their first pixels, and each in one piece.
    assert (np.diff(np.unique(labels, return_index=True)[1][1:]) > 0).all()
    assert measure.label(labels, connectivity=1).max() == labels.max()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("place", ["tiles", "one worker", "file", "disk"])
@pytest.mark.slow
def test_labels_and_table_do_not_depend_on_the_tiling(kind, place, tmp_path):
    image, spacing = specimen(kind)
    options = {
        "tiles": {"tile": 37},
        "one worker": {"tile": 64, "workers": 1},
        "file": {"out": tmp_path / "out.tif"},
        "disk": {"out": tmp_path / "out.ome.zarr", "memory": "1MB" if kind == "plane" else "4MB"},
    }[place]
    whole = ddm.solve(image, ddm.Objects(), spacing=spacing, tile=10**4)
    assert_same(ddm.solve(image, ddm.Objects(), spacing=spacing, **options), whole)


@pytest.mark.usefixtures("small_blocks")
def test_an_object_that_winds_through_many_blocks_is_one():
    clean = np.zeros((200, 200), bool)
    clean[20:180, 20:34] = clean[20:180, 160:174] = clean[166:180, 20:174] = True
    clean |= discs([(60, 100)], 8, clean.shape)
    labels = ddm.solve(noisy(100 * clean), ddm.Objects(16, split=False)).labels
    assert scores(labels, ndimage.label(clean)[0]) == pytest.approx((1, 1), abs=0.02)


def test_splitting_specks_and_holes():
    pair, speck = discs([(45, 35), (45, 56)], 12), discs([(15, 100)], 2.5)
    image = noisy(100 * (pair & ~discs([(45, 33)], 2) | speck))
    split, whole = (ddm.solve(image, ddm.Objects(24, split=each)).labels for each in (True, False))
    assert (split[45, 33], split[45, 56], split.max()) == (1, 2, 2)
    np.testing.assert_array_equal(whole, split > 0)


def test_dark_objects_are_bright_ones_upside_down():
    image = noisy(500 - 200 * discs([(25, 25), (60, 90), (60, 40)], 11))
    table = ddm.solve(image, ddm.Objects(dark=True)).table
    assert table["centre_x"].round().tolist() == [25, 40, 90]
    np.testing.assert_allclose(table["mean_intensity"], 300, atol=5)


def test_each_channel_is_counted_and_measured_in_all_and_names_stay_text(tmp_path):
    first, second = discs([(25, 25), (60, 90)], 11), discs([(25, 25)], 6)
    movie = noisy(np.array([[200 * first, 90 * second]] * 2) + 50).astype(np.uint16)
    names = {"axes": "TCYX", "Channel": {"Name": ["DAPI", '=cmd|"x",1']}}
    tifffile.imwrite(tmp_path / "in.ome.tif", movie, metadata=names)
    image = ddm.open_image(tmp_path / "in.ome.tif")
    table = ddm.solve(image, ddm.Objects(), out=tmp_path / "out.tif").table
    assert table["frame"].tolist() == [0, 0, 0, 1, 1, 1]
    assert table["channel"].tolist() == [0, 0, 1, 0, 0, 1]
    assert table["mean_intensity_DAPI"] == pytest.approx([250] * 6, abs=5)
    assert table["mean_intensity_cmd_x_1"][:3] == pytest.approx([75, 50, 140], abs=5)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == list(table)
    assert [float(row["area"]) for row in rows] == table["area"].tolist()
    assert tifffile.imread(tmp_path / "out.tif").max() == 6


def test_a_saved_result_has_its_table_and_no_table_is_overwritten(tmp_path):
    result = ddm.solve(IMAGE, ddm.Objects())
    ddm.save(tmp_path / "saved.tif", result)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "saved.tif"), result.labels)
    assert len((tmp_path / "saved.csv").read_bytes().splitlines()) == result.labels.max() + 1
    (tmp_path / "mine.csv").write_text("precious")
    with pytest.raises(ValueError, match=r"mine\.csv. exists already"):
        ddm.solve(IMAGE, ddm.Objects(), out=tmp_path / "mine.tif")
    assert (tmp_path / "mine.csv").read_text() == "precious"


def test_more_objects_than_a_byte_holds_keep_their_numbers(tmp_path):
    image = noisy(100 * np.tile(discs([(8, 8)], 4.5, (16, 16)), (18, 18))).clip(0).astype(np.uint8)
    ddm.solve(image, ddm.Objects(), out=tmp_path / "out.tif")
    assert len(np.unique(tifffile.imread(tmp_path / "out.tif"))) == 18**2 + 1


def test_a_run_resumes(tmp_path):
    options = {"tol": 0, "max_iter": 96}
    stopped = interrupt(IMAGE, ddm.Objects(), out=tmp_path / "a.zarr", **options)
    resumed = ddm.solve(IMAGE, ddm.Objects(), out=tmp_path / "a.zarr", **options)
    assert resumed.history[:2] == stopped.history
    assert_same(resumed, ddm.solve(IMAGE, ddm.Objects(), **options))


RANDOM = np.random.default_rng(0)
NOISE = {
    "white": RANDOM.normal(100, 5, (200, 200)),
    "few photons": RANDOM.poisson(0.1, (200, 200)),
    "correlated": ndimage.gaussian_filter(RANDOM.normal(100, 5, (200, 200)), 1),
    "stack": RANDOM.normal(100, 5, (12, 60, 60)),
    "flat": np.full((40, 40), 7.0),
}


@pytest.mark.parametrize("model", [ddm.Objects(), ddm.Objects(12), ddm.ChanVese()], ids=repr)
@pytest.mark.parametrize("kind", NOISE)
def test_noise_alone_is_background(model, kind):
    assert not told(NOISE[kind], model)[0].labels.any()


def test_noise_on_a_slope_is_background_and_the_run_says_that_nothing_stands_out():
    image = np.random.default_rng(0).poisson(np.linspace(50, 400, 400) * np.ones((400, 1)))
    with pytest.warns(UserWarning, match="Little stands out from the noise"):
        result = ddm.solve(image, ddm.Objects())
    assert (result.labels.any(), len(result.table["area"])) == (False, 0)


@pytest.mark.parametrize("model", [ddm.Objects(), ddm.ChanVese()], ids=repr)
@pytest.mark.parametrize("fault", ["hot pixel", "zero margin", "empty frame"])
def test_what_is_no_specimen_does_not_decide_the_classes(model, fault):
    truth = discs([(25, 45), (60, 90), (60, 50)], 11)
    image = noisy(1000 + 100 * truth, 10)
    if fault == "hot pixel":
        image[5, 70] = 65535
    if fault == "zero margin":
        image[:, :25] = 0
    second = noisy(np.full(truth.shape, 1000), 10) if fault == "empty frame" else image
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        labels = ddm.solve(np.array([image, second]), model, axes="TYX").labels > 0
    assert np.mean(labels[0] != truth) < 0.005
    assert labels[1].any() == (fault != "empty frame")


@pytest.mark.parametrize(
    ("size", "options", "words"),
    [
        (0, {}, "above 0"),
        (10, {"spacing": (0.01, 0.01)}, "in µm, where a pixel is 0.01"),
        (0.5, {}, "in pixels"),
        ((10, 20), {}, "size"),
    ],
)
def test_a_size_that_cannot_be_is_named(size, options, words):
    with pytest.raises(ValueError, match=words):
        ddm.solve(IMAGE, ddm.Objects(size), **options)


def test_pixels_that_are_not_numbers_are_named():
    with pytest.raises(ValueError, match="NaN"):
        ddm.solve(np.where(TRUTH == 1, np.nan, IMAGE), ddm.Objects())


def test_only_objects_have_a_table():
    assert not hasattr(ddm.solve(IMAGE, ddm.ChanVese()), "table")
