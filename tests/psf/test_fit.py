"""PSFs that are fitted to stacks, which were blurred by an independent model of the pupil."""

import contextlib
import functools
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import signal

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.pupils import pupil_psf
from benchmarks.recorded_stacks import blurred_view, fitted_psnr, recorded
from napari_ddm.cli import main
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.operators.window_blur import WindowBlur
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import Step
from tests.helpers import Lazy, told
from tests.io import instruments

STATED = Optics("widefield", OPTICS[0], OPTICS[2], OPTICS[1])


@functools.cache
def stack(aperture=1.4, **aberrations):
    true = pupil_psf(aperture, *OPTICS[1:], SPACING, 35, **aberrations)
    return recorded(blurred_view("filaments", (12, 48, 48), true, seed=5), 2000)


def fit(image, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        psf = ddm.psf.fitted(image, *OPTICS, SPACING, **options)
    return psf, " ".join(str(each.message) for each in said)


def found_in(text):
    return map(float, re.search(r"NA ([\d.]+), .* with (\S+) waves", text).groups())


def write(path, pixels, axes="ZYX", optics=(STATED,)):
    channels = [Channel(f"c{n}", None, each) for n, each in enumerate(optics)]
    metadata = Metadata.of(axes, dict(zip("ZYX", SPACING, strict=True)), channels)
    ddm.save(path, OpenedImage(None, [pixels], metadata))
    return str(path)


def test_the_windows_blur_is_scipys_and_has_its_adjoint():
    random = np.random.default_rng(0)
    psf = random.random((9, 1, 1)) * ddm.psf.gaussian((0, 1, 1.5))
    specimen, window = (
        np.float32(random.random((10, 16, 18))),
        np.float32(random.random((6, 12, 14))),
    )
    blur = WindowBlur(psf, window.shape, 2, (1, 1))
    padded = np.pad(specimen, [(0, 0), (4, 4), (6, 6)], "symmetric")
    expected = signal.convolve(padded, psf / psf.sum((1, 2)).max(), "same")[2:-2, 6:-6, 8:-8]
    np.testing.assert_allclose(blur.apply(specimen), expected, rtol=1e-4)
    products = np.vdot(blur.apply(specimen), window), np.vdot(specimen, blur.adjoint(window))
    assert products[0] == pytest.approx(products[1], rel=1e-5)


@pytest.mark.parametrize("waves", [0.1, -0.1])
def test_the_aberration_is_zernikes_at_a_low_aperture(waves):
    optics, spacing = (0.5, 0.52, 1.515), (1.0, 0.2, 0.2)
    expected = pupil_psf(*optics, spacing, 21, spherical=waves)
    found = ddm.psf.widefield(*optics, spacing, shape=expected.shape, aberration=waves)
    assert np.abs(found - expected).sum() < 0.05 < 0.3 < np.abs(found[::-1] - expected).sum()


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_aperture_and_the_sign_of_the_aberration_are_found(sign):
    image, truth = stack(1.25, depth=sign * 15)
    psf, said = fit(image)
    aperture, waves = found_in(said)
    assert (aperture == pytest.approx(1.25, abs=0.04), sign * waves > 0.04) == (True, True)
    reported = ddm.psf.widefield(aperture, *OPTICS[1:], SPACING, planes=39, aberration=waves)
    np.testing.assert_array_equal(psf, reported)
    stated = ddm.psf.widefield(*OPTICS, SPACING, planes=39)
    fitted, wrong = (ddm.solve(image, ddm.Deconvolution(p), spacing=SPACING) for p in (psf, stated))
    assert fitted_psnr(fitted.image, truth) > fitted_psnr(wrong.image, truth) + 2.5


def test_a_psf_that_does_not_fit_is_warned_of_and_smoothed_for():
    image = recorded(
        blurred_view("cells", (20, 72, 72), pupil_psf(1.2, *OPTICS[1:], SPACING, 55), 2), 2000
    ).image
    (right, quiet), (wrong, warned) = (
        told(image, ddm.Deconvolution(psf), spacing=SPACING, max_iter=1)
        for psf in (ddm.psf.widefield(na, *OPTICS[1:], SPACING, planes=55) for na in (1.2, 1.4))
    )
    assert not any("does not fit" in each for each in quiet.warnings)
    assert "The PSF does not fit" in warned.warnings[0]
    assert wrong.model.weight > 4 * right.model.weight


@pytest.mark.parametrize(
    ("image", "why"),
    [
        (lambda: stack().image, "no other explains"),
        (lambda: np.random.default_rng(0).poisson(100, (8, 40, 40)), "no other explains"),
        (lambda: np.random.default_rng(7).poisson(100, (8, 40, 40)), "no other explains"),
        (lambda: np.full((8, 40, 40), 7), "no specimen"),
        (lambda: np.full((8, 40, 40), np.nan), "no specimen"),
        (lambda: stack().image[:3], "too small"),
    ],
)
def test_the_stated_psf_is_kept_without_evidence(image, why):
    psf, said = fit(image := image())
    assert re.match(f"The stated PSF is kept, as .*{why}", said)
    stated = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * len(image) + 15)
    np.testing.assert_array_equal(psf, stated)


