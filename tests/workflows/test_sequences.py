"""Random sequences of adding, changing, removing, killing and rerunning, against a clean run."""

import contextlib
import os
import random
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.io import editions
from tests.workflows.experiment import contents, discs, rows_of, run

pytestmark = [
    pytest.mark.usefixtures("counting"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

NAMES = "a.tif", "b.tif", "c.ome.zarr", "day/a.tif"
RECIPE = "format = {}\n[rof]\nweight = {}\n[objects]\nsize = 14\n[measure]\n"
_OPERATIONS = "replace", "rename", "unlink", "rmdir", "mkdir", "fsync"


class Killed(BaseException):
    """Ends a run whose folder has been put aside, so that its tidying up counts for nothing."""


def run_and_kill(operations, *flags):
    """Leave the results as a kill would, just before the run's nth operation on a file."""

    def counted(function):
        def call(*arguments, **options):
            nonlocal operations
            if threading.current_thread() is threading.main_thread():
                operations -= 1
                if operations == 0 and Path("out").exists():
                    shutil.copytree("out", "at the kill")
                    raise Killed
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in _OPERATIONS:
            patch.setattr(os, name, counted(getattr(os, name)))
        run(*flags)
    if Path("at the kill").exists():
        print("killed")
        shutil.rmtree("out")
        Path("at the kill").rename("out")


class Laboratory:
    """A folder of images, a recipe, and the things that happen to them."""

    def __init__(self, seed):
        self.random, self.ending = random.Random(seed), ("tif", "ome.zarr")[seed % 4 == 3]
        self.change_recipe()
        self.write_image()
        ddm.save("in/stays.tif", discs(1))

    @property
    def edited(self):
        return {path for path in Path("out").glob("*.csv") if path.read_bytes() == b"mine"}

    def write_image(self):
        count, seed = self.random.randint(1, 6), self.random.randrange(10**6)
        ddm.save(Path("in", self.random.choice(NAMES)), discs(count, seed), overwrite=True)

    def change_a_pixel(self):
        for path in self._some_image():
            with contextlib.suppress(ValueError):
                pixels = np.array(ddm.open_image(path).data)
                pixels.flat[self.random.randrange(pixels.size)] += 100
                ddm.save(path, pixels, overwrite=True)

    def remove_image(self):
        for path in self._some_image():
            (shutil.rmtree if path.is_dir() else os.unlink)(path)

    def break_image(self):
        for path in filter(Path.is_file, self._some_image()):
            os.truncate(path, 2000)

    def change_recipe(self):
        Path("r.txt").write_text(RECIPE.format(self.ending, self.random.choice([9, 10])))

    def edit_a_table(self):
        for path in self._some(Path("out").glob("*.csv")):
            path.write_text("mine")

    def remove_a_result(self):
        for path in self._some(Path("out").glob("[!.]*.*")):
            (shutil.rmtree if path.is_dir() else os.unlink)(path)

    def kill(self):
        flags, edited = self._flags(), self.edited
        run_and_kill(self.random.randint(1, 120), *flags)
        assert "--overwrite" in flags or self.edited == edited
        for path in Path("out").glob(f"*-labels.{self.ending}"):
            table = path.with_name(path.name.split(".")[0] + ".csv")
            assert table.exists() or table in self.lacking, "labels were published without a table"

    def rerun(self):
        flags, edited = self._flags(), self.edited
        code = run(*flags)
        assert "--overwrite" in flags or self.edited == edited
        self.compare_with_a_clean_run(code, "--overwrite" in flags)

    def compare_with_a_clean_run(self, code, may_replace):
        shutil.rmtree("clean", ignore_errors=True)
        clean_code = run("--subfolders", output="clean")
        rows, clean = self._table("summary"), {r["file"]: r for r in rows_of("clean/summary.csv")}
        own = {row["file"]: row for row in reversed(rows)}
        refused = {name for name in clean if "is not this recipe's" in own[name]["reason"]}
        assert code == (2 if refused else clean_code)
        assert not (refused and may_replace)
        for name in clean.keys() - refused:
            outcome = own[name]["outcome"].replace("skipped", "done")
            assert (outcome, own[name].get("objects", "")) == (
                clean[name]["outcome"],
                clean[name]["objects"],
            )

        earlier = {row["file"] for row in rows if row["outcome"] == "earlier run"}
        assert earlier & clean.keys() <= refused
        assert not (earlier and may_replace)
        objects = [row for row in self._table("all-objects") if row["file"] not in earlier]
        assert objects == [r for r in rows_of("clean/all-objects.csv") if r["file"] not in refused]

        # Each file is the clean run's, or else its image's row says why not.
        told = {stem(r["file"]) for r in rows if r["outcome"] not in ("done", "skipped")}
        ours, theirs = (results_in(folder) for folder in ("out", "clean"))
        for name in ours.keys() | theirs.keys():
            is_edited = ours.get(name) == b"mine" and not (may_replace and name in theirs)
            if stem(name) not in told and not is_edited:
                assert ours.get(name) == theirs.get(name), name
        if not code:
            assert {each.suffix for each in Path("out/.napari-ddm").iterdir()} == {".zip", ".json"}
            assert [each.name for each in Path("out").rglob(".*")] == [".napari-ddm"]

    def _table(self, name):
        """The rows of a summary, under the name that it has while a user's file has its own."""
        names = (Path(f"out/{name}{mark}.csv") for mark in ("", "-new", "-new2", "-new3"))
        path = next(each for each in names if each not in self.edited)
        return rows_of(path) if path.exists() else []

    def _flags(self):
        tables = (
            p.with_name(p.name.split(".")[0] + ".csv") for p in Path("out").glob("*-labels.*")
        )
        self.lacking = {path for path in tables if not path.exists()}
        return ["--subfolders", *["--overwrite"] * (self.random.random() < 0.5)]

    def _some_image(self):
        return self._some(path for name in NAMES if (path := Path("in", name)).exists())

    def _some(self, paths):
        paths = sorted(paths)
        return self.random.sample(paths, min(len(paths), 1))


def stem(name):
    return name.split(".")[0].removesuffix("-labels")


def results_in(folder):
    """The bytes of each image's own files."""
    summaries = "summary", "all-objects", "before-and-after", "methods"
    return {name: each for name, each in contents(folder).items() if not name.startswith(summaries)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.exhaustive] * (n > 3)) for n in range(100)]
)
def test_the_results_are_those_of_a_clean_run_or_the_run_says_what_differs(seed, monkeypatch):
    if seed % 2:  # so that stamps are trusted, as they are for files that have lain for a while
        monkeypatch.setattr(editions, "_CLOCK_TICK", 0)
    lab = Laboratory(seed)
    events = [lab.write_image, lab.kill, lab.rerun] * 3 + [lab.change_a_pixel, lab.remove_image] * 2
    events += [lab.break_image, lab.change_recipe, lab.edit_a_table, lab.remove_a_result]
    for event in [*lab.random.choices(events, k=12), lab.rerun]:
        print(event.__name__)
        event()
