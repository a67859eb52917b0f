import itertools
import json

import dask.array as da
import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from skimage.measure import block_reduce
from skimage.transform import downscale_local_mean

import napari_ddm as ddm
from tests.helpers import blocks

pytestmark = pytest.mark.versions

IMAGE = blocks((90, 100)).astype(np.float32)
ENDINGS = ["a.ome.zarr", "a.ome.tif"]


def notes_of(path):
    if path.is_dir():
        return zarr.open_group(path, mode="r").attrs["napari_ddm"]
    return json.loads(ome_types.from_tiff(path).images[0].description)["napari_ddm"]


def test_an_independent_reader_opens_our_zarr(tmp_path):
    movie, options = blocks((2, 6, 2, 300, 40)), {"axes": "TZCYX", "spacing": (2, 0.5, 0.25)}
    path, expected = tmp_path / "é é.OME.ZARR", ddm.solve(movie, ddm.ROF(0.1), **options)
    result = ddm.solve(movie, ddm.ROF(0.1), out=path, **options)
    finest, coarser, *_ = ngff_zarr.from_ngff_zarr(str(path), validate=True).images
    assert tuple(finest.dims) == tuple("tczyx")
    assert [finest.scale[name] for name in "zyx"] == [2, 0.5, 0.25]
    assert finest.axes_units["z"] == "micrometer"
    np.testing.assert_array_equal(np.asarray(finest.data).swapaxes(1, 2), expected.image)
    np.testing.assert_array_equal(result.image, expected.image)
    means = downscale_local_mean(np.asarray(finest.data), (1, 1, 1, 1, 2))
    np.testing.assert_allclose(coarser.data, means, atol=1e-6)
    assert (coarser.scale["x"], coarser.translation["x"]) == (0.5, 0.125)


def test_an_independent_reader_opens_our_tiff(tmp_path):
    stack, path, spacing = blocks((5, 600, 40)), tmp_path / "é é.OME.TIF", (2, 0.5, 0.25)
    expected = ddm.solve(stack, ddm.ROF(0.1), spacing=spacing).image
    result = ddm.solve(stack, ddm.ROF(0.1), spacing=spacing, out=path)
    pixels = ome_types.from_tiff(path, validate=True).images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x) == spacing
    assert (pixels.size_z, pixels.physical_size_x_unit.value) == (5, "µm")
    np.testing.assert_array_equal(tifffile.imread(path), expected)
    np.testing.assert_array_equal(result.image, expected)
    means = downscale_local_mean(expected, (1, 2, 2))
    np.testing.assert_allclose(tifffile.imread(path, level=1), means, atol=1e-6)


@pytest.mark.parametrize("name", ENDINGS)
def test_the_output_says_how_it_was_made(tmp_path, name):
    result = ddm.solve(IMAGE, ddm.ROF(), tol=1e-2, out=tmp_path / name)
    notes = notes_of(tmp_path / name)
    assert (notes["model"], notes["options"]["tol"], notes["finished"]) == ("ROF", 1e-2, True)
    assert (notes["parameters"]["weight"], notes["gap"]) == (result.model.weight, result.gap)
    assert notes["software"].startswith("napari-ddm 0.")
    assert [each.name for each in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", [*ENDINGS, "a.tif"])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("YXS", (20, 30, 4)),
        ("XY", (20, 30)),
        ("ZX", (20, 30)),
        ("TCZYX", (1, 1, 1, 20, 30)),
        ("ZYX", (5, 8, 1)),
        ("ZYX", (5, 8, 3)),
    ],
)
def test_any_axes_come_back_as_they_went_in(tmp_path, name, axes, shape):
    expected = ddm.solve(blocks(shape), ddm.ROF(0.1), axes=axes).image
    result = ddm.solve(blocks(shape), ddm.ROF(0.1), axes=axes, out=tmp_path / name)
    np.testing.assert_array_equal(result.image, expected)


@pytest.mark.parametrize("name", ENDINGS)
def test_calibration_goes_from_file_to_file(tmp_path, name):
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 500}
    stack = blocks((6, 20, 30)).astype(np.float32)
    options = {"imagej": True, "resolution": (0.01, 0.01), "metadata": metadata}
    tifffile.imwrite(tmp_path / "in.tif", stack, **options)
    result = ddm.solve(ddm.open_image(tmp_path / "in.tif"), ddm.ROF(0.1), out=tmp_path / name)
    assert ddm.open_image(tmp_path / name).spacing == (0.5, 0.1, 0.1)
    expected = ddm.solve(stack, ddm.ROF(0.1), spacing=(5, 1, 1)).image
    np.testing.assert_array_equal(result.image, expected)


@pytest.mark.parametrize("name", ENDINGS)
def test_labels_are_downsampled_as_labels(tmp_path, name):
    image = blocks((601, 50))
    result = ddm.solve(image, ddm.ChanVese(), out=tmp_path / name)
    labels = ddm.solve(image, ddm.ChanVese()).labels
    np.testing.assert_array_equal(result.labels, labels)
    coarser = ddm.open_image(tmp_path / name)._levels[1][...]
    assert coarser.dtype == np.uint8
    np.testing.assert_array_equal(coarser, labels[::2, ::2])


