"""Every file of a folder gets a row, and each image runs once."""

import json
import os
import shutil
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.io.metadata import Channel, Optics
from tests.workflows.experiment import (
    CHANNELS,
    contents,
    discs,
    outcomes,
    rows_of,
    run,
    write_discs,
    write_file,
)

pytestmark = [
    pytest.mark.usefixtures("counting"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def test_every_file_has_an_outcome_and_a_reason(capsys):
    for name, count in ("a.tif", 3), ("mouse_thumb_1.tif", 1), ("a_thumb.tif", 3), ("day/b.tif", 2):
        write_discs(f"in/{name}", count)
    tifffile.imwrite("in/empty.tif", np.full((48, 72), 50, np.uint16))
    Image.fromarray(discs(2)).save("in/plot.png")
    for name in "bad.tif", "c.oir", "._a.tif":
        Path("in", name).write_text("no image")
    image = ddm.open_image("in/a.tif")
    ddm.solve(image, ddm.Objects(14), out="in/a-labels.tif")
    ddm.solve(image, ddm.ROF(9), out="in/a-ROF.tif")
    assert run() == 2
    rows = {row["file"]: row for row in rows_of("out/summary.csv")}
    assert rows.keys() == {each.name for each in Path("in").iterdir()}
    counts = {name: row["objects"] for name, row in rows.items() if row["outcome"] == "done"}
    assert counts == {"a.tif": "3", "empty.tif": "0", "mouse_thumb_1.tif": "1"}
    assert rows["bad.tif"]["outcome"] == "failed"
    reasons = {"._a.tif": "hidden", "a_thumb.tif": "thumbnail", "day": "subfolder"}
    reasons |= {"c.oir": "ending", "plot.png": "preview", "a-labels.tif": "labels"}
    said = capsys.readouterr().out
    for name, word in (reasons | {"a-ROF.tif": "napari-ddm made it"}).items():
        assert (rows[name]["outcome"], word in rows[name]["reason"]) == ("left out", True)
        assert f"{name}: left out" in said
    assert "3 done, 1 failed, 8 left out." in said
    assert run(inputs=["in/a-ROF.tif", "in/plot.png"], output="named") == 0
    assert set(outcomes("named").values()) == {"done"}


def test_a_folder_of_nothing_but_results_is_run():
    write_discs("in/a.tif", 3)
    assert main(["rof", "in/a.tif", "clean", "--weight=9", "--quiet"]) == 0
    assert (run(inputs=["clean"]), outcomes()) == (0, {"a.ome.zarr": "done"})


def test_subfolders_keep_their_structure_and_results_are_no_inputs():
    for name, count in ("a.tif", 1), ("day 1/a.tif", 2), ("day 1/deep/a.tif", 3):
        write_discs(f"in/{name}", count)
    Path("in/day 1/loop").symlink_to(Path("in").absolute())
    for output in "in/results", "in/results", "in/again":
        assert run("--subfolders", output=output) == 0
    rows = rows_of("in/again/summary.csv")
    assert [(row["file"], row["objects"]) for row in rows] == [
        ("a.tif", "1"),
        ("day 1/a.tif", "2"),
        ("day 1/deep/a.tif", "3"),
        ("day 1/loop", ""),
        ("results", ""),
    ]
    assert tifffile.imread("in/again/day 1/deep/a-labels.tif").max() == 3


def test_a_subfolder_that_is_entered_at_the_second_try_is_no_longer_left_out():
    write_discs("in/a.tif", 1)
    write_discs("in/day/deep/b.tif", 2)
    Path("in/empty").mkdir()
    assert (run(), run("--subfolders")) == (0, 0)
    assert [(row["file"], row["reason"]) for row in rows_of("out/summary.csv")] == [
        ("a.tif", "It was finished before."),
        ("day/deep/b.tif", ""),
        ("empty", "It is a subfolder with no image."),
    ]


def test_equal_names_in_two_folders_get_those_folders_and_no_input_is_replaced():
    write_discs("x/day1/raw/a.tif", 1)
    write_discs("x/day2/raw/a.tif", 2)
    inputs, before = ["x/day1/raw", "x/day2/raw/a.tif"], contents("x")
    assert run(inputs=inputs) == 0
    assert [tifffile.imread(f"out/day{n}/raw/a-labels.tif").max() for n in (1, 2)] == [1, 2]
    Path("r.txt").write_text("[rof]\n")
    assert (run("--overwrite", inputs=inputs, output="x"), contents("x")) == (2, before)


def test_a_set_of_files_runs_once():
    ids = [f"urn:uuid:{uuid.UUID(int=n)}" for n in range(3)]
    planes = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="1"><UUID FileName="{t}.ome.tif">{own}</UUID>'
        "</TiffData>"
        for t, own in enumerate(ids)
    )
    Path("in").mkdir()
    for t, own in enumerate(ids):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{own}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            f'Type="uint16" SizeX="72" SizeY="48" SizeZ="1" SizeC="1" SizeT="3">{planes}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(f"in/{t}.ome.tif", discs(2, t), description=xml, metadata=None, ome=False)
    assert run() == 0
    assert list(outcomes().values()) == ["done", "left out", "left out"]
    assert len(rows_of("out/all-objects.csv")) == 6
    with tifffile.TiffFile("in/2.ome.tif") as file:
        offset = file.pages.first.dataoffsets[0]
    with Path("in/2.ome.tif").open("r+b") as file:
        file.seek(offset)
        file.write(b"\1\0")
    assert run() == 2


def test_a_plate_has_wells_and_fields_and_an_absent_well_is_told():
    wells = {"A/1": [2, 3], "B/12": [4]}
    for well, counts in wells.items():
        for field, count in enumerate(counts):
            ddm.save(f"plate.zarr/{well}/{field}.ome.zarr", discs(count))
            shutil.move(f"plate.zarr/{well}/{field}.ome.zarr", f"plate.zarr/{well}/{field}")
        images = [{"path": str(field)} for field in range(len(counts))]
        zarr.open_group(f"plate.zarr/{well}").attrs["ome"] = {"well": {"images": images}}
        zarr.open_group(f"plate.zarr/{well[0]}")
    listed = [{"path": each} for each in ("A/1", "A/2", "B/12")]
    zarr.open_group("plate.zarr").attrs["ome"] = {"plate": {"wells": listed}}
    assert run(inputs=["plate.zarr"]) == 0
    rows = rows_of("out/summary.csv")
    assert [[row[name] for name in ("well", "field", "outcome", "objects")] for row in rows] == [
        ["A1", "0", "done", "2"],
        ["A1", "1", "done", "3"],
        ["B12", "0", "done", "4"],
        ["A2", "", "left out", ""],
    ]
    assert [row["well"] for row in rows_of("out/all-objects.csv")] == ["A1"] * 5 + ["B12"] * 4
    with pytest.warns(match="lacks 1 of the wells that it lists, such as A/2"):
        ddm.open_image("plate.zarr")


def test_the_summary_has_automatic_values_and_the_methods_their_range():
    Path("r.txt").write_text("[rof]\n")
    write_discs("in/a.tif", 3)
    tifffile.imwrite("in/b.tif", discs(3) * 4)
    assert run() == 0
    low, high = (ddm.solve(ddm.open_image(f"in/{n}.tif"), ddm.ROF()).model.weight for n in "ab")
    found = [float(row["step1_weight"]) for row in rows_of("out/summary.csv")]
    assert found == pytest.approx([low, high], 1e-5)
    assert f"weight {low:.3g} to {high:.3g}, automatic" in Path("out/methods.txt").read_text(
        "utf-8"
    )


def test_results_of_a_later_version_are_left_alone(capsys):
    write_discs("in/a.tif", 3)
    Path("out/.napari-ddm").mkdir(parents=True)
    Path("out/.napari-ddm/summaries.json").write_text(json.dumps({"version": 2}))
    assert (run(), contents()) == (2, {})
    assert "later version" in capsys.readouterr().err


def test_a_channels_name_in_a_file_that_names_none_gets_a_remedy():
    Path("r.txt").write_text("[objects]\nchannel = DAPI\n")
    write_discs("in/a.tif", 1)
    assert run() == 2
    assert "has 1 channel(s) with no name. Give a number" in rows_of("out/summary.csv")[0]["reason"]


def test_the_methods_say_which_channel_has_each_value_and_which_was_left_unchanged():
    channels = [*CHANNELS, Channel("BF", None, Optics("transmitted"))]
    write_file(Path("in/a.tif"), 0, channels=channels)
    Path("r.txt").write_text("[deconvolution]\nmax-iter = 16\n")
    run()
    first, second, _ = map(float, rows_of("out/summary.csv")[0]["step1_weight"].split(";"))
    text = Path("out/methods.txt").read_text("utf-8")
    assert "emission 461 nm in channel 1 and widefield, NA 1.4" in text
    assert "525 nm in channel 2; channel 3, of transmitted light, left unchanged; " in text
    assert f"weight {first:.3g} in channel 1 and {second:.3g} in channel 2, automatic" in text


@pytest.mark.skipif(sys.platform != "linux", reason="only there may a name be any bytes")
def test_a_file_whose_name_is_in_an_old_code_page_is_run():
    write_discs(os.fsdecode(b"in/10 \xb5M.tif"), 2)
    assert run() == 0
    assert [row["file"] for row in rows_of("out/all-objects.csv")] == ["10 ?M.tif"] * 2


def test_work_folders_that_a_kill_left_without_their_inputs_name_are_deleted():
    write_discs("in/a.tif", 1)
    for name in "0.work/lock", "1.work/source":
        (path := Path("out/.napari-ddm", name)).parent.mkdir(parents=True)
        path.touch()
    assert run() == 0
    assert not list(Path("out/.napari-ddm").glob("*.work"))
