"""Files of two channels that state their optics, and their way through three models by hand."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from napari_ddm.cli import main
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage

_OPTICS = Optics("widefield", 1.4, 1.515)
CHANNELS = [
    Channel("DAPI", "#0000FF", replace(_OPTICS, wavelength=0.461)),
    Channel("GFP", "#00FF00", replace(_OPTICS, wavelength=0.525)),
]
RECIPE = "[hot-pixels]\n[deconvolution]\nmax-iter = 16\n[objects]\nchannel = DAPI\n"


def write_file(path, seed, pixel=0.08, channels=CHANNELS):
    planes = [touching_nuclei((72, 80), seed=seed + 99 * n)[0] for n in range(len(channels))]
    pixels = np.array(planes)
    pixels[:, 5, 9] = 9000
    metadata = Metadata.of("CYX", {"Y": pixel, "X": pixel}, channels)
    path.parent.mkdir(exist_ok=True)
    ddm.save(path, OpenedImage(path.with_name("none"), [pixels], metadata))
    return path


def by_hand(path):
    image = ddm.open_image(path)
    options = {"axes": "CYX", "spacing": image.spacing}
    clean = ddm.solve(image, ddm.HotPixels()).image
    sharp = ddm.solve(clean, ddm.Deconvolution(ddm.psf.for_image(image)), max_iter=16, **options)
    return sharp.image, ddm.solve(sharp.image[0], ddm.Objects(), spacing=image.spacing).labels


def check_results(source, folder):
    sharp, labels = by_hand(source)
    for name, expected in ((source.name, sharp), (f"{source.stem}-labels.tif", labels)):
        np.testing.assert_array_equal(np.squeeze(ddm.open_image(folder / name).data), expected)
    return int(labels.max())


def discs(count, seed=0, shape=(48, 72)):
    """Up to six well separated nuclei."""
    y, x = np.indices(shape)
    inside = (np.hypot(y % 24 - 12, x % 24 - 12) < 7) & (y // 24 * 3 + x // 24 < count)
    return np.random.default_rng(seed).poisson(50 + 200 * inside).astype(np.uint16)


def write_discs(path, count, seed=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, discs(count, seed))


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def outcomes(folder="out"):
    """Each file's first outcome. A result of an earlier run can add another."""
    found = {}
    for row in rows_of(Path(folder, "summary.csv")):
        found.setdefault(row["file"], row["outcome"])
    return found


def contents(folder="out"):
    """The bytes of every file that a user sees in a folder."""
    paths = (each for each in Path(folder).rglob("*") if ".napari-ddm" not in each.parts)
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in paths if path.is_file()
    }


def run(*flags, inputs=("in",), output="out"):
    return main(["run", "r.txt", *inputs, output, "--quiet", *flags])
