"""Denoise a 3D stack of cells: live in napari, or into demo-output/ where there is no display."""

import os
import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import napari_ddm as ddm
from napari_ddm.gui.samples import noisy_cells


def in_viewer() -> None:
    import napari
    from qtpy.QtCore import QTimer

    viewer = napari.Viewer()
    viewer.open_sample("napari-ddm", "noisy_cells")
    _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Workflow")
    widget.steps.start_job("Denoise")
    QTimer.singleShot(1500, widget.bar.run_button.native.click)  # after a look at the noise
    napari.run()


def into_files(folder: Path) -> None:
    [(noisy, settings, _)] = noisy_cells()
    result = ddm.solve(noisy, ddm.HessianL2(), spacing=settings["scale"], progress=True)
    print(result)

    folder.mkdir(exist_ok=True)
    tifffile.imwrite(folder / "denoised.tif", result.image)
    planes = np.hstack([stack[len(stack) // 2] for stack in (noisy, result.image)])
    greys = np.interp(planes, settings["contrast_limits"], (0, 255))
    Image.fromarray(greys.astype(np.uint8)).save(folder / "before-after.png")
    print(f"No display, so the result and a picture are in {folder}/")


if __name__ == "__main__":
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        in_viewer()
    else:
        into_files(Path("demo-output"))
