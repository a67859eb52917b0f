"""Makes the README's picture from a real run. Use `make screenshot`."""

from pathlib import Path

import napari
from qtpy.QtTest import QTest

viewer = napari.Viewer()
viewer.window.resize(1400, 640)
viewer.open_sample("napari-ddm", "noisy_cells")
_, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Denoise (ROF)")
for _ in range(2):  # the first run may compile
    del viewer.layers[1:]
    widget.runner.run_button.native.click()
    while not widget.runner.run.done:
        QTest.qWait(50)
viewer.canvas.grid.enabled = True
QTest.qWait(300)
viewer.reset_view()
QTest.qWait(300)
viewer.screenshot(
    str(Path(__file__).parents[1] / "docs/viewer.png"), canvas_only=False, flash=False
)
viewer.close()
