import numpy as np
import pytest

import napari_ddm as ddm
from benchmarks import recordings
from benchmarks.specimens import filaments
from tests.helpers import told

CENTRES = (
    np.indices((12, 12)).reshape(2, -1).T * 20 + 15 + np.random.default_rng(1).random((144, 2))
)
Y, X = np.indices((256, 256))
SPOTS = sum(0.5 ** (((Y - y) ** 2 + (X - x) ** 2) / 1.2**2) for y, x in CENTRES)  # 2.4 pixels wide


def recorded(photons, share):
    """An image with defects, the same without, and where they are."""
    random = np.random.default_rng(0)
    good = recordings.camera(SPOTS, random, photons)[0].astype(np.uint16)
    draw, f = random.random(good.shape), good.copy()
    f[draw < share] = random.uniform(1, 4, np.sum(draw < share)) * good.max()
    f[draw > 1 - share] = 0
    return f, good, f != good


@pytest.mark.parametrize("photons", [10, 300, 5000])
@pytest.mark.parametrize("share", [0.001, 0.01])
def test_defects_go_and_all_else_stays(photons, share):
    f, good, defects = recorded(photons, share)
    result = ddm.solve(f, ddm.HotPixels())
    assert result.converged
    mended = np.abs(result.image - good) < 0.5 * np.abs(f - good.astype(float))
    assert mended[defects].mean() > 0.99
    assert (result.image != f)[~defects].mean() < 0.001
    peaks = tuple(CENTRES.round().astype(int).T)
    assert (result.image[peaks] / good[peaks])[~defects[peaks]].min() > 0.95


def test_a_defect_becomes_the_median_of_its_neighbours():
    f = np.random.default_rng(0).normal(100, 1, (40, 50))
    f[10, 20], f[0, 0], f[30, 30:32] = 900, -500, 700
    image = ddm.solve(f, ddm.HotPixels(threshold=6), dtype=float).image
    assert image[10, 20] == np.median(np.delete(f[9:12, 19:22], 4))
    assert np.argwhere(image != f).tolist() == [[0, 0], [10, 20], [30, 30], [30, 31]]


def test_a_line_of_one_pixel_and_single_photons_are_no_defects():
    random = np.random.default_rng(0)
    line = random.normal(100 + 500 * (X == Y), 3)[::-1]
    photons = recordings.photomultiplier(filaments((256, 256), 12, 2), random)[0]
    for f in line, photons, random.poisson(0.05 + 3 * SPOTS):
        assert np.mean(ddm.solve(f, ddm.HotPixels(), dtype=float).image != f) < 0.001


@pytest.mark.parametrize(
    "options",
    [
        {"tile": 37},
        {"tile": 20, "method": ddm.methods.Overlap(1)},
        {"memory": "900kB", "workers": 2},
    ],
)
def test_tiles_and_the_disk_change_nothing(options, tmp_path):
    f, *_ = recorded(300, 0.02)
    tiled = ddm.solve(f, ddm.HotPixels(), out=tmp_path / "a.zarr", **options)
    np.testing.assert_array_equal(tiled.image, ddm.solve(f, ddm.HotPixels(), workers=1).image)


@pytest.mark.parametrize("axes", ["ZYX", "YXZ", "TYX"])
def test_each_plane_is_mended_alone(axes):
    f, *_ = recorded(300, 0.01)
    alone, at = ddm.solve(f, ddm.HotPixels()), 2 * (axes == "YXZ")
    stack = ddm.solve(np.stack([f] * 5, at), alone.model, axes=axes).image
    np.testing.assert_array_equal(stack, np.stack([alone.image] * 5, at))


def test_it_says_how_many_it_replaces():
    f, _, defects = recorded(300, 0.005)
    [text] = told(f, ddm.HotPixels())[1].messages
    assert float(text.split()[1].rstrip("%")) == pytest.approx(100 * defects.mean(), rel=0.15)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2), (30, 40)])
def test_small_and_constant_images_come_back(shape):
    np.testing.assert_array_equal(ddm.solve(np.full(shape, 7), ddm.HotPixels()).image, 7)


def test_a_method_without_overlap_is_refused():
    with pytest.raises(ValueError, match="Choose from: overlap"):
        ddm.solve(SPOTS, ddm.HotPixels(), method="augmented-lagrangian")
