import io
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.models.catalogue import MODELS
from napari_ddm.workflows.report import Reporter
from tests.examples import holes
from tests.helpers import blocks, eventually
from tests.io import instruments
from tests.io.opening import pixels

IMAGE = (blocks((60, 70)) * 100 + 50).clip(0).astype(np.uint8)
COMMAND = Path(sys.executable).with_name("napari-ddm")


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", IMAGE)


def written(path):
    return np.asarray(ddm.open_image(path).data)


GAUSSIAN = ddm.psf.gaussian(fwhm=(3, 3))
CASES = {
    "rof --weight 9 --no-isotropic --beta 0.1": ddm.ROF(9, False, 0.1),
    "HessianL2": ddm.HessianL2(),
    "rof --strength 1.5": ddm.ROF(strength=1.5),
    "hot-pixels --threshold 1": ddm.HotPixels(1),
    "poisson --regularizer tv --offset 3 --weight .2": ddm.Poisson(0.2, "tv", 3),
    "tv-l1 --psf gaussian --fwhm 3": ddm.TVL1(psf=GAUSSIAN),
    "hessian-l1 --weight 0.4": ddm.HessianL1(0.4),
    "chan-vese --means 60,140": ddm.ChanVese(means=(60, 140)),
    "objects --size 30 --no-split": ddm.Objects(30, split=False),
    "inpainting --mask mask.npy --regularizer tv": ddm.Inpainting(holes(IMAGE.shape), "tv"),
    "deconvolution --psf psf.npy --weight 0.01": ddm.Deconvolution(GAUSSIAN, 0.01),
}


@pytest.mark.parametrize("words", CASES)
def test_flags_give_what_python_does(words):
    np.save("mask.npy", holes(IMAGE.shape))
    np.save("psf.npy", GAUSSIAN)
    assert main([*words.split(), "in.tif", "out.ome.zarr", "--tol", "0", "--max-iter", "20"]) == 0
    expected = ddm.solve(IMAGE, CASES[words], tol=0, max_iter=20)
    np.testing.assert_array_equal(
        written("out.ome.zarr"), getattr(expected, "labels", expected.image)
    )


def test_it_says_what_it_found_and_smooths_along_time(capsys):
    movie = np.random.default_rng(0).normal(100 * blocks((60, 70), noise=0), 10, (6, 60, 70))
    np.save("movie.npy", movie)
    assert main(["rof", "movie.npy", "out.ome.zarr", "--axes=TYX", "--time-step=auto"]) == 0
    said = capsys.readouterr().err
    assert float(said.split("movie.npy: The noise is ")[1].split()[0]) == pytest.approx(10, 0.05)
    assert "Frames are smoothed together" in said
    expected = ddm.solve(movie, ddm.ROF(), axes="TYX", time_step="auto")
    np.testing.assert_array_equal(written("out.ome.zarr"), expected.image)


