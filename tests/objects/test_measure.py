import csv
import zipfile

import numpy as np
import pytest
import roifile
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import draw, measure, segmentation

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.writers.rois import write_rois
from napari_ddm.io.writers.table import read_table, write_table
from napari_ddm.objects import measuring
from napari_ddm.objects.measure_request import make_measurement, run_measurement
from tests.helpers import Lazy

SHAPES = {"plane": ((120, 150), (0.4, 0.3)), "stack": ((14, 70, 80), (0.9, 0.3, 0.35))}
REGIONPROPS = {
    "mean_intensity": "intensity_mean",
    "min_intensity": "intensity_min",
    "max_intensity": "intensity_max",
    "std_intensity": "intensity_std",
    "major_axis": "axis_major_length",
    "minor_axis": "axis_minor_length",
}


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(
            measuring.Measurement, "_block_edges", lambda m, _: (13, 17, 11)[: len(m.space.shape)]
        )


def specimen(kind):
    shape, spacing = SHAPES[kind]
    return *touching_nuclei(shape, spacing, 6), spacing


def assert_is_regionprops(table, labels, image, spacing):
    regions = measure.regionprops(labels, image, spacing=spacing)
    assert table["label"].tolist() == [each.label for each in regions]
    centres = [table[f"centre_{axis}"] for axis in "zyx"[-labels.ndim :]]
    np.testing.assert_allclose(np.transpose(centres), [each.centroid for each in regions])
    sizes = {"area": "area", "solidity": "solidity"} if labels.ndim == 2 else {"volume": "area"}
    for ours, theirs in (REGIONPROPS | sizes).items():
        expected = [each[theirs] for each in regions]
        np.testing.assert_allclose(table[ours], expected, atol=1e-5, err_msg=ours)


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("kind", SHAPES)
def test_columns_agree_with_regionprops(kind):
    image, labels, spacing = specimen(kind)
    table = ddm.measure(7 * labels, image, spacing=spacing)
    assert_is_regionprops(table, 7 * labels, image, spacing)
    inner = np.unique(segmentation.clear_border(labels))[1:]
    assert table["label"][~table["touches_border"]].tolist() == (7 * inner).tolist()


@given(st.integers(0, 999), st.floats(0.01, 0.6))
def test_scattered_labels_agree_with_regionprops(seed, share):
    random = np.random.default_rng(seed)
    labels = random.integers(1, 9, (150, 140)) * (random.random((150, 140)) < share**4)
    labels[3, 4], image = 9, random.normal(size=labels.shape)
    assert_is_regionprops(measurement_table(labels, image, memory=1), labels, image, (1, 1))


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("kind", SHAPES)
def test_a_ring_is_what_expanding_the_labels_adds(kind):
    image, labels, spacing = specimen(kind)
    table = ddm.measure(labels, image, spacing=spacing, ring=1.01)
    rings = segmentation.expand_labels(labels, 1.01, spacing) * (labels == 0)
    expected = ndimage.mean(image, rings, table["label"])
    np.testing.assert_allclose(table["ring_mean_intensity"], expected)
    pixels = table["ring_area" if kind == "plane" else "ring_volume"] / np.prod(spacing)
    np.testing.assert_allclose(pixels, np.bincount(rings.ravel())[table["label"]])


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("level", [0.3, 200])
def test_the_background_is_local_and_ignores_unlabelled_objects(level):
    y, x = np.indices((200, 280))
    labels = (np.hypot(y % 40 - 20, x % 40 - 20) < 9) * (1 + y // 40 * 7 + x // 40)
    ground = level * (1 + x / 280)
    image = np.random.default_rng(0).poisson(ground + 500 * (labels > 0))
    table = ddm.measure(labels * (labels % 2), image, background=True)
    errors = table["background"] / ndimage.mean(ground, labels, table["label"]) - 1
    assert abs(errors.mean()) < 0.002 + 0.02 / np.sqrt(level)  # three standard errors
    np.testing.assert_allclose(table["mean_less_background"], 500, rtol=0.02)
    np.testing.assert_allclose(table["total_less_background"] / table["area"], 500, rtol=0.02)


def test_the_background_of_a_huge_object_is_read_on_a_lattice():
    labels = np.pad(np.ones((700, 700), np.uint16), 400)
    image = Lazy(10 + 5 * labels)
    table = measurement_table(labels, image, background=True, memory="4MB")
    assert (table["background"].tolist(), max(image.reads) < 10**5) == ([10], True)


def test_objects_without_free_pixels_have_no_background_and_the_table_says_so(tmp_path):
    labels = 1 + np.indices((20, 20))[1] // 10
    with pytest.warns(UserWarning, match="2 of 2 objects have no free pixels"):
        table = ddm.measure(labels, labels, background=True, ring=2)
    write_table(tmp_path / "a.csv", table)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["background"], rows[0]["ring_mean_intensity"]) == ("", "")
    np.testing.assert_equal(read_table(tmp_path / "a.csv"), table)


