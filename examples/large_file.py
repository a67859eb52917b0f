"""From file to file, within a memory budget. If it is interrupted, running it again resumes it."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from skimage import data

import napari_ddm as ddm

copies, memory = (1, "3MB") if "--small" in sys.argv else (16, "400MB")
clean = np.tile(data.camera(), (copies, copies)) * np.uint16(10)
noise = np.random.default_rng(0).integers(0, 800, clean.shape, np.uint16)
tifffile.imwrite("slide.ome.tif", clean + noise, tile=(256, 256), metadata={"axes": "YX"})

image = ddm.open_image("slide.ome.tif")  # reads no pixel yet
result = ddm.solve(
    image, ddm.ROF(), out="clean.ome.zarr", overwrite=True, memory=memory, progress=True
)
print(result)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for panel, lazy, name in zip(panels, (image.data, result.image), ("Before", "After"), strict=True):
    panel.imshow(lazy[:512, :512], "gray")
    panel.set_title(name)
figure.savefig("large_file.png")
plt.show()
