"""Deconvolve a widefield stack of beads, with a PSF computed from the objective."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, signal

import napari_ddm as ddm

shape, spacing = (8, 32, 32) if "--small" in sys.argv else (32, 128, 128), (0.2, 0.08, 0.08)
psf = ddm.psf.widefield(1.4, 0.52, 1.515, spacing, planes=2 * shape[0])

random = np.random.default_rng(0)
beads = ndimage.gaussian_filter(5e4 * (random.random(shape) < 2e-4), 1)
stack = random.poisson(10 + signal.fftconvolve(beads, psf, "same").clip(0))

result = ddm.solve(stack, ddm.Deconvolution(psf), spacing=spacing, progress=True)

figure, panels = plt.subplots(2, 2, figsize=(7, 6), layout="constrained")
for (top, side), volume, name in zip(
    panels.T, (stack, result.image), ("Before", "After"), strict=True
):
    top.imshow(volume.max(axis=0), "magma")
    side.imshow(volume.max(axis=1), "magma", aspect=spacing[0] / spacing[2])
    top.set_title(f"{name}, from above")
    side.set_title(f"{name}, from the side")
figure.savefig("deconvolution.png")
plt.show()