@pytest.mark.usefixtures("blocks")
def test_parents_and_counts():
    nuclei, foci = np.zeros((2, 40, 60), int)
    nuclei[2:20, 2:20], nuclei[2:20, 20:40], nuclei[25:, 5:20] = 4, 5, 6
    foci[5, 5], foci[12:15, 17:21], foci[8, 19:23], foci[18:25, 30] = 1, 2, 3, 9
    table = ddm.measure(foci, within=nuclei)
    assert (table["parent"].tolist(), table["count_in_parent"].tolist()) == (
        [4, 4, 5, 0],
        [2, 2, 1, 0],
    )
    assert measurement_table(nuclei, children={"my foci": foci})["count_my_foci"].tolist() == [
        2,
        1,
        0,
    ]


def test_frames_channels_and_names_from_files(tmp_path):
    labels = np.zeros((2, 20, 30), np.uint16)
    labels[0, 2:6, 3:9], labels[1, 5:9, 3:5] = 3, 3
    movie = np.stack([10 + labels, 20 + 2 * labels], axis=1)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(tmp_path / "=cells.ome.tif", movie, metadata={"axes": "TCYX", **sizes})
    tifffile.imwrite(tmp_path / "cp_masks.tif", labels)
    table = ddm.measure(*(ddm.open_image(tmp_path / n) for n in ("cp_masks.tif", "=cells.ome.tif")))
    assert (table["frame"].tolist(), table["area"].tolist()) == ([0, 1], [6, 2])
    assert (table["mean_intensity_GFP"][1], table["source_GFP"][1]) == (26, "=cells · GFP")
    write_table(tmp_path / "a.csv", table)
    assert ",'=cells · GFP" in (tmp_path / "a.csv").read_text("utf-8")
    np.testing.assert_equal(read_table(tmp_path / "a.csv"), table)
    for image, axes in ((movie, "TCYX"), (np.moveaxis(movie, 1, -1), "TYX")):
        assert ddm.measure(labels, image, axes=axes)["mean_intensity_1"].tolist() == [26, 26]


def test_a_second_table_reads_only_the_image_around_what_was_painted(monkeypatch):
    monkeypatch.setattr(measuring, "_BLOCK_PIXELS", 128**2)
    image, labels = touching_nuclei((512, 512), diameter=12)
    lazy, monitor, options = Lazy(image), RunMonitor(), {"background": True, "ring": 2}
    run_measurement(measurement := make_measurement(labels, lazy, monitor, **options), monitor)
    at_first, labels[20:30, 20:40] = sum(lazy.reads), 9999
    again = run_measurement(measurement, monitor)
    assert sum(lazy.reads) < 1.25 * at_first
    np.testing.assert_equal(again, ddm.measure(labels, image, **options))


def test_empty_labels_give_empty_columns():
    empty = np.zeros((9, 9), int)
    table = ddm.measure(empty, empty, background=True, ring=1, within=empty)
    assert {len(each) for each in table.values()} == {0}


ONES = np.ones((6, 8), int)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"labels": ONES / 2}, "whole numbers"),
        ({"labels": -ONES}, "whole numbers"),
        ({"image": ONES.T}, "shape of image"),
        ({"image": np.ones((6, 6, 8))}, "give axes"),
        ({"within": ONES[1:]}, "shape of within"),
        ({"background": True}, "needs an image"),
        ({"ring": 0.1, "spacing": (0.5, 0.5)}, "a pixel is 0.5"),
        ({"spacing": (1, 1, 1)}, "spacing has 3"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        ddm.measure(**{"labels": ONES} | arguments)


def test_a_mask_and_saturation_are_pointed_out():
    with pytest.warns(UserWarning, match="mask"):
        ddm.measure(np.eye(9, dtype=bool))
    with pytest.warns(UserWarning, match="1 of 1 objects have saturated"):
        ddm.measure(ONES, np.full(ONES.shape, 255, np.uint8))


def test_rois_enclose_exactly_their_objects(tmp_path):
    labels = np.zeros((2, 30, 40), np.uint16)
    labels[0][draw.disk((10, 30), 6)], labels[1, :9, :9], labels[1, 3:5, 3:6] = 12, 4, 0
    write_rois(tmp_path / "a.zip", labels, "TYX")
    assert zipfile.ZipFile(tmp_path / "a.zip").namelist() == ["12-t1.roi", "4-t2.roi"]
    for roi, plane in zip(roifile.roiread(tmp_path / "a.zip"), labels, strict=True):
        paths = roi.coordinates(multi=True)
        inside = sum(draw.polygon2mask(plane.shape, each[:, ::-1] - 0.5) for each in paths) % 2
        np.testing.assert_array_equal(inside, plane > 0)


def test_a_12_bit_cameras_top_and_a_label_in_two_places_are_pointed_out():
    labels = np.zeros((20, 80), int)
    labels[5:15, :10], labels[5:15, 20:30] = 1, 2
    with pytest.warns(UserWarning, match=r"2 of 2 objects have saturated pixels \(4095\)"):
        ddm.measure(labels, np.uint16(4095 * (labels > 0)))
    labels[5:15, 70:] = 1
    with pytest.warns(UserWarning, match="1 of 2 labels are in separate pieces, or branched: 1"):
        ddm.measure(labels)
