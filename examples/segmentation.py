"""Segment a noisy image, where a threshold gives specks, and count the objects."""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, filters, measure

import napari_ddm as ddm

image = np.random.default_rng(0).normal(100 + 50 * data.binary_blobs(256, 0.1, 2, 0.2, rng=0), 25)

labels = ddm.solve(image, ddm.ChanVese()).labels

figure, panels = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
panels[0].imshow(image, "gray")
masks = {"Otsu's threshold": image > filters.threshold_otsu(image), "Chan-Vese": labels}
for panel, (name, mask) in zip(panels[1:], masks.items(), strict=True):
    panel.imshow(mask, "gray")
    panel.set_title(f"{name}: {measure.label(mask).max()} objects")
figure.savefig("segmentation.png")
plt.show()