def test_only_a_small_sample_of_a_huge_stack_is_read():
    image = Lazy(np.broadcast_to(np.uint16(100), (50, 20000, 20000)))
    fit(image)
    assert sum(image.reads) < 2**21


@pytest.mark.slow
def test_the_direction_is_the_users_or_else_found(tmp_path):
    image, sample = stack(depth=-12).image, {"sample_index": 1.44, "depth": 12}
    psf, said = fit(image, **sample)
    assert "planes going towards the coverslip" in said
    into = ddm.psf.widefield(*OPTICS, SPACING, planes=39, **sample)
    assert np.abs(psf - into[::-1]).sum() < 0.6 * np.abs(psf - into).sum()
    file = ddm.open_image(write(tmp_path / "a.tif", image))
    with pytest.warns(UserWarning, match="taken to go into the sample"):
        np.testing.assert_array_equal(ddm.psf.for_image(file, **sample)[0], into)
    with warnings.catch_warnings(action="error"):
        [given] = ddm.psf.for_image(file, **sample, direction="towards-coverslip")
    np.testing.assert_array_equal(given, into[::-1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(np.ones((30, 30))), "one stack with the axes z, y and x"),
        (lambda: fit(stack().image, direction="up"), "direction is into-sample or towards"),
        (lambda: fit(stack().image, aberration=30), "in waves RMS"),
        (lambda: ddm.psf.fitted(stack().image, 1.4, 520, 1.515, SPACING), "is in µm"),
    ],
)
def test_bad_input_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_folder_holds_the_first_fit_and_the_notes_record_it(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    image, optics = stack(1.25, depth=15).image, (Optics("transmitted"), STATED)
    for name, each in ("a", image), ("b", stack().image):
        write(tmp_path / f"in/{name}.tif", np.stack([each[::-1], each], 1), "ZCYX", optics)
    other = optics[0], replace(STATED, numerical_aperture=1.3)
    write(tmp_path / "in/other.tif", np.stack([image, image], 1), "ZCYX", other)
    recipe = tmp_path / "recipe.txt"
    recipe.write_text("automatic = first file\n[deconvolution]\nfit-psf = yes\nmax-iter = 16\n")
    main(["run", str(recipe), str(tmp_path / "in"), str(tmp_path / "out")])
    aperture, waves = found_in(fit(image)[1])
    said = "".join(capsys.readouterr())
    assert (
        f"c1: The PSF was fitted to the stack. The objective acts as one of NA {aperture}" in said
    )
    assert "cannot be held: it is for widefield, NA 1.4" in said
    first, second = (ddm.open_image(tmp_path / f"out/{name}.tif") for name in "ab")
    for result in first, second:
        [_, noted] = result._notes["chain"][0]["fit"]
        assert noted == {"numerical_aperture": aperture, "aberration": waves}
        assert result.optics[1] == STATED
    assert f"fitted to the stack as NA {aperture}, spherical aberration +" in methods_text(
        first._notes
    )
    assert "fitted to the first stack" in methods_text(second._notes)
    np.testing.assert_array_equal(first.data[:, 0], image[::-1])

    main(["deconvolution", str(tmp_path / "out/a.tif"), str(tmp_path / "c.tif"), "--max-iter=1"])
    assert "deconvolved already" in capsys.readouterr().err


def test_a_given_wavelength_goes_to_the_channel_that_lacks_one(tmp_path):
    optics = STATED, replace(STATED, wavelength=None), replace(STATED, wavelength=0.6)
    file = ddm.open_image(write(tmp_path / "a.tif", np.ones((3, 8, 8), "u2"), "CYX", optics))
    found = ddm.psf.for_image(file, wavelength=0.461)
    for psf, wavelength in zip(found, (0.52, 0.461, 0.6), strict=True):
        np.testing.assert_array_equal(psf, ddm.psf.widefield(1.4, wavelength, 1.515, SPACING[1:]))


def test_a_deltavision_file_that_is_deconvolved_already_says_so(tmp_path):
    path = instruments.write_dv(tmp_path / "a.dv", np.ones((2, 3, 20, 24), "u2"))
    content = bytearray(path.read_bytes())
    content[304:312] = b"DECON3D:"  # in its second title
    path.write_bytes(content)
    with pytest.warns(UserWarning, match="is deconvolved already"):
        ddm.open_image(path)


def test_the_command_takes_an_immersion_by_its_name(tmp_path, capsys):
    path = write(
        tmp_path / "a.tif", stack().image[6], "YX", (replace(STATED, refractive_index=None),)
    )
    command = ["deconvolution", path, str(tmp_path / "b.tif"), "--max-iter=1"]
    assert main([*command, "--medium=Oil"]) == 3
    assert "medium 1.515" in capsys.readouterr().err
    with contextlib.suppress(SystemExit):
        main([*command, "--medium=honey"])
    assert "or air, water, glycerol or oil, not 'honey'" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["Brightfield", "DIC", "TL Phase", "BFP"])
