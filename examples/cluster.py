"""The same result from Ray as from threads.

Give a cluster's address, such as ray://head:10001. Without one, a private cluster is started.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import napari_ddm as ddm

address = next((word for word in sys.argv[1:] if word != "--small"), "ray")
noisy = np.random.default_rng(0).normal(data.camera(), 25)

there = ddm.solve(noisy, ddm.ROF(20), backend=address, tile=128)
here = ddm.solve(noisy, ddm.ROF(20), tile=512)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.9), layout="constrained")
results = {"One tile, on a thread": here, "16 tiles, on Ray": there}
for panel, (name, result) in zip(panels, results.items(), strict=True):
    panel.imshow(result.image, "gray")
    panel.set_title(name)
figure.suptitle(f"Largest difference: {np.abs(there.image - here.image).max():g}")
figure.savefig("cluster.png")
plt.show()
