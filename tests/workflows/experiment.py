"""Files of two channels that state their optics, and their way through three models by hand."""

from dataclasses import replace

import numpy as np

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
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
