import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_ddm as ddm
from benchmarks import background as benchmark
from benchmarks.specimens import camera, touching_nuclei
from napari_ddm.objects import background
from tests.helpers import told

NUCLEI, LABELS = touching_nuclei((256, 256), photons=10**4)
LIGHT = benchmark.light_of(NUCLEI, LABELS)
GROUNDS = dict(
    benchmark.backgrounds(touching_nuclei((256, 256), seed=1)[0], np.random.default_rng(0))
)


def recorded(light):
    return camera(light, np.random.default_rng(0))


@pytest.mark.parametrize(("name", "most"), [("Flat", 1), ("Vignette", 1), ("Haze", 2)])
def test_a_known_background_is_found(name, most):
    result, said = told(image := recorded(LIGHT + GROUNDS[name]), ddm.Background())
    assert benchmark.error(image - result.image, GROUNDS[name] + 100, LIGHT, LABELS) < most
    assert not said.warnings
    np.testing.assert_array_equal(ddm.solve(image, result.model).image, result.image)


def test_blocks_leave_no_seam_and_tiles_and_files_change_nothing(monkeypatch, tmp_path):
    image, model = recorded(np.tile(LIGHT, 3) + np.linspace(100, 300, 768)), ddm.Background(60)
    whole = ddm.solve(image, model).image
    monkeypatch.setattr(background, "_BLOCK_CELLS", 40)
    in_blocks = ddm.solve(image, model).image
    # The noise is 14.
    assert np.std(in_blocks - whole) < 0.7
    assert np.abs(np.diff(in_blocks - whole).mean(axis=0)).max() < 0.3
    tifffile.imwrite(tmp_path / "in.tif", image)
    options = {"out": tmp_path / "out.ome.zarr", "tile": 100}
    saved = ddm.solve(ddm.open_image(tmp_path / "in.tif"), model, **options).image
    np.testing.assert_allclose(saved, in_blocks, atol=1e-3)


def test_each_plane_and_channel_of_a_stack_has_its_own_background():
    stack, labels = touching_nuclei((12, 100, 100), (3, 1, 1), 18, photons=10**4)
    light = (stack - 1100.0).clip(0) / 100 * ndimage.binary_dilation(labels > 0, iterations=2)
    haze = 100 + 20 * np.arange(12)[:, None, None] + np.arange(100)
    image = recorded(np.array([light + haze, light + 2 * haze]))
    result = ddm.solve(image, ddm.Background(), axes="CZYX", spacing=(3, 1, 1)).image
    np.testing.assert_allclose(result[:, labels > 0].mean(1), light[labels > 0].mean(), rtol=0.03)


def test_a_margin_without_data_stays_0_and_does_not_pull_the_background_down():
    image = recorded(LIGHT + 200)
    image[:, :40] = 0
    result = told(image, ddm.Background())[0].image
    assert not result[:, :40].any()
    assert abs((result - LIGHT)[:, 40:50].mean()) < 1.5


@pytest.mark.parametrize("kind", ["full field", "dark objects"])
def test_too_little_clear_background_is_pointed_out(kind):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=LIGHT.shape), 3)
    light = 500 * np.exp(0.4 * texture / texture.std()) if kind == "full field" else 900 - 3 * LIGHT
    [warning] = told(recorded(light), ddm.Background())[1].warnings
    assert "intensities will be" in warning


@pytest.mark.parametrize(
    ("image", "size", "words"),
    [(NUCLEI, 0.5, "in pixels"), (NUCLEI, 10**5, "in pixels"), (NUCLEI * np.nan, None, "NaN")],
)
def test_bad_input_is_named(image, size, words):
    with pytest.raises(ValueError, match=words):
        ddm.solve(image, ddm.Background(size))


def test_a_dask_array_gives_what_its_pixels_give():
    image = np.array([touching_nuclei((90, 100), seed=seed)[0] for seed in (0, 1)])
    for model in (ddm.Background(), ddm.Objects()):
        lazy, expected = (ddm.solve(n, model, axes="CYX") for n in (da.stack(image), image))
        np.testing.assert_array_equal(lazy.image, expected.image)
