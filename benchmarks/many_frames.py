"""The time to open and read a file of many small planes, beside its reader library's own.

Run `python -m benchmarks.many_frames`, which takes a few minutes, or add `--small`.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import liffile
import mrc
import mrcfile
import nd2
import ndstorage
import numpy as np
import openreadout
import tifffile
import zarr

import napari_ddm as ddm
from benchmarks.common import seconds
from benchmarks.tables import print_table
from tests.io.instruments import WRITERS, write_czi, write_nd2


def read_openreadout(path: Path) -> Any:
    with openreadout.File(path) as file:
        return file.read_image()


def read_hdf5(path: Path) -> Any:
    with h5py.File(path) as file:
        return file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"][...]


def read_ndtiff(path: Path) -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        dataset = ndstorage.Dataset(str(path))
    with contextlib.closing(dataset):
        return [dataset.read_image(**place) for place in dataset.get_image_coordinates_list()]


def write_tiff(path: Path, pixels: Any, **options: Any) -> Path:
    tifffile.imwrite(path, pixels[0], metadata={"axes": "TYX"}, **options)
    return path


def write_zarr(path: Path, pixels: Any) -> Path:
    zarr.create_array(path, data=pixels[0], chunks=(1, 64, 64), dimension_names=[*"tyx"])
    return path


def write_compressed_nd2(path: Path, pixels: Any) -> Path:
    return write_nd2(path, pixels.swapaxes(0, 1)[None], compressed=True)


def write_compressed_czi(path: Path, pixels: Any) -> Path:
    return write_czi(path, pixels[None], compression="zstd0:ExplicitLevel=1")


# For each file's name, its writer, and the library's own way to read all of it.
KINDS: dict[str, tuple[Callable[..., Path], Callable[[Path], Any]]] = {
    "a.nd2": (WRITERS["a.nd2"], nd2.imread),
    "compressed.nd2": (write_compressed_nd2, nd2.imread),
    "a.czi": (WRITERS["a.czi"], read_openreadout),
    "compressed.czi": (write_compressed_czi, read_openreadout),
    "a.oif": (WRITERS["a.oif"], read_openreadout),
    "a.lif": (WRITERS["a.lif"], liffile.imread),
    "a.dv": (WRITERS["a.dv"], lambda path: np.array(mrc.imread(str(path)))),
    "a.mrc": (WRITERS["a.mrc"], mrcfile.read),
    "a.ims": (WRITERS["a.ims"], read_hdf5),
    "a_MMStack.ome.tif": (WRITERS["a_MMStack.ome.tif"], tifffile.imread),
    "ndtiff": (WRITERS["ndtiff"], read_ndtiff),
    "planes": (WRITERS["planes"], lambda path: tifffile.imread(f"{path}/*.tif")),
    "imagej.tif": (partial(write_tiff, imagej=True), tifffile.imread),
    "a.ome.tif": (write_tiff, tifffile.imread),
    "compressed.ome.tif": (partial(write_tiff, compression="zlib"), tifffile.imread),
    "a.zarr": (write_zarr, lambda path: zarr.open_array(path, mode="r")[...]),
}


def read_whole(path: Path) -> Any:
    return np.asarray(ddm.open_image(path).data)


def read_in_turn(path: Path) -> None:
    """Read each plane by itself, as a run does."""
    pixels = ddm.open_image(path)._levels[0]
    for place in np.ndindex(pixels.shape[:-2]):
        pixels[place]


def best_times(name: str, count: int, repeats: int) -> Any:
    """The seconds to read a file of `count` planes: whole, plane by plane, and by its library."""
    pixels = np.random.default_rng(0).integers(100, 200, (1, count, 64, 64), np.uint16)
    write, library = KINDS[name]
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, name), pixels)
        np.testing.assert_array_equal(read_whole(path).ravel(), pixels.ravel())
        readers = [partial(each, path) for each in (read_whole, read_in_turn, library)]
        return np.min([list(map(seconds, readers)) for _ in range(repeats)], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("names", nargs="*", help=f"Some of {', '.join(KINDS)}.")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    few, repeats = (3, 1) if flags.small else (300, 5)
    rows = []
    for name in flags.names or KINDS:
        short, long = (best_times(name, count, repeats) for count in (few, 10 * few))
        ratios = *(long / short)[:2], long[0] / long[2]
        rows.append([name, f"{long[0]:.3f}", *(f"{each:.1f}" for each in ratios)])
    header = f"Seconds for {10 * few}", f"In those for {few}", "So, plane by plane"
    print_table(None, ["File", *header, "In the library's seconds"], rows)
