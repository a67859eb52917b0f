"""What you would type in napari's console: denoise a layer while the viewer stays usable."""

import sys

import napari
import numpy as np
from qtpy.QtTest import QTest
from skimage import data

import napari_ddm as ddm

viewer = napari.Viewer()
layer = viewer.add_image(np.random.default_rng(0).normal(data.coins(), 20), name="coins")

run = ddm.stream(layer, ddm.ROF())  # returns at once
while not run.done:  # the console needs no such loop
    QTest.qWait(50)
print(run.result)

viewer.canvas.grid.enabled = True
QTest.qWait(300)  # for the grid to be laid out
viewer.reset_view()
viewer.screenshot("console.png", flash=False)
if "--small" not in sys.argv:
    napari.run()
viewer.close()
