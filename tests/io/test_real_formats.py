"""Public files from microscopes, against readers that the product does not use for them."""

import contextlib
import io
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from tests.io.opening import names_of, opened

FOLDER = Path(os.environ.get("NAPARI_DDM_IMAGES", "absent"), "formats")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs the public images")


def readout(path, series):
    import openreadout

    with openreadout.File(path) as file:
        whole = file.read_image(series)
    return whole[0].transpose(2, 0, 1, 3) if path.suffix == ".lif" and series == 1 else whole


def czi(path, series):
    from pylibCZIrw.czi import open_czi

    with open_czi(str(path)) as file:
        return np.array([file.read(plane={"Z": z}, scene=series) for z in range(2)])


def oib(path, _):
    import oiffile

    return oiffile.imread(path)


def ndtiff(path, series):
    import ndstorage

    with contextlib.redirect_stdout(io.StringIO()):
        dataset = ndstorage.Dataset(str(path))
    if "position" in dataset.axes:
        return dataset.read_image(position=f"Pos{series}")
    return np.asarray(dataset.as_array(["time", "channel"]))


def linked_volumes(path, _):
    import h5py

    files = sorted(path.parent.glob("*--T*.h5"))
    return np.array([h5py.File(each)["ResolutionLevel 0/Data"][...] for each in files])


def pillow(path, _):
    files = sorted(path.glob("*.tif*")) if path.is_dir() else [path]
    pictures = map(Image.open, files)
    return np.array([each.convert("RGB") if each.mode == "P" else each for each in pictures])


def dv(path, _):
    return np.fromfile(path, "<u2", offset=1024)


# name, reader, axes, steps, channels, and the first channel's optics
TRUTHS = [
    (
        "nikon_zstack.nd2",
        readout,
        "ZYX",
        (6, 0.32339, 0.32339),
        ["FITC BP"],
        ("confocal", 0.75, 1, 0.512),
    ),
    (
        "nikon_timelapse.nd2",
        readout,
        "TYX",
        (0.5, 0.325, 0.325),
        ["GFP 488 nm"],
        ("confocal", 0.95, 1, 0.512),
    ),
    (
        "zeiss_two_images.czi",
        czi,
        "ZYX",
        (0.3, 0.19564, 0.19564),
        ["ChA"],
        ("confocal", 1.4, 1.518, 0.5786),
    ),
    (
        "leica_xz.lif",
        readout,
        "TCZX",
        (0.53, None, 0.14028, 0.14028),
        ["FITC", "TRITC"],
        ("confocal", 1.3, 1.46, 0.517),
    ),
    ("zeiss.lsm", readout, "YX", (0.69189, 0.69189), ["ChS1"], ("confocal", 1.3, 1.515, 0.601)),
    (
        "toxo.dv",
        dv,
        "CZYX",
        (None, 0.3, 0.13262, 0.13262),
        ["525 nm", "632 nm"],
        ("widefield", 1.35, 1.515, 0.525),
    ),
    (
        "olympus.oib",
        oib,
        "CYX",
        (None, 0.177, 0.177),
        ["CH1", "CH2", "TD1"],
        ("confocal", 0.75, None, 0.515),
    ),
    ("EMD-3197.map", readout, "ZYX", (0.00114,) * 3, [None], None),
    ("imaris/im16bit.ims", linked_volumes, "TZYX", (1,) * 4, ["stream_channel_0"], None),
    (
        "aperio.svs",
        lambda path, _: tifffile.imread(path),
        "YXS",
        (0.499, 0.499, None),
        [None],
        None,
    ),
    ("ome_companion", pillow, "ZYX", (None,) * 3, [None], None),
    ("ome_master", pillow, "ZYX", (None,) * 3, [None], None),
    ("palette.tif", pillow, "YXS", (None,) * 3, [None], None),
    ("ndtiff_positions", ndtiff, "YX", (1, 1), ["DAPI"], None),
    ("ndtiff_mda", ndtiff, "TCYX", (0.025, None, 1, 1), ["DAPI", "FITC"], None),
    (
        "plate.zarr",
        lambda path, _: zarr.open_array(path / "B/03/0/0")[...],
        "CZYX",
        (None, 1, 0.1625, 0.1625),
        ["some-label-1", "some-label-2"],
        None,
    ),
    (
        "imagexpress_planes",
        pillow,
        "ZYX",
        (4.96, 1.3668, 1.3668),
        ["FITC_05"],
        ("confocal", 0.75, 1, 0.536),
    ),
]


def roughly(values):
    return tuple(pytest.approx(n, rel=1e-3) if isinstance(n, int | float) else n for n in values)


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda truth: truth[0])
def test_a_microscopes_file(truth):
    name, reader, axes, steps, channels, optics = truth
    image, _ = opened(path := FOLDER / name)
    assert (image.axes, names_of(image)) == (axes, channels)
    assert image._metadata.calibration.steps == roughly(steps)
    own = image.optics[0]
    found = own.microscope, own.numerical_aperture, own.refractive_index, own.wavelength
    assert found == roughly(optics or (None,) * 4)
    for series in range(len(image.series_names)):
        ours = np.asarray(opened(path, series)[0].data)
        np.testing.assert_array_equal(ours.ravel(), reader(path, series).ravel())
