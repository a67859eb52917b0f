"""What counts as finished, and what may be replaced."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.io import editions
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.solver import plan
from napari_ddm.workflows.report import Reporter
from tests.helpers import ROOT
from tests.workflows.experiment import contents, discs, outcomes, rows_of, run, write_discs

pytestmark = [
    pytest.mark.usefixtures("counting"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def counted():
    return [row["file"] for row in rows_of("out/all-objects.csv")]


def after_each_step(monkeypatch, action):
    solve = Reporter.solve
    monkeypatch.setattr(Reporter, "solve", lambda *given: [solve(*given), action()][0])


def test_one_changed_pixel_counts_and_a_copy_does_not(capsys, monkeypatch):
    monkeypatch.setattr(editions, "_CLOCK_TICK", 0)
    write_discs("in/a.tif", 3)
    write_discs("in/b.tif", 1)
    assert run() == 0
    shutil.copytree("in", "copy", copy_function=shutil.copy)
    tifffile.imwrite("copy/b.tif", discs(1), compression="zlib")
    assert (run(inputs=["copy"]), set(outcomes().values())) == (0, {"skipped"})
    before, pixels = Path("copy/a.tif").stat(), discs(3)
    pixels[0, 0] += 1
    tifffile.imwrite("copy/a.tif", pixels)
    os.utime("copy/a.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (run(inputs=["copy"]), counted()) == (2, ["b.tif"])
    assert "the image has changed since" in capsys.readouterr().err
    assert [row["outcome"] for row in rows_of("out/summary.csv")] == ["failed", "skipped"]
    assert (run("--overwrite", inputs=["copy"]), outcomes()) == (
        0,
        {"a.tif": "done", "b.tif": "skipped"},
    )


def test_checking_reads_no_pixel_and_of_a_huge_image_only_a_sample(monkeypatch):
    monkeypatch.setattr(editions, "_CLOCK_TICK", 0)
    write_discs("in/a.tif", 3)
    assert run() == 0
    sizes, read = [], Source.read
    monkeypatch.setattr(Source, "read", lambda *a: [p := read(*a), sizes.append(p.nbytes)][0])
    assert (run(), sizes) == (0, [])
    terabyte = np.broadcast_to(np.uint8(7), (1000, 2**15, 2**15))
    editions.edition_of_pixels(Source(terabyte), None, lambda: None)
    assert 0 < sum(sizes) <= 2**26


def test_a_changed_psf_counts_and_is_neither_an_input_nor_replaced():
    write_discs("in/a.tif", 3)
    Path("r.txt").write_text("[deconvolution]\npsf = in/psf.tif\nweight = 0.01\nmax-iter = 2\n")
    for fwhm, outcome in (2, "fell short"), (2, "fell short"), (2.1, "failed"):
        tifffile.imwrite("in/psf.tif", ddm.psf.gaussian((fwhm, fwhm)))
        run()
        assert outcomes() == {"a.tif": outcome, "psf.tif": "left out"}
    before = contents("in")
    words = ["deconvolution", "in/a.tif", "in/psf.tif", "--psf=in/psf.tif", "--overwrite"]
    assert (main(words), contents("in")) == (2, before)


def test_no_table_of_a_users_is_replaced_or_read(capsys):
    write_discs("in/a.tif", 3)
    assert run() == 0
    true = Path("out/all-objects.csv").read_bytes()
    write_discs("in/b.tif", 2)
    for name in "a-labels.csv", "b-labels.csv", "all-objects.csv":
        Path("out", name).write_text("mine")
    assert (run(), outcomes()) == (2, {"a.tif": "skipped", "b.tif": "failed"})
    assert list(contents().values()).count(b"mine") == 3
    assert Path("out/all-objects-new.csv").read_bytes() == true
    assert "'a-labels.csv' is not as this recipe writes it" in capsys.readouterr().err
    assert (run("--overwrite"), counted()) == (0, ["a.tif"] * 3 + ["b.tif"] * 2)
    assert b"mine" not in contents().values()
    assert "all-objects-new.csv" not in contents()


def test_rows_of_earlier_runs_stay_until_they_are_false(capsys):
    write_discs("day1/a.tif", 1)
    Path("day1/bad.tif").write_text("no image")
    write_discs("day2/b.tif", 2)
    assert (run(inputs=["day1"]), run(inputs=["day2"])) == (2, 0)
    assert outcomes() == {"b.tif": "done", "a.tif": "earlier run", "bad.tif": "failed"}
    assert "also count 1 result(s) of earlier runs" in capsys.readouterr().err
    Path("day2/b.tif").rename("day2/c.tif")
    assert (run(inputs=["day2"]), counted()) == (0, ["c.tif", "c.tif", "a.tif"])
    write_discs("day1/a.tif", 5)
    assert (run(inputs=["day2"]), counted()) == (0, ["c.tif", "c.tif"])
    write_discs("day1/a.tif", 1)
    Path("out/c-labels.tif").unlink()
    write_discs("day3/d.tif", 1, seed=1)
    assert (run(inputs=["day3"]), counted()) == (0, ["d.tif", "a.tif"])


def test_a_failed_step_publishes_nothing_and_a_second_try_goes_on(monkeypatch):
    write_discs("in/a.tif", 3)
    Path("r.txt").write_text("[rof]\nweight = 9\n[objects]\nchannel = GFP\n")
    assert (run(), list(contents())) == (2, ["summary.csv"])
    Path("r.txt").write_text("[rof]\nweight = 9\n[objects]\nsize = 14\n")
    steps = []
    after_each_step(monkeypatch, lambda: steps.append(1))
    assert (run(), len(steps), len(counted())) == (0, 1, 3)
    assert not list(Path("out").rglob("*.work"))


def test_a_step_can_be_added_and_lost_records_replace_nothing(monkeypatch):
    write_discs("in/a.tif", 3)
    Path("r.txt").write_text("[rof]\nweight = 9\n")
    assert run() == 0
    Path("r.txt").write_text("[rof]\nweight = 9\n[objects]\nsize = 14\n")
    steps = []
    after_each_step(monkeypatch, lambda: steps.append(1))
    assert (run(), len(steps), len(counted())) == (0, 1, 3)
    before = contents()
    shutil.rmtree("out/.napari-ddm")
    assert run() == 0
    assert contents().items() >= before.items()


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("fate", ["vanished", "was changed"])
def test_an_input_that_changes_during_a_run_is_an_error(name, fate, monkeypatch, capsys):
    path = Path("in", name)

    def change():
        ddm.save(path, discs(4), overwrite=True)
        if fate == "vanished":
            path.rename(f"moved-{len(list(Path().iterdir()))}")

    ddm.save(path, discs(3))
    updates = ddm.iterate(ddm.open_image(path), ddm.ROF(200), out="alone.tif")
    next(updates)
    change()
    with pytest.raises(OSError, match=f"{fate} during the run"):
        list(updates)
    assert not Path("alone.tif").exists()
    ddm.save(path, discs(3), overwrite=True)
    after_each_step(monkeypatch, change)
    assert (run(), list(contents())) == (1, ["summary.csv"])


def test_a_zarr_that_has_gone_does_not_read_as_black():
    ddm.save("a.ome.zarr", discs(3))
    image = ddm.open_image("a.ome.zarr")
    assert image.data.min().compute() > 0
    Path("a.ome.zarr").rename("b.ome.zarr")
    with pytest.raises(OSError, match="no longer there"):
        image.data.compute()


def test_a_table_that_appears_during_a_run_is_kept_and_the_labels_wait():
    updates = ddm.iterate(discs(3), ddm.Objects(14), out="a.tif", tol=0, max_iter=200)
    next(updates)
    Path("a.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"a\.csv' appeared"):
        list(updates)
    assert (Path("a.csv").read_text(), Path("a.tif").exists()) == ("mine", False)


def from_fixture(name):
    """Copy images with their results, in that order, as git keeps no dates."""
    for folder in "in", "out":
        shutil.copytree(ROOT / "tests/fixtures" / name / folder, folder, copy_function=shutil.copy)
    shutil.copy(ROOT / "tests/fixtures" / name / "r.txt", "r.txt")
    return contents()


@pytest.mark.parametrize("flags", [[], ["--hold"]])
def test_results_of_the_second_release_are_finished_and_never_replaced_unasked(flags, capsys):
    before = from_fixture("release-dc2e9a3/folder-run")
    released = rows_of("out/all-objects.csv")
    for _ in range(2):
        assert run(*flags) == (2 if flags else 0)  # b.tif was run with its own values
        assert list(outcomes().values()) == ["skipped", "failed" if flags else "skipped"]
        assert contents().items() >= before.items()
    for old, new in zip(released, rows_of("out/all-objects-new.csv"), strict=not flags):
        for name, cell in old.items():
            assert new[name] == cell or float(new[name]) == pytest.approx(float(cell), 1e-6)
    assert "from an earlier version" in capsys.readouterr().err


def test_a_result_of_the_second_release_is_not_trusted_for_a_newer_file():
    before = from_fixture("release-dc2e9a3/folder-run")
    later = Path("out/b-labels.tif").stat().st_mtime + 5
    os.utime("in/b.tif", (later, later))
    assert (run(), outcomes()) == (2, {"a.tif": "skipped", "b.tif": "failed"})
    assert contents().items() >= before.items()
    assert (run("--overwrite"), outcomes()) == (0, {"a.tif": "skipped", "b.tif": "done"})
    assert contents()["a-labels.tif"] == before["a-labels.tif"]


def test_records_of_version_1_are_read():
    before = from_fixture("records-1")
    assert (run(), outcomes()) == (0, {"a.tif": "skipped"})
    assert contents()["all-objects.csv"] == before["all-objects.csv"]
    assert contents().keys() == before.keys()


def test_the_check_of_disk_space_is_not_too_low_for_objects(monkeypatch):
    needed, used = [], [0]
    estimate, publish = plan.disk_needed, WorkFolder.publish

    def measured(folder, *arguments, **options):
        used.append(sum(each.stat().st_size for each in folder.path.rglob("*") if each.is_file()))
        publish(folder, *arguments, **options)

    monkeypatch.setattr(plan, "disk_needed", lambda *a: needed.append(estimate(*a)) or needed[-1])
    monkeypatch.setattr(WorkFolder, "publish", measured)
    ddm.solve(np.tile(discs(6), (8, 6)), ddm.Objects(14), out="a.tif")
    assert 0.4 * max(needed) < max(used) <= max(needed)


def test_skipping_removes_the_work_of_a_run_that_was_killed_once_it_had_published(monkeypatch):
    write_discs("a.tif", 3)
    words = ["rof", "a.tif", "b.tif", "--weight=9", "--quiet"]
    with monkeypatch.context() as patch:
        patch.setattr(WorkFolder, "discard_work", lambda _: None)
        assert (main(words), Path("b.tif.unfinished").exists()) == (0, True)
    assert (main([*words, "--skip-existing"]), Path("b.tif.unfinished").exists()) == (0, False)


def test_unfinished_work_beside_an_output_is_resumed_and_removed(monkeypatch):
    """That is where the second release kept a recipe's checkpoints."""
    write_discs("in/a.tif", 3)
    options = {"out": "out/a.tif", "tol": 0, "max_iter": 300}
    updates = ddm.iterate(ddm.open_image("in/a.tif"), ddm.ROF(200), **options)
    seconds = [next(updates) for _ in range(2)][-1].history[0].seconds
    updates.close()
    Path("r.txt").write_text("[rof]\nweight = 200\ntol = 0\nmax-iter = 300\n")
    results, solve = [], Reporter.solve
    monkeypatch.setattr(Reporter, "solve", lambda *a: results.append(solve(*a)) or results[0])
    assert (run(), results[0].history[0].seconds) == (0, seconds)
    assert not list(Path("out").rglob("*.unfinished"))


def test_a_warning_names_its_step_and_stays_with_the_result():
    write_discs("in/a.tif", 3)
    Path("r.txt").write_text("[rof]\nweight = 9\n[rof]\nweight = 9\nscale = 1000\n")
    for outcome in "done", "skipped":
        assert run() == 0
        [row] = rows_of("out/summary.csv")
        assert (row["outcome"], row["warnings"].count("Step 2, ")) == (outcome, 1)
        assert "were clipped" in row["warnings"]
