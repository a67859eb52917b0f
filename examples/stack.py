"""Denoise a 3D stack whose planes lie further apart than its pixels."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import napari_ddm as ddm

edge = 32 if "--small" in sys.argv else 192
blobs = ndimage.gaussian_filter(100.0 * data.binary_blobs(edge, 0.15, 3, 0.2, rng=0), 2)
stack = np.random.default_rng(0).normal(blobs[::3], 30)

result = ddm.solve(stack, ddm.HessianL2(), axes="ZYX", spacing=(0.6, 0.2, 0.2))
print(f"Weight {result.model.weight:.3g}, within {result.error_bound:.2g} of the exact result")

figure, panels = plt.subplots(2, 2, figsize=(7, 7), layout="constrained")
for (top, side), volume, name in zip(
    panels.T, (stack, result.image), ("Before", "After"), strict=True
):
    top.imshow(volume[len(volume) // 2], "gray", vmin=0, vmax=120)
    side.imshow(volume[:, edge // 2], "gray", vmin=0, vmax=120, aspect=3)
    top.set_title(f"{name}, xy")
    side.set_title(f"{name}, xz")
figure.savefig("stack.png")
plt.show()
