"""A saved copy lies on its original in Fiji, and also when both are opened here.

NAPARI_DDM_BIOFORMATS names a bioformats_package.jar for the comparison on real files.
"""

import json
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from tests.io import instruments
from tests.io.opening import check, opened, pixels
from tests.io.test_real_formats import FOLDER

IMAGEJ = Path("/usr/share/java/ij.jar")
BIOFORMATS = Path(os.environ.get("NAPARI_DDM_BIOFORMATS", "absent"))
ENDINGS = ["a.tif", "a.ome.tif", "a.ome.zarr"]
VOXEL = 0.4, 0.1, 0.1


@pytest.mark.parametrize("name", ENDINGS)
@pytest.mark.parametrize("source", ["in.dv", "in.mrc"])
def test_bottom_rows_are_turned_in_the_file_and_back_on_opening(tmp_path, source, name):
    stack = pixels(1, 3, 1101, 40)  # of several chunks and levels
    image = ddm.open_image(instruments.WRITERS["a" + source[2:]](tmp_path / source, stack))
    result = ddm.solve(image, ddm.ROF(9), out=tmp_path / name, tile=300, max_iter=4)
    expected = ddm.solve(stack[0], ddm.ROF(9), spacing=VOXEL, tile=300, max_iter=4).image
    np.testing.assert_array_equal(result.image, expected)
    ddm.save(tmp_path / "again.tif", check(tmp_path / name, expected, "ZYX", VOXEL))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "again.tif"), expected[:, ::-1])


def test_outlines_are_turned_too_and_foreign_labels_get_a_warning(tmp_path, capsys):
    plane = np.zeros((1, 1, 20, 30), "u2")
    plane[..., 2:5, 10:14] = 1
    source = instruments.write_dv(tmp_path / "in.dv", plane)
    tifffile.imwrite(labels := tmp_path / "labels.tif", plane[0, 0])
    main(["measure", str(labels), str(source), "--rois"])
    assert "if that file was drawn there, flip it" in "".join(capsys.readouterr())
    [roi] = roifile.roiread(next(tmp_path.glob("*.zip")))
    assert (roi.coordinates()[:, 1].min(), roi.coordinates()[:, 1].max()) == (15, 18)


@pytest.mark.parametrize("name", ENDINGS)
@pytest.mark.parametrize(
    ("ids", "axes", "spacing"), [((3, 1), "ZX", (0.4, 0.1)), ((2, 3, 1), "YZX", (0.1, 0.4, 0.1))]
)
def test_an_xz_scan_stays_a_picture(tmp_path, name, ids, axes, spacing):
    scan = pixels(*(5, 24, 300)[-len(ids) :])
    image = ddm.open_image(instruments.write_lif(tmp_path / "a.lif", {"xz": (ids, scan)}))
    with warnings.catch_warnings(record=True, action="always") as said:
        ddm.save(tmp_path / name, image)
    assert bool(said) == name.endswith("zarr")
    check(tmp_path / name, scan, axes, spacing)
    if name.endswith("tif"):
        np.testing.assert_array_equal(tifffile.imread(tmp_path / name), scan)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_display_range_of_int16_is_in_imagejs_own_numbers(tmp_path, channels):
    ddm.save(tmp_path / "a.tif", image := pixels(channels, 1, 20, 30, dtype="i2") - 100)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        tags = tiff.imagej_metadata
    ends = [2**15 + int(end) for each in image for end in (each.min(), each.max())]
    assert [tags["min"], tags["max"], *tags.get("Ranges", ends)[2:]] == ends


def seen_by_java(folder, *requests):
    """For each (reader, series, path): the pixels as TZCYX, the steps, and any display range."""
    command = ["java", "-Djava.awt.headless=true", "-cp", f"{BIOFORMATS}{os.pathsep}{IMAGEJ}"]
    words = [":".join(map(str, each)) for each in requests]
    subprocess.run(
        [*command, Path(__file__).with_name("Describe.java"), *words], cwd=folder, check=True
    )
    for number in range(len(requests)):
        facts = json.loads((folder / f"{number}.json").read_text())
        yield np.fromfile(folder / f"{number}.raw", ">f4").reshape(facts[:5]), facts[5:8], facts[8:]


@pytest.mark.exhaustive
@pytest.mark.skipif(
    not (FOLDER.is_dir() and BIOFORMATS.is_file() and IMAGEJ.exists() and shutil.which("javac")),
    reason="needs the public images, Bio-Formats and Debian's imagej",
)
@pytest.mark.parametrize(
    ("name", "series"),
    [
        *(("leica_xz.lif", series) for series in range(3)),
        *(("zeiss_two_images.czi", series) for series in range(2)),
        ("EMD-3197.map", 0),
        ("aperio.svs", 0),
        ("imagexpress_planes/z1.tif", 0),
        ("ndtiff_mda/12_bit_pycromanager_mda_NDTiffStack.tif", 0),
        ("ndtiff_positions/labeled_positions_NDTiffStack.tif", 0),
        ("nikon_timelapse.nd2", 0),
        ("nikon_zstack.nd2", 0),
        ("olympus.oib", 0),
        ("ome_companion/multifile.companion.ome", 0),
        ("ome_master/multifile-Z1.ome.tiff", 0),
        ("toxo.dv", 0),
        ("zeiss.lsm", 0),
    ],
)
def test_a_copy_of_a_real_file_is_the_original_in_fiji(tmp_path, name, series):
    image, _ = opened(FOLDER / name, series)
    for ending in ENDINGS[:2]:
        ddm.save(tmp_path / ending, image)
    copies = ("imagej", 0, "a.tif"), ("bioformats", 0, "a.tif"), ("bioformats", 0, "a.ome.tif")
    (truth, steps, _), *seen = seen_by_java(
        tmp_path, ("bioformats", series, FOLDER / name), *copies
    )
    if "ndtiff" in name:  # Bio-Formats takes all its pages for one movie, in the order of writing
        images = truth.reshape(-1, *seen[0][0].shape)
        truth = min(images, key=lambda each: np.abs(each - seen[0][0]).max())
    for copy, own, shown in seen:
        np.testing.assert_array_equal(copy, truth, strict=True)
        first = int(truth.shape[1] == 1)  # one plane has no z step to speak of
        np.testing.assert_allclose(
            np.array(own[first:], float), np.array(steps[first:], float), 1e-4
        )
        if shown:
            inside = (shown[0] <= truth[:, :, 0]) & (truth[:, :, 0] <= shown[1])
            assert inside.mean() > 0.99
            assert shown[1] - shown[0] <= max(255, 1.01 * np.ptp(truth[:, :, 0]))
