import dask.array as da
import numpy as np
import pytest
import zarr

import napari_ddm as ddm
from tests.helpers import Lazy, blocks

IMAGE = (blocks((128, 128)) * 100 + 100).astype(np.uint16)


@pytest.mark.parametrize("tile", [None, 30])
@pytest.mark.versions
def test_dask_and_zarr_give_what_numpy_does(tmp_path, tile):
    expected = ddm.solve(IMAGE, ddm.ROF()).image
    stored = zarr.create_array(tmp_path / "a.zarr", data=IMAGE, chunks=(64, 64))
    np.testing.assert_array_equal(ddm.solve(stored, ddm.ROF(), tile=tile).image, expected)
    deferred = da.from_array(IMAGE, 50)[None, None, None]
    result = ddm.solve(deferred, ddm.ROF(), tile=tile)
    np.testing.assert_array_equal(result.image, expected[None, None, None])


@pytest.mark.versions
def test_each_tile_is_read_once_and_the_whole_never():
    image = Lazy(IMAGE)
    ddm.solve(image, ddm.ROF(), tile=32)
    assert len(image.reads) == 16
    assert max(image.reads) < IMAGE.size / 3


@pytest.mark.versions
def test_a_failing_read_is_the_error():
    with pytest.raises(OSError, match="the disk is gone"):
        ddm.solve(Lazy(IMAGE, failing_read=5), ddm.ROF(), tile=32)
