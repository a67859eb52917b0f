import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

import napari_ddm as ddm
from napari_ddm import psf
from napari_ddm.io.metadata import Optics
from napari_ddm.psf.optics import OPTICS

OIL = (1.4, 0.52, 1.515)


def fwhm(profile, step=1):
    fine = np.interp(np.arange(0, len(profile) - 1, 0.01), range(len(profile)), profile)
    return np.count_nonzero(fine > fine.max() / 2) * 0.01 * step


def test_a_gaussian_is_scipys():
    found = psf.gaussian((0, 1.5, 0.8))
    impulse = signal.unit_impulse(found.shape, "mid")
    np.testing.assert_allclose(
        found, ndimage.gaussian_filter(impulse, (0, 1.5, 0.8), mode="constant")
    )
    in_microns = psf.gaussian(fwhm=(0.6, 0.3), spacing=(0.02, 0.02))
    assert fwhm(in_microns.sum(axis=1), 0.02) == pytest.approx(0.6, rel=0.01)


def test_at_a_low_aperture_widefield_is_airys_pattern_and_a_sinc_along_the_axis():
    aperture, wavelength, (dz, dx) = 0.1, 0.5, (10, 0.1)
    found = psf.widefield(aperture, wavelength, 1, (dz, dx, dx), shape=(41, 1, 161))[:, 0]
    v = 2 * np.pi * aperture / wavelength * dx * np.arange(1, 81)
    np.testing.assert_allclose(
        found[20, 81:] / found.max(), (2 * special.j1(v) / v) ** 2, atol=5e-3
    )
    axial = np.sinc(np.arange(-20, 21) * dz * aperture**2 / (2 * wavelength)) ** 2
    np.testing.assert_allclose(found[:, 80] / found.max(), axial, atol=5e-3)


def test_at_a_high_aperture_widefield_is_a_sum_of_polarised_plane_waves():
    (aperture, wavelength, index), (dz, dx) = OIL, (0.2, 0.02)
    ky, kx = np.meshgrid(*[np.linspace(-1, 1, 301) * aperture / index] * 2, indexing="ij")
    pupil = np.hypot(ky, kx) <= aperture / index
    ky, kx = ky[pupil], kx[pupil]
    kz, k = np.sqrt(1 - ky**2 - kx**2), 2 * np.pi * index / wavelength
    fields = [
        1 - kx**2 / (1 + kz),
        kx * ky / (1 + kz),
        kx,
        1 - ky**2 / (1 + kz),
        kx * ky / (1 + kz),
        ky,
    ]
    z, x = np.meshgrid(np.arange(4) * dz, np.arange(25) * dx, indexing="ij")
    waves = np.exp(1j * k * (z[..., None] * kz + x[..., None] * kx)) / np.sqrt(kz)
    expected = sum(np.abs(waves @ field) ** 2 for field in fields)
    found = psf.widefield(*OIL, (dz, dx, dx), shape=(7, 1, 49))[3:, 0, 24:]
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.01)


def test_every_widefield_plane_holds_the_same_light_even_in_coarse_pixels():
    planes = psf.widefield(0.8, 0.5, 1, (0.5, 0.6, 0.6), shape=(9, 61, 61)).sum(axis=(1, 2))
    np.testing.assert_allclose(planes, 1 / 9, rtol=0.01)


def test_a_psf_for_a_stack_is_as_deep_and_holds_its_cone():
    planes = psf.widefield(0.8, 0.5, 1.33, (0.5, 0.3, 0.3), planes=40).sum(axis=(1, 2))
    np.testing.assert_allclose(planes, np.full(41, 1 / 41), rtol=0.03)


@pytest.mark.parametrize("pinhole", [0.01, 1, 2.5])
def test_confocal_is_the_laser_times_the_emission_through_a_disc(pinhole):
    spacing, shape = (0.2, 0.02, 0.02), (5, 101, 101)
    laser, emitted = (psf.widefield(1.4, w, 1.515, spacing, shape=shape) for w in (0.488, 0.52))
    disc = np.hypot(*np.mgrid[-30:31, -30:31]) * 0.02 <= pinhole * 0.61 * 0.52 / 1.4
    expected = (laser * signal.convolve(emitted, disc[None], "same"))[:, 30:-30, 30:-30]
    found = psf.confocal(*OIL, spacing, excitation=0.488, pinhole=pinhole, shape=(5, 41, 41))
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.01)