@pytest.mark.parametrize("shards", [None, (128, 128)])
@pytest.mark.slow
def test_tiles_that_straddle_chunks_lose_nothing(tmp_path, shards):
    image = blocks((150, 1100)).astype(np.float32)
    zarr.create_array(tmp_path / "in.zarr", data=image, chunks=(64, 64), shards=shards)
    options = {"tile": 30, "workers": 2, "max_iter": 16}
    ddm.solve(ddm.open_image(tmp_path / "in.zarr"), ddm.ROF(), out=tmp_path / "a.zarr", **options)
    expected = ddm.solve(image, ddm.ROF(), max_iter=16).image
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr/0", mode="r"), expected)


@pytest.mark.parametrize("name", ENDINGS)
def test_an_earlier_output_is_replaced_only_by_a_whole_one(tmp_path, name):
    path = tmp_path / name
    first = np.asarray(ddm.solve(IMAGE, ddm.ROF(0.1), out=path).image)
    with pytest.raises(ValueError, match="exists already"):
        ddm.solve(IMAGE, ddm.ROF(0.3), out=path)
    updates = ddm.iterate(IMAGE, ddm.ROF(0.3), out=path, overwrite=True)
    next(updates)
    updates.close()
    np.testing.assert_array_equal(ddm.open_image(path).data, first)
    ddm.solve(IMAGE, ddm.ROF(0.3), out=path, overwrite=True)
    np.testing.assert_array_equal(ddm.open_image(path).data, ddm.solve(IMAGE, ddm.ROF(0.3)).image)


def test_the_input_is_never_written_over(tmp_path):
    tifffile.imwrite(tiff := tmp_path / "a.tif", IMAGE)
    array = zarr.create_array(store := tmp_path / "a.zarr", data=IMAGE)
    (link := tmp_path / "link.tif").symlink_to(tiff)
    for image, out in [
        (ddm.open_image(tiff), tiff),
        (ddm.open_image(tiff), link),
        (ddm.open_image(tiff).data[5:], tiff),
        (tifffile.memmap(tiff, mode="r")[5:], tiff),
        (array, store),
        (da.from_zarr(array) + 1, store),
        (array, store / "inside.zarr"),
    ]:
        with pytest.raises(ValueError, match="over the input"):
            ddm.solve(image, ddm.ROF(), out=out, overwrite=True)
    np.testing.assert_array_equal(tifffile.imread(tiff), array)


def test_paths_that_will_not_do(tmp_path):
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr/chapter.txt").write_text("years of work")
    for out, cause in [
        ("a.png", "must end in"),
        ("thesis.zarr", "not overwritten"),
        ("thesis.zarr/chapter.txt/a.zarr", "Cannot write"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ddm.solve(IMAGE, ddm.ROF(), out=tmp_path / out, overwrite=True)
    assert (tmp_path / "thesis.zarr/chapter.txt").exists()


def test_an_unfinished_output_says_so_and_has_one_writer(tmp_path):
    updates = ddm.iterate(IMAGE, ddm.ROF(), out=tmp_path / "a.zarr")
    next(updates)
    with pytest.raises(ValueError, match="Another run is writing"):
        ddm.solve(IMAGE, ddm.ROF(), out=tmp_path / "a.zarr")
    updates.close()
    with pytest.raises(ValueError, match="unfinished"):
        ddm.open_image(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("axes", "shape", "files"), [("ZYX", (40, 300, 530), 3), ("TYX", (33, 40, 50), 5)]
)
@pytest.mark.slow
def test_a_large_output_is_sharded_with_the_same_pixels(axes, shape, files, tmp_path, monkeypatch):
    image, options = blocks(shape).astype(np.float32), {"axes": axes, "tol": 0, "max_iter": 1}
    ddm.solve(image, ddm.ROF(0.1), out=tmp_path / "plain.zarr", **options)
    monkeypatch.setattr("napari_ddm.io.writers.pyramid._FEWEST_FILES", 2 if "Z" in axes else 4)
    ddm.solve(image, ddm.ROF(0.1), out=tmp_path / "sharded.zarr", **options)
    plain, sharded = (zarr.open_group(tmp_path / f"{name}.zarr") for name in ("plain", "sharded"))
    for name, level in plain.arrays():
        np.testing.assert_array_equal(sharded[name], level)
        assert (sharded[name].chunks, level.shards) == (level.chunks, None)
    assert sum(each.is_file() for each in (tmp_path / "sharded.zarr/0/c").rglob("*")) <= 2 * files


@pytest.mark.parametrize("shape", [(2051, 4099), (37, 515, 260)])
def test_each_level_is_the_mean_of_the_one_before_across_blocks(shape, tmp_path):
    image = np.random.default_rng(0).random(shape, np.float32)
    ddm.save(tmp_path / "a.zarr", image)
    levels = [level[...] for _, level in sorted(zarr.open_group(tmp_path / "a.zarr").arrays())]
    np.testing.assert_array_equal(levels[0], image)
    assert len(levels) > 2
    for finer, coarser in itertools.pairwise(levels):
        factors = tuple(1 + (a > b) for a, b in zip(finer.shape, coarser.shape, strict=True))
        np.testing.assert_allclose(coarser, block_reduce(finer, factors, np.nanmean, np.nan), 1e-6)
