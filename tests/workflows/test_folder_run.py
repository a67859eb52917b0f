import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli import main
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.writers.table import read_table
from napari_ddm.workflows.batch import Batch
from napari_ddm.workflows.folder_run import FolderRun
from napari_ddm.workflows.inputs import Input
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Placement, Step
from tests.workflows.experiment import CHANNELS, RECIPE, check_results, write_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("r.txt").write_text(RECIPE)
    names = {"a2.tif": 0.08, "a10.tif": 0.06, "=1+1.tif": 0.08}
    return [write_file(tmp_path / "in" / name, n, names[name]) for n, name in enumerate(names)]


def chain_of(path):
    return ddm.open_image(path)._notes["chain"]


@pytest.mark.parametrize("backend", ["threads", pytest.param("ray", marks=pytest.mark.cluster)])
@pytest.mark.slow
def test_each_file_gets_what_the_steps_give_by_hand_and_one_table(files, backend, capsys):
    Path("in/broken.tif").write_bytes(files[0].read_bytes()[:3000])
    assert main(["run", "r.txt", "in", "out", "--backend", backend]) == 2
    assert "error: broken.tif" in capsys.readouterr().err
    counts = [check_results(each, Path("out")) for each in files]
    with Path("out/all-objects.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    named = [row["file"] for row in rows]
    assert named == ["'=1+1.tif"] * counts[2] + ["a2.tif"] * counts[0] + ["a10.tif"] * counts[1]
    assert {"mean_intensity_DAPI", "mean_intensity_GFP"} < set(rows[0])
    assert ddm.open_image("out/a10.tif").spacing == (0.06, 0.06)
    assert np.asarray(Image.open("out/before-and-after.png")).std() > 50
    assert [each.name for each in Path("out").glob(".*")] == [".napari-ddm"]
    assert {each.suffix for each in Path("out/.napari-ddm").iterdir()} == {".zip", ".json"}


def test_only_the_same_recipes_result_for_the_same_image_is_skipped(files, capsys):
    Path("r.txt").write_text("[rof]\n")
    assert main(["run", "r.txt", "in", "out"]) == 0
    files[0].unlink()
    write_file(files[0], 7)
    capsys.readouterr()
    assert main(["run", "r.txt", "in", "out"]) == 2
    said = capsys.readouterr()
    assert (said.out.count("before, skipped"), said.err.count("is not this recipe's")) == (2, 1)
    Path("r.txt").write_text("[rof]\nstrength = 2\n")
    assert main(["run", "r.txt", "in", "out"]) == 2
    assert main(["run", "r.txt", "in", "out", "--overwrite"]) == 0
    assert Recipe.of_chain(chain_of("out/a2.tif")).steps == (Step(ddm.ROF, {"strength": 2}),)
    assert main(["run", "r.txt", "in", "in"]) == 2


@pytest.mark.slow
def test_held_values_are_the_first_files_also_on_a_second_try(files):
    assert main(["run", "r.txt", str(files[1]), "out", "--hold"]) == 3
    assert main(["run", "r.txt", "in", "out", "--hold"]) == 3
    assert main(["run", "r.txt", "in", "each"]) == 3

    def values(path):
        _, sharp, objects = (link["used"] for link in chain_of(path))
        return str([sharp[name] for name in ("weight", "offset", "border")]), objects["size"]

    held, own = ({*map(values, Path(name).glob("*-labels.tif"))} for name in ("out", "each"))
    assert (held, len(own)) == ({values("each/a10-labels.tif")}, 3)


def test_a_voxel_size_serves_only_files_without_one_and_a_missing_channel_is_named(files, capsys):
    write_file(Path("in/bare.tif"), 0, None)
    write_file(Path("in/green.tif"), 0, channels=CHANNELS[1:])
    Path("r.txt").write_text("voxel = 200 nm\n[hot-pixels]\nchannel = dapi\n")
    assert main(["run", "r.txt", "in", "out"]) == 2
    assert "asks for the channel 'dapi', but the image has 'GFP'" in capsys.readouterr().err
    assert [ddm.open_image(f"out/{n}.tif").spacing[0] for n in ("bare", "a10")] == [0.2, 0.06]


def test_the_methods_text_has_the_values_the_version_and_the_references(files):
    main(["run", "r.txt", str(files[0]), "out"])
    notes = ddm.open_image("out/a2-labels.tif")._notes
    text, references = methods_text(notes).split("\n\n")
    weight = notes["chain"][1]["used"]["weight"][0]
    for words in (
        f"weight {weight:.3g}",
        "NA 1.4",
        "emission 525 nm",
        "The voxel size was 0.08 × 0.08 µm (y, x).",
        "16 iterations, stopped before the result had settled",
        "iterations, until the relative duality gap was below 0.001",
        "µm, automatic",
        "; offset ",
        "in channel DAPI",
        "Touching objects were split by a watershed",
        ddm.__version__,
        "[4]",
    ):
        assert words in text
    assert "by hand" not in text
    assert "The labels were then edited by hand." in methods_text(notes | {"edited": True})
    assert [line[:3] for line in references.splitlines()] == ["[1]", "[2]", "[3]", "[4]"]


def test_a_scan_along_x_and_z_keeps_its_voxel_size_and_unlike_files_hold_nothing(files, capsys):
    scan = OpenedImage(
        Path("none"), [touching_nuclei((72, 80))[0]], Metadata.of("ZX", {"Z": 2, "X": 2})
    )
    recipe, here = Recipe((Step(ddm.HotPixels), Step(ddm.Objects))), Path.cwd()
    batch = Batch(recipe, (Input(scan, "scan", here / "s.tif"),), here, is_recipe=True)
    FolderRun(batch, Placement()).run(RunMonitor())
    assert set(read_table(Path("s-labels.csv"))["unit"]) == {"µm"}
    write_file(Path("in/bare.tif"), 0, None)
    Path("r.txt").write_text("automatic = first file\n[objects]\n")
    assert main(["run", "r.txt", "in", "out"]) == 2
    assert "bare.tif: The values of '=1+1.tif' cannot be held" in capsys.readouterr().err


def test_a_result_that_fell_short_says_so_when_it_is_skipped_too(capsys):
    Path("r.txt").write_text("[rof]\nweight = 200\nmax-iter = 2\n[hot-pixels]\n")
    for ending in ("done", "finished before, skipped"):
        assert main(["run", "r.txt", "in", "out"]) == 3
        assert capsys.readouterr().out.count(f"{ending}, but short of the tolerance") == 3