@pytest.mark.parametrize("model", [psf.widefield, psf.confocal])
@pytest.mark.parametrize("spacing", [(0.3, 0.1, 0.1), (0.1, 0.07)])
def test_the_defaults_are_centred_and_sum_to_one(model, spacing):
    found = model(*OIL, spacing)
    assert np.unravel_index(found.argmax(), found.shape) == tuple(n // 2 for n in found.shape)
    assert (found.ndim, found.sum()) == (len(spacing), pytest.approx(1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: psf.widefield(1.4, 0.5, 1.33, (1, 1)),
            r"aperture \(1.4\) must be below refractive",
        ),
        (lambda: psf.widefield(0, 0.5, 1.33, (1, 1)), "numerical_aperture must be positive"),
        (lambda: psf.widefield(0.5, 520, 1, (1, 1)), "wavelength is 520, but is in µm"),
        (lambda: psf.widefield(0.5, 0.5, 0.9, (1, 1)), "refractive_index is 0.9"),
        (lambda: psf.widefield(*OIL, (200, 65, 65)), "spacing .* Give it in µm"),
        (lambda: psf.widefield(*OIL, (2e-7, 6e-8, 6e-8)), "psf would be .* GB of memory"),
        (lambda: psf.widefield(*OIL, (0.1,)), "spacing has 1 values"),
        (lambda: psf.confocal(*OIL, (1, 1), excitation=0.6), "excitation .* is longer"),
        (lambda: psf.confocal(*OIL, (1, 1), pinhole=50), "Airy units"),
        (lambda: psf.gaussian(), "either sigma or fwhm"),
        (lambda: psf.gaussian((1e5, 1e5)), "psf would be"),
        (lambda: ddm.Deconvolution(np.broadcast_to(1, (10**5,) * 3)), "psf would be"),
        (lambda: psf.measured(np.random.default_rng(0).normal(100, 5, (40, 40))), "no bead"),
        (lambda: psf.measured(np.full((9, 9), 7)), "no bead"),
        (lambda: psf.measured("lost.tif"), "Cannot open 'lost.tif'"),
    ],
)
def test_the_impossible_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()


SIGMA = np.array([2.0, 1.6, 2.2])


def beads_at(centres, shape=(29, 90, 100), peak=3000):
    grid = np.indices(shape).T
    light = sum(
        np.exp(-0.5 * (((grid - centre) / SIGMA) ** 2).sum(axis=-1)).T for centre in centres
    )
    return np.random.default_rng(0).poisson(peak * light + 100).astype(np.uint16)