def test_a_channel_that_is_named_as_transmitted_light_is_left_as_it_is(tmp_path, capsys, name):
    pixels, path = stack().image[5:7], str(tmp_path / "a.ome.tif")
    steps = {"PhysicalSizeY": SPACING[1], "PhysicalSizeX": SPACING[2]}
    tifffile.imwrite(
        path, pixels, metadata={"axes": "CYX", "Channel": {"Name": ["GFP", name]}} | steps
    )
    optics = "--psf=widefield", "--na=1.4", "--medium=oil", "--emission=520"
    main(["deconvolution", path, str(tmp_path / "b.tif"), "--max-iter=16", *optics])
    is_kept = np.allclose(ddm.open_image(tmp_path / "b.tif").data[1], pixels[1], rtol=1e-6)
    assert is_kept == (f"{name} is transmitted light" in capsys.readouterr().err) == (name != "BFP")


def test_a_held_fit_is_turned_over_for_a_file_that_goes_the_other_way(tmp_path):
    optics = replace(STATED, direction="towards-coverslip")
    file = ddm.open_image(write(tmp_path / "a.tif", stack().image, optics=(optics,)))
    found = {"numerical_aperture": 1.3, "aberration": 0.1}
    first = STATED.known() | {"direction": "into-sample"}
    values = {"fit_psf": True, "held_fit": [(first, found | {"direction": "into-sample"})]}
    assert RequestBuilder(Step(ddm.Deconvolution, values), file).psf.used == [
        replace(optics, **found)
    ]