@pytest.mark.parametrize("name", MODELS)
def test_help_names_every_field(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    text = capsys.readouterr().out
    assert all(f"--{f.name.replace('_', '-')}" in text for f in MODELS[name]._described_fields())


@pytest.mark.slow
def test_the_installed_command_needs_no_display_and_shows_progress():
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [COMMAND, "rof", "in.tif", "é out.OME.TIF"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "steps/s" in done.stderr
    assert "gap" in done.stdout
    np.testing.assert_array_equal(written("é out.OME.TIF"), ddm.solve(IMAGE, ddm.ROF()).image)


def test_one_bad_input_does_not_stop_the_others(capsys):
    Path("bad.tif").write_text("no image")
    np.save("other.npy", IMAGE.T)
    words = ["rof", "in.tif", "bad.tif", "other.npy", "results", "--format", "ome.tif", "--quiet"]
    assert main(words) == 2
    assert "bad.tif" in capsys.readouterr().err
    assert {each.name for each in Path("results").iterdir()} == {"in.ome.tif", "other.ome.tif"}
    words.remove("bad.tif")
    assert (main(words), main([*words, "--skip-existing"]), main([*words, "--overwrite"])) == (
        2,
        0,
        0,
    )


def test_patterns_are_expanded_as_no_windows_shell_does():
    Path("day [1]").mkdir()
    for name in ("a.tif", "b.tif", "._a.tif"):
        tifffile.imwrite(f"day [1]/{name}", IMAGE)
    assert main(["rof", "day [1]/*.tif", "i?.tif", "out", "--weight=5", "--quiet"]) == 0
    assert sorted(each.name for each in Path("out").iterdir()) == [
        "a.ome.zarr",
        "b.ome.zarr",
        "in.ome.zarr",
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_log_that_lacks_a_letter_stops_nothing(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", log := io.TextIOWrapper(io.BytesIO(), encoding))
    tifffile.imwrite("α-tubulin.tif", IMAGE)
    assert main(["rof", "α-tubulin.tif", "in.tif", "out", "--weight=5", "--quiet"]) == 0
    assert sorted(each.name for each in Path("out").iterdir()) == [
        "in.ome.zarr",
        "α-tubulin.ome.zarr",
    ]
    assert b"\\u03b1-tubulin" in log.buffer.getvalue()
    with pytest.raises(SystemExit, match="0"):
        main(["deconvolution", "--help"])


def test_whole_numbers_are_rounded_and_clipped_with_a_count(capsys):
    edge = np.repeat(np.array([[0, 255]] * 20, np.uint8), 20, 1)
    np.save("edge.npy", edge)
    words = "deconvolution edge.npy out.zarr --psf gaussian --fwhm 3 --weight 1e-4 --dtype same"
    assert main([*words.split(), "--tol", "0", "--max-iter", "32"]) == 0
    exact = ddm.solve(edge, ddm.Deconvolution(GAUSSIAN, 1e-4), tol=0, max_iter=32).image.round()
    assert exact.max() > 255
    np.testing.assert_array_equal(
        written("out.zarr"), exact.clip(0, 255).astype(np.uint8), strict=True
    )
    assert f"{(exact > 255).sum()} pixel(s) were clipped" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("rof in.tif out.zarr --max-iter 2", 3, "short of the tolerance"),
        ("rof in.tif out.zarr --weight -1", 2, "weight"),
        ("rof in.tif in.tif --overwrite", 2, "over the input"),
        ("rof lost.tif out.zarr", 2, "lost.tif"),
        ("rof in.tif in.tif out.zarr", 2, "must be a folder"),
        ("deconvolution in.tif out.zarr", 2, "needs --psf"),
        ("deconvolution in.tif out.zarr --psf widefield --na 1.4", 2, "--emission"),
        ("rof *.nd2 out", 2, "No file matches '*.nd2'"),
        ("rof in.tif IN.png out", 2, "both be written"),
        pytest.param(
            "rof in.tif out.zarr --backend 127.0.0.1:9",
            1,
            "No Ray cluster answers",
            marks=pytest.mark.cluster,
        ),
    ],
)
@pytest.mark.versions
def test_exit_codes(words, code, message, capsys):
    assert main([*words.split(), "--quiet"]) == code
    assert message in "".join(capsys.readouterr())


@pytest.mark.versions
def test_each_series_gets_its_output(capsys):
    every = pixels(3, 4, 2, 20, 24)
    instruments.write_nd2(Path("plate.nd2"), every)
    assert main(["rof", "plate.nd2", "out", "--format=tif", "--weight=0", "--quiet"]) == 0
    names = ["plate.tif", "plate_series1_Well-1.tif", "plate_series2_Well-2.tif"]
    assert sorted(os.listdir("out")) == names  # noqa: PTH208
    np.testing.assert_allclose([written(f"out/{name}") for name in names], every, 1e-5)
    said = capsys.readouterr().err
    assert "('Well 2'): axes ZCYX (4×2×20×24); voxel size z 0.4, y 0.1, x 0.1 µm" in said

    assert main(["rof", "plate.nd2", "one.tif", "--series=Well 1", "--weight=0", "--quiet"]) == 0
    np.testing.assert_allclose(written("one.tif"), every[1], 1e-5)
    assert main(["rof", "plate.nd2", "out", "--series=2", "--format=tif", "--skip-existing"]) == 0
    assert "plate_series2_Well-2.tif: exists" in capsys.readouterr().out
    assert main(["rof", "plate.nd2", "none.tif", "--series=3"]) == 2
    assert "no series 3" in capsys.readouterr().err


def test_a_series_name_is_no_path():
    instruments.write_lif(Path("a.lif"), dict.fromkeys(["a", "..\\$(x): y"], ((2, 1), IMAGE)))
    assert main(["rof", "a.lif", "out", "--weight=0", "--quiet"]) == 0
    assert {each.name for each in Path("out").iterdir()} == {"a.ome.zarr", "a_series1_x-y.ome.zarr"}


def test_a_guess_at_the_axes_is_said_unless_they_are_given(capsys):
    tifffile.imwrite("pages.tif", pixels(6, 20, 24), metadata=None)
    main(["rof", "pages.tif", "a.tif", "--quiet"])
    assert "taken to have 6 along depth" in capsys.readouterr().err
    main(["rof", "pages.tif", "b.tif", "--axes=CYX", "--quiet"])
    said = capsys.readouterr().err
    assert ("taken to have" in said, "axes CYX (6×20×24); no voxel size" in said) == (False, True)


def test_the_files_optics_need_no_flag_and_flags_overrule_them(capsys):
    image = ddm.open_image(instruments.write_dv(Path("a.dv"), pixels(2, 3, 20, 24)))
    for name, flags, overrides in (
        ("a.tif", [], {}),
        ("b.tif", ["--na=1"], {"numerical_aperture": 1}),
    ):
        main(["deconvolution", "a.dv", name, "--max-iter=8", "--quiet", *flags])
        with warnings.catch_warnings(action="ignore"):
            model = ddm.Deconvolution(ddm.psf.for_image(image, **overrides))
        expected = ddm.solve(image, model, max_iter=8).image
        np.testing.assert_array_equal(written(name).swapaxes(0, 1), expected)
    assert (
        "PSF of '632 nm': widefield, NA 1.35, medium 1.515, emission 632 nm"
        in capsys.readouterr().err
    )
    assert ddm.open_image("b.tif").optics[0].numerical_aperture == 1


def test_only_the_optics_that_are_missing_are_asked_for(capsys):
    instruments.write_imaris(Path("a.ims"), pixels(2, 3, 20, 24))
    assert main(["deconvolution", "a.ims", "a.tif"]) == 2
    assert "The PSF needs --medium, which the file does not state" in capsys.readouterr().err


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signal")
@pytest.mark.slow
def test_a_schedulers_signal_leaves_a_checkpoint():
    words = "rof in.tif out.zarr --weight 9 --tol 0 --max-iter 1000000000"
    with subprocess.Popen([COMMAND, *words.split()], stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if "gap" in line)
        job.send_signal(signal.SIGTERM)
        assert "Repeat the command to resume" in job.stderr.read()
    assert job.returncode == 143
    assert eventually(lambda: not Path("out.zarr").exists())


def test_skipping_hides_no_series_whose_output_has_another_files_name(capsys):
    with tifffile.TiffWriter("two.tif") as file:
        for shape in (20, 30), (24, 30):
            file.write(np.float32(blocks(shape)))
    tifffile.imwrite("two_series1.tif", np.float32(blocks((20, 30))))
    words = ["rof", "two_series1.tif", "two.tif", "all", "--weight=0.1", "--skip-existing"]
    assert main(words) == 2
    assert "has the name of another file's" in capsys.readouterr().err
    assert ddm.open_image("all/two_series1.ome.zarr").data.shape == (20, 30)


def test_inputs_are_opened_one_at_a_time(monkeypatch):
    """So that many pictures, which are decoded on opening, need the memory of one."""
    events, open_file, solve = [], ImageFile.__init__, Reporter.solve
    monkeypatch.setattr(ImageFile, "__init__", lambda *a: events.append(a[1]) or open_file(*a))
    monkeypatch.setattr(Reporter, "solve", lambda *a: events.append("solved") or solve(*a))
    tifffile.imwrite("other.tif", np.float32(blocks((20, 30))))
    assert main(["rof", "in.tif", "other.tif", "all", "--weight=0.1"]) == 0
    assert events == ["in.tif", "solved", "other.tif", "solved"]