def assert_is_the_bead(found, zoom=1):
    assert found.min() >= 0
    np.testing.assert_allclose(ndimage.center_of_mass(found), np.array(found.shape) // 2, atol=0.06)
    grid = np.indices(found.shape).T - np.array(found.shape) // 2
    variance = (SIGMA**2 - 1 / 12) * zoom**2 + 1 / 12  # a voxel gathers light over its width
    truth = np.exp(-0.5 * (grid**2 / variance).sum(axis=-1)).T
    assert np.abs(found - truth / truth.sum()).sum() < 0.08
    assert (np.array(found.shape) < 9 * SIGMA * zoom).all()


def test_one_bead_off_centre_on_a_background():
    with pytest.warns(
        UserWarning, match=r"background of (100|99.9), centred it on \(12.3, 30.6, 70.[45]"
    ):
        assert_is_the_bead(psf.measured(beads_at([(12.3, 30.6, 70.5)])))


def test_lone_beads_are_averaged_and_a_close_pair_is_left_out():
    lone, pair = [(14.2, 20, 20.4), (13, 22.7, 75), (15, 68.5, 22)], [(14, 65, 70), (14, 68, 74)]
    with pytest.warns(UserWarning, match="averaged 3 beads"):
        assert_is_the_bead(psf.measured(beads_at(lone + pair)))


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_file_is_resampled_to_the_images_voxels(tmp_path, kind):
    tags = {
        "imagej": {"resolution": (0.02, 0.02), "metadata": {"spacing": 100, "unit": "nm"}},
        "ome": {"metadata": {"PhysicalSizeZ": 0.1, "PhysicalSizeY": 0.05, "PhysicalSizeX": 0.05}},
    }[kind]
    tags["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(tmp_path / "b.tif", beads_at([(14, 40.5, 50)]), **{kind: True}, **tags)
    with pytest.warns(UserWarning, match=r"resampled it by \(0.5, 1.25, 1.25\)"):
        found = psf.measured(tmp_path / "b.tif", (0.2, 0.04, 0.04))
    assert_is_the_bead(found, np.array([0.5, 1.25, 1.25]))


def test_a_clean_widefield_psf_keeps_its_cone():
    given = psf.widefield(*OIL, (0.2, 0.08, 0.08))
    with pytest.warns(UserWarning, match="centred"):
        found = psf.measured(np.pad(given, [(3, 0), (0, 5), (2, 0)]))
    assert found.shape[0] == given.shape[0]
    assert found.max() == pytest.approx(given.max(), rel=0.05)


def test_a_sample_of_another_index_is_gibson_and_lannis_pupil():
    """At a low aperture, where polarisation does not matter."""
    aperture, wavelength, sample, depth, (dz, dx) = 0.4, 0.5, 1.33, 600.0, (1.0, 0.1)
    options = {"shape": (61, 1, 41), "sample_index": sample, "depth": depth}
    found = psf.widefield(aperture, wavelength, 1.0, (dz, dx, dx), **options)[:, 0]
    sines = (np.arange(2000) + 0.5) / 2000 * aperture
    k, in_air, in_sample = (
        2 * np.pi / wavelength,
        np.sqrt(1 - sines**2),
        np.sqrt(sample**2 - sines**2),
    )

    def scalar(stage, radii):
        pupil = sines * np.exp(1j * k * (np.outer(stage, in_air) - depth * in_sample))
        return np.abs(pupil @ special.j0(k * np.outer(sines, radii))) ** 2

    stage = np.arange(400, 500, 0.02)
    focus = stage[scalar(stage, [0]).argmax()]
    expected = scalar(focus + dz * np.arange(-30, 31), dx * np.arange(-20, 21))
    assert np.unravel_index(found.argmax(), found.shape) == (30, 20)
    assert np.abs(found - found[::-1]).max() > 0.2 * found.max()
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.06)


def test_a_matched_sample_changes_nothing_and_depth_dims_the_peak():
    made = lambda **options: psf.widefield(*OIL, (0.2, 0.08, 0.08), planes=41, **options)  # noqa: E731
    np.testing.assert_allclose(made(sample_index=1.515, depth=30), made())
    peaks = [made(sample_index=1.33, depth=depth).max() for depth in (0, 5, 20)]
    assert made().max() > peaks[0] > peaks[1] > peaks[2]


@pytest.mark.slow
def test_two_photons_have_zipfels_widths():
    """Zipfel, Williams and Webb (2003), Nature Biotechnology 21, figure 4."""
    aperture, laser, index, steps = 0.6, 0.9, 1.33, (0.1, 0.02, 0.02)
    found = psf.confocal(aperture, 0.52, index, steps, excitation=laser, photons=2, pinhole=None)
    z, y, x = np.array(found.shape) // 2
    sideways, along = 0.320 / aperture, 0.532 / (index - np.sqrt(index**2 - aperture**2))
    to_fwhm = laser / np.sqrt(2) * 2 * np.sqrt(np.log(2))
    assert fwhm(found[z, y], steps[2]) == pytest.approx(sideways * to_fwhm, rel=0.05)
    assert fwhm(found[:, y, x], steps[0]) == pytest.approx(along * to_fwhm, rel=0.05)


def test_a_light_sheet_lights_each_plane_by_its_profile():
    found = psf.widefield(0.8, 0.52, 1.33, (0.25, 0.15, 0.15), sheet=2.0)
    assert fwhm(found.sum(axis=(1, 2)), 0.25) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("spacing", "words"),
    [
        ((0.2, 0.3, 0.3), "pixels are 0.3 µm, where 0.093"),
        ((1, 0.1, 0.1), "z step is 1 µm, where 0.28"),
    ],
)
def test_coarse_voxels_are_named_with_nyquists_step(spacing, words):
    with pytest.warns(UserWarning, match=words):
        psf.widefield(*OIL, spacing)
    with warnings.catch_warnings(action="error"):
        psf.widefield(*OIL, (0.3, 0.11, 0.11))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bead_on_the_cameras_offset_is_no_psf(ndim):
    clean = psf.widefield(*OIL, (0.2, 0.08, 0.08)[-ndim:], shape=(9, 25, 25)[-ndim:])
    bead = np.random.default_rng(0).poisson(3000 * clean / clean.max()) + 100
    assert "even level of 10" in ddm.Deconvolution(bead)._warnings()[0]
    for sound in clean, np.ones((9,) * ndim), psf.gaussian((3,) * ndim)[*[slice(8, -8)] * ndim]:
        assert not ddm.Deconvolution(sound)._warnings()


def test_the_table_of_optics_has_a_row_for_all_that_a_file_can_state():
    # Words, and a length that no PSF takes.
    others = {"microscope", "direction", "technique", "pinhole_diameter"}
    assert {each.name for each in OPTICS} == set(vars(Optics())) - others
