import json
import os
import struct
import zlib

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_ddm as ddm
from tests.helpers import real_file

pytestmark = pytest.mark.versions

STACK = np.random.default_rng(0).integers(0, 4000, (5, 40, 48), np.uint16)
COLOURS = np.random.default_rng(0).integers(0, 256, (40, 48, 3), np.uint8)


def check(path, pixels, axes, spacing=None):
    image = ddm.open_image(path)
    np.testing.assert_array_equal(np.asarray(image.data), pixels)
    assert image.axes == axes
    assert image.spacing == (spacing and pytest.approx(spacing, rel=1e-4))
    return image


def write_imagej(path, pixels=STACK, resolution=(4, 4), **tags):
    metadata = {"axes": "TZCYX"[-5:] if pixels.ndim == 5 else "ZYX", **tags}
    tifffile.imwrite(
        path, pixels, imagej=True, byteorder=">", resolution=resolution, metadata=metadata
    )
    return path


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("um", 1), ("micron", 1), ("microns", 1), ("\\u00B5m", 1), ("nm", 1e-3), ("cm", 1e4)],
)
def test_imagej_names_one_unit_for_every_axis(tmp_path, unit, factor):
    path = write_imagej(tmp_path / "a.tif", unit=unit, spacing=2.0)
    check(path, STACK, "ZYX", (2 * factor, factor / 4, factor / 4))


def test_a_big_endian_hyperstack_is_solved_like_native_pixels(tmp_path):
    movie = np.stack([STACK, STACK[::-1]], 1)[None].repeat(2, 0)
    image = check(write_imagej(tmp_path / "Zelle ä é 1.TIF", movie), movie, "TZCYX")
    expected = ddm.solve(movie, ddm.ROF(300), axes="TZCYX", max_iter=8)
    np.testing.assert_array_equal(ddm.solve(image, ddm.ROF(300), max_iter=8).image, expected.image)


@pytest.mark.parametrize(
    ("unit", "factor"), [("\N{MICRO SIGN}m", 1), ("\N{GREEK SMALL LETTER MU}m", 1), ("nm", 1e-3)]
)
def test_ome_tiff(tmp_path, unit, factor):
    metadata = {"axes": "ZYX"}
    for name, step in zip("ZYX", (3, 0.5, 0.25), strict=True):
        metadata |= {f"PhysicalSize{name}": step, f"PhysicalSize{name}Unit": unit}
    tifffile.imwrite(tmp_path / "a.OME.TIFF", STACK, ome=True, metadata=metadata)
    check(tmp_path / "a.OME.TIFF", STACK, "ZYX", (3 * factor, factor / 2, factor / 4))


def test_a_missing_z_step_is_not_invented(tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    with pytest.warns(UserWarning, match="no step along every axis"):
        check(tmp_path / "a.ome.tif", STACK, "ZYX")


@pytest.mark.parametrize(
    ("pixels", "unit", "spacing"),
    [(72, "INCH", None), (300, "INCH", None), (1, "NONE", None), (20000, "CENTIMETER", (0.5, 0.5))],
)
def test_a_print_resolution_is_no_calibration(tmp_path, pixels, unit, spacing):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], resolution=(pixels,) * 2, resolutionunit=unit)
    check(tmp_path / "a.tif", STACK[0], "YX", spacing)


@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True},
        {"compression": "lzw", "rowsperstrip": 7},
        {"compression": "zstd", "tile": (16, 16), "predictor": True},
        {"tile": (16, 32), "byteorder": ">"},
        {"metadata": None},
    ],
    ids=str,
)
def test_kinds_of_tiff(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    image = check(tmp_path / "a.tif", STACK, "ZYX")
    options = {"tile": 20, "max_iter": 8}
    expected = ddm.solve(STACK, ddm.ROF(), **options).image
    np.testing.assert_array_equal(ddm.solve(image, ddm.ROF(), **options).image, expected)


def test_of_a_pyramid_the_finest_level_is_the_data(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(COLOURS, subifds=1, tile=(16, 16), compression="zlib")
        tiff.write(COLOURS[::2, ::2], subfiletype=1, tile=(16, 16))
    check(tmp_path / "a.ome.tif", COLOURS, "YXS")


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(STACK, ">f4", order))
    check(tmp_path / "a.npy", STACK, "ZYX")


def test_a_last_axis_that_could_be_colour_is_left_to_the_user(tmp_path):
    np.save(tmp_path / "a.npy", COLOURS)
    with pytest.raises(ValueError, match="could be colour"):
        ddm.solve(check(tmp_path / "a.npy", COLOURS, None), ddm.ROF())


def test_png_and_jpeg(tmp_path):
    deep = COLOURS.astype(np.uint16) * 200
    (tmp_path / "deep.PNG").write_bytes(imagecodecs.png_encode(deep))
    check(tmp_path / "deep.PNG", deep, "YXS")
    Image.fromarray(STACK[0]).save(tmp_path / "grey.png")
    check(tmp_path / "grey.png", STACK[0], "YX")
    Image.fromarray(COLOURS).save(tmp_path / "a.JPG", dpi=(72, 72))
    check(tmp_path / "a.JPG", np.asarray(Image.open(tmp_path / "a.JPG")), "YXS")


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr(tmp_path, version):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, chunks=(2, 16, 16), zarr_format=version)
    check(tmp_path / "a.zarr", STACK, "ZYX")


