"""Beads as they are really recorded: among faults and clumps, and in files with their own axes."""

import re
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.pupils import pupil_psf
from napari_ddm.cli import main
from napari_ddm.operators.blur import half_widths
from napari_ddm.psf.measured_psf import MeasuredPsf
from napari_ddm.psf.specifications import PsfGrid
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import Step
from tests.helpers import real_image
from tests.psf.test_fit import STATED, write

SIGMA, SHAPE = (2.5, 1.6, 1.6), (27, 96, 96)
TAGS = {"imagej": True, "resolution": (10, 10)}


def light(sigma=SIGMA, extra=()):
    """Nine beads with peaks of 1000, and more at some places, as multiples of one."""
    points = np.zeros(SHAPE)
    points[13, 16::32, 16::32] = 1
    peak = ndimage.gaussian_filter(points, sigma).max()
    for place, times in extra:
        points[place] += times
    return 1000 / peak * ndimage.gaussian_filter(points, sigma)


def camera(photons):
    random = np.random.default_rng(0)
    return (random.poisson(photons) + random.normal(100, 2, photons.shape)).round().astype("u2")


def measured(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        psf = ddm.psf.measured(*arguments, **options)
    return psf, " ".join(str(each.message) for each in said)


def assert_is_gaussian(psf, sigma=SIGMA):
    impulse = np.zeros(psf.shape)
    impulse[*np.array(psf.shape) // 2] = 1
    error = psf - ndimage.gaussian_filter(impulse, sigma, mode="constant")
    assert np.abs(ndimage.gaussian_filter(error, 1)).sum() < 0.07  # less the shot noise


def with_faults(index, value):
    image = camera(light())
    image[index] += value
    return image


Z, Y, X = np.indices(SHAPE)
CASES = {
    "a hot pixel": (lambda: with_faults(np.s_[:, 30, 33], 30000), "faulty.*averaged 9"),
    "a hot pixel on a bead": (lambda: with_faults(np.s_[:, 18, 17], 9000), "faulty.*averaged 9"),
    "a cosmic ray": (lambda: with_faults(np.s_[5, 60, 30:32], 50000), "faulty.*averaged 9"),
    "a bad column": (lambda: with_faults(np.s_[..., 21], 300), "faulty.*averaged 9"),
    "a bright clump": (lambda: camera(light(extra=[((13, 48, 48), 6)])), "8 beads.*1 clumped"),
    "a pair": (lambda: camera(light(extra=[((13, 48, 51), 1)])), "8 beads.*1 clumped"),
    "one above another": (lambda: camera(light(extra=[((22, 48, 48), 1)])), "8 beads"),
    "a clipped bead": (
        lambda: camera(light(extra=[((13, 16, 48), 9)])).clip(max=4095),
        "8 beads.*1 saturated",
    ),
    "a fading background": (lambda: camera(light() + 300 * 0.93**Z), "averaged 9"),
    "a vignette": (
        lambda: camera(light() + 600 * np.exp(-((Y - 30) ** 2 + (X - 60) ** 2) / 2e4)),
        "averaged 9",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_whatever_is_not_one_good_bead_is_left_out(case):
    image, words = CASES[case]
    psf, said = measured(image())
    assert re.search(words, said), said
    assert_is_gaussian(psf)


def test_sound_beads_have_no_faults_and_their_widths_are_reported():
    said = measured(camera(light()), bead_spacing=(0.2, 0.1, 0.1))[1]
    assert ("faulty" in said, "left out" in said) == (False, False)
    widths = re.search(r"FWHM along z, y, x is (\S+) × (\S+) × (\S+) µm", said).groups()
    np.testing.assert_allclose(
        np.float64(widths), 2.355 * np.multiply(SIGMA, (0.2, 0.1, 0.1)), 0.03
    )


def test_beads_that_are_all_saturated_are_refused():
    with pytest.raises(ValueError, match="Every bead is saturated, at 4000"):
        ddm.psf.measured(camera(10 * light()).clip(max=4000))


def test_an_aberrated_widefield_bead_is_one_bead_and_keeps_its_cone():
    true = pupil_psf(*OPTICS, SPACING, 25, spherical=0.1)
    psf, said = measured(camera(2e4 * true / true.max()))
    assert ("left out" in said, "averaged" in said) == (False, False)
    planes = psf.sum(axis=(1, 2))
    assert len(planes) >= 23
    assert planes[len(planes) // 2 - 5] == pytest.approx(planes[len(planes) // 2], rel=0.15)


def test_crowded_widefield_beads_keep_the_light_that_reaches_their_sides():
    true = pupil_psf(1.3, *OPTICS[1:], SPACING, 31, depth=8)
    points = np.zeros((31, 80, 80))
    points[15, 20:80:38, 20:80:38] = 5000 / true.max()
    psf, said = measured(camera(signal.fftconvolve(points, true, "same").clip(0)))
    assert "averaged 4 beads" in said
    assert (len(psf), psf.sum(axis=(1, 2)).min() > 0.05 / len(psf)) == (31, True)


def test_a_real_psf_keeps_its_shape():
    given = np.asarray(real_image("grid_psf_measured.tif").data)
    psf, said = measured(given)
    assert "centred it on" in said
    np.testing.assert_allclose(half_widths(psf), half_widths(given.astype(float)), rtol=0.1)


@pytest.fixture
def two_channels(tmp_path):
    stack = np.stack([camera(light()), camera(light((3, 2, 2)))], 1)
    metadata = {"axes": "ZCYX", "spacing": 0.2, "unit": "um"}
    tifffile.imwrite(tmp_path / "beads.tif", stack, metadata=metadata, **TAGS)
    return tmp_path / "beads.tif"


def test_a_files_channels_each_give_a_psf_and_a_stack_serves_a_plane(two_channels):
    for psf, sigma in zip(measured(two_channels)[0], (SIGMA, (3, 2, 2)), strict=True):
        assert_is_gaussian(psf, sigma)
    (first, _), said = measured(two_channels, (0.05, 0.05))
    assert "its focal plane is used" in said
    assert_is_gaussian(first, (3.24, 3.24))


@pytest.mark.parametrize("is_beads", [True, False])
@pytest.mark.parametrize("space", ["ZYX", "XZY", "YX", "ZX"])
def test_the_exported_code_gives_the_same_psfs(two_channels, space, is_beads):
    grid = PsfGrid(space, tuple(0.2 if name == "Z" else 0.1 for name in space), None)
    psf = MeasuredPsf.from_file(str(two_channels), is_beads=is_beads)
    made = psf.make(grid, lambda _: None)
    assert made[0].ndim == len(space)
    if not is_beads:
        assert made[0].shape == tuple(27 if name == "Z" else 96 for name in space)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(eval(psf.python(grid)[1]), made[1])


def test_the_command_gives_theorys_widths_and_counts_the_channels(two_channels, tmp_path, capsys):
    pixels = camera(np.zeros((6, 2, 20, 20)))
    image = write(tmp_path / "a.tif", pixels, "ZCYX", (STATED, STATED))
    flags = [f"--beads={two_channels}", "--max-iter=1"]
    assert main(["deconvolution", image, str(tmp_path / "b.tif"), *flags]) == 3
    said = capsys.readouterr().err
    assert re.search(r"Channel 2: .* µm, where theory gives 0.5\d* × 0.2\d* .* far wider", said), (
        said
    )
    image = write(tmp_path / "c.tif", pixels[:, 0])
    assert main(["deconvolution", image, str(tmp_path / "d.tif"), *flags]) == 2
    assert "The PSF has 2 channels, but the image has 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("own", "image", "values", "expected", "says"),
    [
        (["GFP", "DAPI"], ["dapi", "GFP"], {}, [1, 0], ""),
        (["DAPI", "GFP"], ["DAPI", "GFP"], {"channels": ("GFP", "DAPI")}, [1, 0], ""),
        (["Cy5", "GFP"], ["DAPI", "TRITC", "GFP"], {"channel": "GFP"}, [1], ""),
        (["a", "b"], ["DAPI", "BF", "GFP"], {}, [0, None, 1], "BF is transmitted light"),
        (["a"], ["BF", "GFP"], {}, [None, 0], "BF is transmitted light"),
        (["GFP", "Cy5"], ["DAPI", "GFP"], {}, [0, 1], "taken in their order"),
    ],
)
def test_a_psfs_channels_serve_those_of_their_names_and_no_transmitted_light(
    tmp_path, own, image, values, expected, says
):
    psfs = np.array([np.pad(np.ones((n, n)), 3 - n // 2) for n in (3, 5)], "f4")[: len(own)]
    for name, pixels, names in (
        ("psf", psfs, own),
        ("a", np.ones((len(image), 20, 20), "f4"), image),
    ):
        metadata = {"axes": "CYX", "Channel": {"Name": names}}
        tifffile.imwrite(
            tmp_path / f"{name}.ome.tif", pixels, metadata=metadata, photometric="minisblack"
        )
    step = Step(ddm.Deconvolution, {"psf": str(tmp_path / "psf.ome.tif"), **values})
    builder = RequestBuilder(step, ddm.open_image(tmp_path / "a.ome.tif"))
    request = builder.build()
    made = request.model.psf if len(expected) > 1 else [request.model.psf]
    assert [np.count_nonzero(each) for each in made] == [
        {None: 1, 0: 9, 1: 25}[n] for n in expected
    ]
    said = " ".join(request.earlier_warnings)
    assert says in said if says else not said
    codes = builder.psf.python(builder.psf_grid)[-len(expected) :]
    assert [np.count_nonzero(eval(code)) for code in codes] == [*map(np.count_nonzero, made)]
