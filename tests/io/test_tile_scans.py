"""Series that touch on the stage are placed there, whichever way the stage's axes point."""

import numpy as np
import ome_types
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_ddm as ddm
from napari_ddm.io.arrays.files import RawArray
from napari_ddm.io.arrays.mosaic import Mosaic
from napari_ddm.io.arrays.views import Reshaped, indexed
from tests.io import instruments
from tests.io.opening import opened, pixels, specimen

TURNS = [np.diag(signs)[::way] for way in (1, -1) for signs in [(1, 1), (1, -1), (-1, 1), (-1, -1)]]


def origins(path, count):
    return [opened(path, n)[0]._metadata.calibration.origin for n in range(count)]


@pytest.mark.parametrize("turn", TURNS, ids=lambda turn: str(turn.tolist()))
def test_the_overlaps_tell_which_way_the_stage_points(tmp_path, turn):
    path, corners = instruments.write_tile_scan(
        tmp_path / "a.lif", specimen(), (2, 3), 64, 48, turn
    )
    np.testing.assert_allclose(np.array(origins(path, 6))[:, 1:], 0.1 * corners, atol=1e-6)
    tile, said = opened(path, 5)
    assert not said
    ddm.save(tmp_path / "a.ome.tif", tile)
    [plane] = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels.planes
    assert (plane.position_y, plane.position_x) == pytest.approx(5000 + 0.1 * turn @ corners[5])


def test_tiles_without_overlap_are_placed_with_a_warning(tmp_path):
    path, corners = instruments.write_tile_scan(tmp_path / "a.lif", specimen(), (2, 2), 64, 64)
    np.testing.assert_allclose(np.array(origins(path, 4))[:, 1:], 0.1 * corners, atol=1e-6)
    assert "do not confirm which way" in opened(path, 1)[1]


@pytest.mark.parametrize("step", [2, 100])
def test_repeats_of_a_field_and_fields_apart_stay_at_the_origin(tmp_path, step):
    path, _ = instruments.write_tile_scan(tmp_path / "a.lif", specimen(), (2, 2), 64, step)
    assert not np.any([each or 0 for each in origins(path, 4)])


def indices(shape):
    return st.tuples(*(st.integers(0, n - 1) | st.slices(n) for n in shape))


@pytest.fixture(scope="module")
def planes(tmp_path_factory):
    path, truth = tmp_path_factory.mktemp("planes") / "a.raw", pixels(2, 11, 5, 6)
    truth.tofile(path)
    return RawArray(path, truth.shape, truth.dtype, (1,) * 4, 0), truth


@settings(derandomize=True, deadline=None)
@given(index=indices((2, 9, 11)))
def test_any_part_of_a_mosaic(planes, index):
    array, truth = planes
    corners, whole = np.array([(0, 0, 0), (0, 4, 2), (0, 1, 5)]), np.zeros((2, 9, 11), "u2")
    for n, (_, y, x) in enumerate(corners):
        whole[:, y : y + 5, x : x + 6] = truth[:, n]
    mosaic = Mosaic.of([indexed(array, np.s_[:, n]) for n in range(3)], corners)
    np.testing.assert_array_equal(mosaic[index], whole[index], strict=True)


@settings(derandomize=True, deadline=None)
@given(index=indices((4, 2, 3, 5, 6)))
def test_any_part_of_planes_that_are_reshaped_and_end_early(planes, index):
    array, truth = planes
    whole = np.pad(truth.reshape(22, 5, 6), [(0, 2), (0, 0), (0, 0)]).reshape(4, 2, 3, 5, 6)
    np.testing.assert_array_equal(
        Reshaped.of(array, (4, 2, 3), 2)[index], whole[index], strict=True
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_few_spots_that_match_by_chance_confirm_nothing(tmp_path, seed):
    random = np.random.default_rng(seed)
    spots = ndimage.gaussian_filter(30000.0 * (random.random((1, 376, 552)) < 3e-4), (0, 2, 2))
    image, mirror = random.poisson(spots + 50), ((1, 0), (0, -1))
    path, corners = instruments.write_tile_scan(tmp_path / "a.lif", image, (2, 3), 200, 176, mirror)
    if "do not confirm" not in opened(path, 1)[1]:
        np.testing.assert_allclose(np.array(origins(path, 6))[:, -2:], 0.1 * corners, atol=1e-6)
