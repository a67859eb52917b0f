import pytest

import napari_ddm as ddm
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import read_recipe, recipe_text
from napari_ddm.workflows.step import Step
from tests.helpers import ROOT

FIXTURE = ROOT / "tests/fixtures/recipe-1/recipe.txt"
TEXT = FIXTURE.read_text("utf-8")
OPTICS = {"psf": "widefield", "na": 1.4, "emission": (461, 525), "medium": 1.515}
STEPS = (
    Step(ddm.HotPixels, {"threshold": 5.5}),
    Step(ddm.Deconvolution, OPTICS | {"strength": 1.5, "max_iter": 16}),
    Step(ddm.Objects, {"size": 2.5, "split": False, "channel": "DAPI"}),
)
RECIPE = Recipe(STEPS, holds=True, voxel=(0.3, 0.1, 0.1))
WITH_UNITS = TEXT.replace("2.5", "2.5 µm  # für Kerne").replace("1.515", "oil")


def test_version_1_is_read_and_written():
    assert read_recipe(FIXTURE) == RECIPE
    assert recipe_text(RECIPE) == TEXT


@pytest.mark.parametrize(
    "content",
    [
        *(
            WITH_UNITS.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac-roman")
        ),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", "  \n\n\t")),
        TEXT.upper().encode(),
        TEXT.replace(".", ",").encode(),
        TEXT.replace(" = ", ": ").replace("-", " ").replace("[objects]", "[Find objects]").encode(),
        TEXT.replace("DAPI", "“DAPI”").replace("split = no", "split = FALSE\ntol =").encode(),
    ],
)
def test_it_is_the_same_however_it_is_saved(content, tmp_path):
    (tmp_path / "r.txt").write_bytes(content)
    assert read_recipe(tmp_path / "r.txt") == RECIPE


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "Line 3 .* version 2"),
        ("strength =", "strenght =", "Line 16 .* Did you mean strength"),
        ("= 1.5\n", "= -1\n", "Line 16 .* strength must"),
        ("= 1.5\n", "= __import__('os').abort()\n", "Line 16 .* must be a number"),
        ("= 1.5\n", "= 1.5\nweight = 1\n", "Line 17 .* not both"),
        ("461 525", "461,525", "Line 14 .* one number or two"),
        ("na = 1.4", "na = 1.4\nNA = 1.2", "Line 14 .* given twice"),
        ("widefield", "lost.tif", "Line 12 .* no file, and none of widefield"),
        ("[hot-pixels]", "[hot pixel]", "Line 8 .* Did you mean hot-pixels"),
        ("[hot-pixels]", "", "Line 9 .* before the first step"),
        ("[hot-pixels]", "[measure]\n[hot-pixels]", r"Line 8 .* needs an \[objects\] step"),
        ("DAPI", "DAPI\n[measure]\nwithin = 2", "Line 23 .* within is 2, but 1 segm"),
        ("DAPI", "DAPI\n[measure]\nwithin = 1", "Line 23 .* the objects that are measured"),
        ("DAPI", "DAPI\n[measure]\n[measure]", "Line 24 .* measured twice"),
        ("DAPI", "DAPI\n[measure]\nring = -1", "Line 24 .* ring must be positive"),
        ("DAPI", "DAPI\nchannels = 1, 2", "Line 23 .* not both"),
        ("= 5.5", "= 5.5\nscale = 2", "Line 8 .* scale is for the last image"),
        ("= 1.5\n", "= 1.5\nraw = yes\n", r"Line 8 .* no step uses the result of \[hot-pixels"),
        pytest.param("= 1.5\n", "= 1" + " " * 10**5 + "2\n", "Line 16 .* 2,000", id="long line"),
        pytest.param("DAPI", "DAPI" + "\n#" * 2**19, "which is 1 MB", id="large file"),
        pytest.param("DAPI", "DAPI" + "\n[rof]" * 98, "at most 100 steps", id="many steps"),
        ("DAPI", "Grün", "Line 22 .* as UTF-8"),
        ("max-iter = 16", "sixteen steps", "Line 17 .* neither"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, words, tmp_path):
    (tmp_path / "r.txt").write_bytes(TEXT.replace(old, new).encode("cp1252"))
    with pytest.raises(ValueError, match=words):
        read_recipe(tmp_path / "r.txt")


@pytest.mark.parametrize("name", ["a # b", 'say "hi"', "x = [y]", " µ; 1 "])
def test_names_stay_text(name, tmp_path):
    recipe = Recipe((Step(ddm.Objects, {"channel": name}),))
    (tmp_path / "r.txt").write_text(recipe_text(recipe), "utf-8")
    assert read_recipe(tmp_path / "r.txt") == recipe
    with pytest.raises(ValueError, match="line break"):
        recipe_text(Recipe((Step(ddm.Objects, {"channel": f"{name}\n[rof]"}),)))


@pytest.mark.parametrize("typed", ['"Alexa 488", "a, b"', 'Alexa 488,"a, b"'])
def test_a_list_of_channels_is_read_as_typed_and_as_written(typed, tmp_path):
    recipe = Recipe((Step(ddm.ROF, {"channels": ("Alexa 488", "a, b")}),), level=2)
    for text in f"level = 2\n[rof]\nchannels = {typed}", recipe_text(recipe):
        (tmp_path / "r.txt").write_text(text)
        assert read_recipe(tmp_path / "r.txt") == recipe
