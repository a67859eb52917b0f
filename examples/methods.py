"""The decomposition methods on one image. All reach the same minimum."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import napari_ddm as ddm

edge = 32 if "--small" in sys.argv else 512
noisy = np.random.default_rng(0).normal(data.camera()[:edge, :edge], 25)
model = ddm.ROF(20, beta=0.1)  # schwarz needs a smooth energy

figure, panel = plt.subplots(layout="constrained")
for method in ("overlap", "augmented-lagrangian", "schur", "tearing", "stitching", "schwarz"):
    result = ddm.solve(noisy, model, method=method, tile=edge // 2, tol=1e-4)
    steps, _, gaps, _ = zip(*result.history, strict=True)
    panel.loglog(steps, gaps, label=f"{method}: energy {result.energy:.5g}")
panel.set(xlabel="steps", ylabel="relative gap")
panel.legend()
figure.savefig("methods.png")
plt.show()
