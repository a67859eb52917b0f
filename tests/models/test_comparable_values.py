"""Deconvolved intensities that can be compared, and images that cannot be deconvolved."""

import numpy as np
import pytest
from scipy import signal

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.recorded_stacks import GAIN, Stack, recorded
from tests.helpers import blocks, told

GAUSSIAN = ddm.psf.gaussian((1.2, 1.2))


def image_of(specimen, psf, background=0):
    light = signal.fftconvolve(specimen, psf, "same").clip(0) + background
    return recorded(Stack(light, specimen), 1).image


@pytest.mark.slow
def test_physical_values_are_the_light_in_focus_at_any_depth():
    specimen, true = np.zeros((24, 48, 48)), ddm.psf.widefield(*OPTICS, SPACING, planes=49)
    specimen[10:14, 18:30, 18:30] = 200
    image = image_of(specimen, true / true[24].sum())
    for stack, planes in (image, 49), (image[6:-6], 49), (image[6:-6], 25):
        psf = ddm.psf.widefield(*OPTICS, SPACING, planes=planes)
        result = ddm.solve(stack, ddm.Deconvolution(psf, normalize="physical"), spacing=SPACING)
        light = (result.image - np.median(result.image))[:, 14:34, 14:34].sum() / GAIN
        assert light == pytest.approx(specimen.sum(), rel=0.04)


@pytest.mark.parametrize("border", ["open", "mirror"])
def test_physical_is_the_energy_of_a_psf_whose_focal_plane_sums_to_one(border):
    image, psf = 100 * blocks((6, 20, 20), 0) + 10, ddm.psf.gaussian((1, 1, 1))
    share, options = psf[len(psf) // 2].sum(), {"border": border, "offset": 0}
    physical = ddm.solve(image, ddm.Deconvolution(psf, 0.01, normalize="physical", **options))
    released = ddm.solve(image, ddm.Deconvolution(psf, 0.01 * share, **options))
    np.testing.assert_allclose(physical.image, share * released.image, rtol=1e-3)
    assert ("normalize" in repr(physical.model), "normalize" in repr(released.model)) == (
        True,
        False,
    )


def test_stray_light_in_a_far_plane_of_the_psf_does_not_set_the_physical_scale():
    psf, image = np.pad(ddm.psf.gaussian((1, 1, 1)), 2), np.full((6, 20, 20), 100.0)
    psf[[0, -1]] = 1.5 * (focal := psf[len(psf) // 2].sum()) / psf[0].size
    model = ddm.Deconvolution(psf, 0.01, border="mirror", normalize="physical")
    np.testing.assert_allclose(
        ddm.solve(image + blocks(image.shape, 0) / 100, model).image.mean(),
        100 * focal / psf.sum(),
        rtol=0.01,
    )


@pytest.mark.parametrize("background", [0, 30])
def test_a_few_dim_spots_keep_their_light(background):
    specimen = np.zeros((256, 256))
    specimen[16::32, 16::32] = 300
    found = ddm.solve(image_of(specimen, GAUSSIAN, background), ddm.Deconvolution(GAUSSIAN)).image
    average = found.reshape(8, 32, 8, 32).mean(axis=(0, 2)) / GAIN
    assert np.sum(average[12:21, 12:21] - np.median(average)) == pytest.approx(300, rel=0.08)


@pytest.mark.parametrize("options", [{}, {"tile": 16}, {"method": "augmented-lagrangian"}])
def test_a_channel_whose_psf_does_not_blur_is_left_as_it_is(options):
    image = np.random.default_rng(0).poisson(300 * blocks((2, 40, 40), 0) + 20).clip(max=300)
    model = ddm.Deconvolution([np.ones((1, 1)), GAUSSIAN], background=10)
    result, monitor = told(image, model, axes="CYX", max_iter=32, **options)
    np.testing.assert_allclose(result.image[0], image[0], rtol=1e-6)
    assert not np.allclose(result.image[1], image[1], rtol=0.1)
    assert not any(each.startswith("Channel 1") for each in monitor.warnings)


@pytest.mark.parametrize(
    ("image", "fields", "words"),
    [
        (100 * blocks((40, 40)) - 32768, {}, "no light above 0.*negative"),
        (100 * blocks((40, 40)) + 50, {"background": 500}, "no light above 500.*lower one"),
        (100 * blocks((40, 40)) - 110, {}, "Most.*negative"),
        (np.random.default_rng(0).normal(100, 2, (150, 150)), {}, "no light above its offset"),
    ],
)
def test_an_image_without_light_is_warned_of(image, fields, words):
    with pytest.warns(UserWarning, match=words):
        ddm.solve(image, ddm.Deconvolution(GAUSSIAN, **fields), max_iter=16)