def write_with_ngff_zarr(path, version):
    scale, units = {"z": 900, "y": 200, "x": 200}, dict.fromkeys("zyx", "nanometer")
    image = ngff_zarr.to_ngff_image(STACK, dims=tuple("zyx"), scale=scale, axes_units=units)
    ngff_zarr.to_ngff_zarr(str(path), ngff_zarr.to_multiscales(image, []), version=version)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_library(tmp_path, version):
    write_with_ngff_zarr(tmp_path / "é a.OME.ZARR", version)
    check(tmp_path / "é a.OME.ZARR", STACK, "ZYX", (0.9, 0.2, 0.2))


@pytest.mark.parametrize("separator", "./")
def test_the_layout_of_bioformats2raw_with_either_separator(tmp_path, separator):
    root = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3}
    )
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 2, 1, 1]}],
    }
    multiscale = {"version": "0.4", "axes": axes, "datasets": [level]}
    root.create_group("0", attributes={"multiscales": [multiscale]}).create_array(
        "0",
        data=STACK[None, None],
        chunks=(1, 1, 1, 16, 16),
        chunk_key_encoding={"name": "v2", "separator": separator},
    )
    check(tmp_path / "a.zarr", STACK[None, None], "TCZYX", (2, 1, 1))


def test_opening_reads_no_pixels(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(1024,) * 2, dtype="u2")
    assert ddm.open_image(tmp_path / "a.zarr").data[-3:, -3:].sum().compute() == 0


def refused(path, cause):
    with pytest.raises(ValueError, match=cause) as failure:
        ddm.open_image(path)
    assert path.name in str(failure.value)


WRITERS = {
    "imagej.tif": write_imagej,
    "plain.tif": lambda path: tifffile.imwrite(path, STACK, metadata=None),
    "packed.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, tile=(16, 16)),
    "a.npy": lambda path: np.save(path, STACK),
    "a.png": lambda path: Image.fromarray(COLOURS).save(path),
    "a.jpg": lambda path: Image.fromarray(COLOURS).save(path),
}


@pytest.mark.parametrize("share", [0.005, 0.5, 0.8])
@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    os.truncate(path, int(share * path.stat().st_size))
    refused(path, "truncated")


def test_what_is_no_image(tmp_path):
    (tmp_path / "text.tif").write_text("Dear colleague")
    (tmp_path / "empty.png").touch()
    (tmp_path / "folder.zarr").mkdir()
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.save(tmp_path / "complex.npy", np.eye(5) * 1j)
    refused(tmp_path / "text.tif", "not TIFF")
    refused(tmp_path / "empty.png", "empty")
    refused(tmp_path / "folder.zarr", "no zarr")
    refused(tmp_path / "objects.npy", "Python objects")
    refused(tmp_path / "complex.npy", "not real numbers")
    refused(tmp_path / "lost.tif", "No such file")


def test_absurd_sizes(tmp_path):
    for name, compression in (("raw.tif", None), ("packed.tif", "zlib")):
        tifffile.imwrite(tmp_path / name, STACK[0], metadata=None, compression=compression)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[tag].overwrite(4 * 10**6)
        refused(tmp_path / name, "declares")

    png = bytearray(imagecodecs.png_encode(COLOURS))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    refused(tmp_path / "a.png", "declares 1000000×1000000")

    zarr.create_array(tmp_path / "a.zarr", shape=(10**9,) * 2, chunks=(64, 64), dtype="u1")
    refused(tmp_path / "a.zarr", "limit")


def test_a_damaged_zarr(tmp_path):
    write_with_ngff_zarr(path := tmp_path / "a.zarr", "0.5")
    chunk = next(each for each in path.rglob("c/**/*") if each.is_file())
    chunk.write_bytes(chunk.read_bytes()[:50])
    with pytest.raises(OSError, match=r"Cannot read pixels from .*a\.zarr"):
        ddm.solve(ddm.open_image(path), ddm.ROF())
    described = json.loads((path / "zarr.json").read_text())
    del described["attributes"]["ome"]["multiscales"][0]["axes"]
    (path / "zarr.json").write_text(json.dumps(described))
    refused(path, "not valid OME-Zarr")


@pytest.mark.parametrize(
    ("name", "axes", "shape", "spacing"),
    [
        ("eres_noisy.tif", "YX", (512, 512), (0.2297, 0.2297)),
        ("chromosomes_3d.tif", "ZYX", (40, 152, 126), (0.15, 0.03385, 0.03385)),
        ("imagej_rgb.tif", "YXS", (257, 280, 3), None),
        ("grid_3d.tif", "ZYX", (21, 150, 150), (0.125, 0.022, 0.022)),
        ("dsb2018_nuclei.tif", "YX", (512, 512), None),
        ("rgb_planar_tiled.tif", "SYX", (3, 72, 128), None),
        ("rgb_lzw.tif", "YXS", (72, 128, 3), None),
    ],
)
def test_files_from_microscopes(name, axes, shape, spacing):
    path = real_file(name)
    image = ddm.open_image(path)
    assert (image.axes, image.data.shape) == (axes, shape)
    assert image.spacing == (spacing and pytest.approx(spacing, rel=2e-3))
    np.testing.assert_array_equal(image.data, tifffile.imread(path))
