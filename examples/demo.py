"""Denoise a 3D stack of cells: live in napari, or into demo-output/ where there is no display."""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import tifffile

import napari_ddm as ddm
from napari_ddm.gui.samples import noisy_cells


def in_viewer() -> None:
    import napari
    from qtpy.QtCore import QTimer

    viewer = napari.Viewer()
    viewer.open_sample("napari-ddm", "noisy_cells")
    _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Denoise (ROF)")
    QTimer.singleShot(1500, widget.runner.run_button.native.click)  # after a look at the noise
    napari.run()


def into_files(folder: Path) -> None:
    [(noisy, settings, _)] = noisy_cells()
    result = ddm.solve(noisy, ddm.ROF(), spacing=settings["scale"], progress=True)
    print(result)

    folder.mkdir(exist_ok=True)
    tifffile.imwrite(folder / "denoised.tif", result.image)
    figure, panels = plt.subplots(1, 2, figsize=(10, 5.3), layout="constrained")
    titles = ("Before", f"After: weight {result.model.weight:.3g}, gap {result.gap:.1e}")
    low, high = settings["contrast_limits"]
    for panel, stack, title in zip(panels, (noisy, result.image), titles, strict=True):
        panel.imshow(stack[len(stack) // 2], cmap="magma", vmin=low, vmax=high)
        panel.set_title(title)
        panel.set_axis_off()
    figure.savefig(folder / "before-after.png")
    print(f"No display, so the result and a picture are in {folder}/")


if __name__ == "__main__":
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        in_viewer()
    else:
        into_files(Path("demo-output"))
