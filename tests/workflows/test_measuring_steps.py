"""Several segmentations in a recipe, measuring, and selections from an image."""

from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.writers.table import read_table
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import read_recipe, recipe_text
from tests.workflows.experiment import CHANNELS, contents, discs, rows_of, run

pytestmark = [
    pytest.mark.usefixtures("counting"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

FOCI = """
[rof]
weight = 9
[objects]
channel = DAPI
size = 7
rois = yes
[objects]
raw = yes
channel = GFP
size = 2
[measure]
within = 1
background = yes
ring = 1
"""


def save(path, pixels, axes, channels=()):
    metadata = Metadata.of(axes, {"Z": 2, "Y": 0.5, "X": 0.5}, channels)
    ddm.save(path, OpenedImage(Path("none"), [pixels], metadata))
    return pixels


def write_cells(path="in/a.tif"):
    """Three nuclei with two foci, one and none; and a focus outside them."""
    y, x = np.indices((48, 72))
    spots = sum(np.hypot(y - a, x - b) < 2.1 for a, b in [(12, 8), (12, 16), (12, 36), (36, 36)])
    foci = np.random.default_rng(1).poisson(40 + 400 * spots).astype(np.uint16)
    return save(path, np.array([discs(3), foci]), "CYX", CHANNELS)


def opened(path):
    return np.squeeze(np.asarray(ddm.open_image(path).data))


@pytest.mark.parametrize("backend", ["threads", pytest.param("ray", marks=pytest.mark.cluster)])
def test_foci_for_each_nucleus(backend):
    raw = write_cells()
    write_cells("in/b.tif")
    Path("r.txt").write_text(FOCI)
    assert run("--backend", backend) == 0
    nuclei, foci = (read_table(Path(f"out/a-labels{mark}.csv")) for mark in ("", "-2"))
    assert (nuclei["count_GFP"].tolist(), foci["parent"].tolist()) == ([2, 1, 0], [1, 1, 2, 0])
    for table, name, column in (
        (nuclei, "", "mean_intensity_raw_GFP"),
        (foci, "-2", "mean_intensity_GFP"),
    ):
        labels = opened(f"out/a-labels{name}.tif")
        np.testing.assert_allclose(
            table[column], [raw[1][labels == n].mean() for n in table["label"]]
        )
    assert {"mean_less_background_GFP", "ring_mean_intensity_GFP"} < foci.keys()
    assert set(foci["channel"]) == {1}
    assert [(r["objects"], r["objects_2"]) for r in rows_of("out/summary.csv")] == [("3", "4")] * 2
    assert [len(rows_of(f"out/all-objects{mark}.csv")) for mark in ("", "-2")] == [6, 8]
    assert len(roifile.roiread("out/a-labels-rois.zip")) == 3
    text = Path("out/methods.txt").read_text("utf-8")
    assert "ring 1 µm wide" in text
    assert "counted within the objects in channel DAPI" in text
    before = contents()
    Path("out/a-labels.csv").unlink()
    assert run() == 0
    assert contents() | {"summary.csv": b""} == before | {"summary.csv": b""}


def test_the_recipe_of_a_measurement_repeats_it():
    write_cells()
    Path("r.txt").write_text(FOCI.replace("rois = yes", ""))
    assert run() == 0
    image, nuclei, foci = (
        ddm.open_image(f"out/a{mark}.tif")._notes["chain"] for mark in ("", "-labels", "-labels-2")
    )
    recipe = Recipe.of_measurement(foci, (), nuclei, background=True, ring=1)
    assert recipe.steps[:-1] == read_recipe("r.txt").steps
    assert recipe.steps[-1].values == {"labels": 1, "background": True, "ring": 1}
    assert "size = 7 µm" in recipe_text(recipe)
    Path("r.txt").write_text(recipe_text(Recipe.of_measurement(nuclei, image)))
    assert run(output="last") == 0
    labels, smooth = opened("last/a-labels.tif"), opened("last/a.tif")
    table = read_table(Path("last/a-labels.csv"))
    np.testing.assert_allclose(table["mean_intensity_DAPI"][0], smooth[0][labels == 1].mean(), 1e-6)
    with pytest.raises(ValueError, match="only labels that Find objects has made"):
        Recipe.of_measurement([])


def test_the_command_measures_another_programs_labels(capsys):
    raw = write_cells("a.tif")
    nuclei, foci = np.zeros((2, 48, 72), np.uint16)
    nuclei[5:20, 5:20], nuclei[5:20, 30:44], foci[11:14, 7:10] = 7, 90, 3
    tifffile.imwrite("nuclei.tif", nuclei)
    np.save("foci.npy", foci)
    words = ["measure", "foci.npy", "a.tif", "--within", "nuclei.tif", "--background", "--rois"]
    assert main(words) == 0
    [row] = rows_of("foci-measured.csv")
    assert (row["label"], row["parent"], row["area"]) == ("3", "7", "2.25")
    assert float(row["mean_intensity_GFP"]) == pytest.approx(raw[1][foci > 0].mean())
    assert [row["count_foci"] for row in rows_of("foci-measured-parents.csv")] == ["1", "0"]
    assert [roi.name for roi in roifile.roiread("foci-measured-rois.zip")] == ["3"]
    assert (main(words), main([*words, "--overwrite"])) == (2, 0)
    assert "exists already" in capsys.readouterr().err
    assert main(["measure", "nuclei.tif", "--out", "sizes.csv"]) == 0
    assert [row["area"] for row in rows_of("sizes.csv")] == ["225.0", "210.0"]


@pytest.mark.parametrize("how", ["max", "mean", "sum"])
def test_any_channels_and_a_projection(how):
    stack = np.random.default_rng(0).integers(0, 60000, (3, 5, 20, 24), np.uint16)
    save("a.ome.zarr", stack, "CZYX", [*CHANNELS, type(CHANNELS[0])("Cy5")])
    flags = ["--channels", "cy5, 1", "--projection", how, "--weight=0", "--tile=9", "--quiet"]
    assert main(["rof", "a.ome.zarr", "b.tif", *flags]) == 0
    result = ddm.open_image("b.tif")
    np.testing.assert_allclose(result.data, getattr(stack[[2, 0]], how)(1), 1e-5)
    assert ([each.name for each in result.channels], result.spacing) == (
        ["Cy5", "DAPI"],
        (0.5, 0.5),
    )
    assert "projected along z" in methods_text(result._notes)


def test_objects_in_a_projection_of_a_coarser_level_keep_their_size(capsys):
    plane = np.kron(discs(6, shape=(48, 132)), np.ones((2, 2), np.uint16))
    save("in/a.ome.zarr", np.array([plane // 2, plane]), "ZYX")
    steps = "[hot-pixels]\n[objects]\nprojection = max\nsize = 14\n[measure]\n"
    for level in 0, 1:
        Path("r.txt").write_text(f"level = {level}\n{steps}")
        assert run(output=f"out{level}") == 0
    fine, coarse = (read_table(Path(f"out{level}/a-labels.csv")) for level in (0, 1))
    assert ddm.open_image("out1/a-labels.tif").spacing == (1, 1)
    for name in "area", "mean_intensity":
        np.testing.assert_allclose(coarse[name], fine[name], 0.08)
    assert "level 1 of the file's pyramid" in Path("out1/methods.txt").read_text("utf-8")
    Path("r.txt").write_text(f"level = 2\n{steps}")
    assert run() == 2
    assert "the file has levels 0 to 1" in capsys.readouterr().err


def test_one_factor_scales_a_whole_folder_also_on_a_second_try():
    images = {
        name: save(f"in/{name}.tif", discs(3) * np.float32(k), "YX")
        for name, k in [("b", 900), ("a", 90)]
    }
    Path("r.txt").write_text("[rof]\nweight = 0\nscale = auto\n")
    command = ["rof", "cli", "--weight=0", "--scale=auto", "--format=tif", "--skip-existing"]
    for inputs in ["in/b.tif"], ["in/a.tif", "in/b.tif"]:
        assert (run(inputs=inputs), main([command[0], *inputs, *command[1:]])) == (0, 0)
    for path in [*Path("out").glob("*.tif"), *Path("cli").glob("*.tif")]:
        image = ddm.open_image(path)
        assert (image._notes["scale"], image.data.dtype) == (0.1, np.uint16)
        np.testing.assert_allclose(image.data, images[path.stem] * 0.1, atol=0.51)
    assert "multiplied by 0.1" in Path("out/methods.txt").read_text("utf-8")
    assert main(["rof", "in/a.tif", "x.tif", "--scale=2", "--dtype=float32"]) == 2


def test_the_methods_name_a_crop():
    write_cells("a.tif")
    assert main(["rof", "a.tif", "b.tif", "--region=:,4:40,:", "--strength=2", "--quiet"]) == 0
    text = methods_text(ddm.open_image("b.tif")._notes)
    assert "cropped to y 4 to 39" in text
    assert "2 times the automatic one" in text


def test_the_methods_tell_spots_and_colour():
    notes = ddm.solve(discs(3), ddm.Objects(14))._notes
    assert "Laplacian" not in methods_text(notes)
    notes["chain"][0] |= {"spots": [True], "grey": "haematoxylin"}
    text = methods_text(notes)
    assert text.startswith("Images were reduced to their haematoxylin stain and searched for spots")
    assert "Chan-Vese" not in text


def test_micrometres_are_never_taken_for_pixels_in_silence(capsys):
    save("in/a.tif", discs(3), "YX")
    tifffile.imwrite("in/b.tif", discs(3))
    Path("r.txt").write_text("[objects]\nlargest = 20 µm\n", "utf-8")
    assert (run(), [row["objects"] for row in rows_of("out/summary.csv")]) == (2, ["3", ""])
    assert "gives largest in µm, but the file states no voxel size" in capsys.readouterr().err
    Path("r.txt").write_text("[objects]\nlargest = 20\n")
    save("in/c.tif", discs(0), "YX")
    assert run(output="bare") == 0
    rows = rows_of("bare/summary.csv")
    assert "counts in pixels, but that of a.tif in µm" in rows[1]["warnings"]
    sizes = "size {} µm or {} pixels".format(*(row["step1_size"] for row in rows))
    assert sizes in Path("bare/methods.txt").read_text("utf-8")
