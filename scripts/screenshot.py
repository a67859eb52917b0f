"""Makes the manual's pictures from real runs: `make screenshot`.

The README's needs dna_confocal_widefield.tif, from NEUBIAS's training resources, in the folder that
NAPARI_DDM_IMAGES names.
"""

import io
import os
from collections.abc import Callable
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QBuffer, Qt
from qtpy.QtTest import QTest

import napari_ddm as ddm

DOCS = Path(__file__).parents[1] / "docs/pictures"
SIZE = (1200, 680)


def open_widget(sample: str, title: str):
    viewer = napari.Viewer()
    viewer.window.resize(*SIZE)
    viewer.open_sample("napari-ddm", sample)
    dock, widget = viewer.window.add_plugin_dock_widget("napari-ddm", title)
    dock.parent().resizeDocks([dock], [350], Qt.Orientation.Horizontal)
    QTest.qWait(500)
    viewer.reset_view()
    return viewer, widget


def wait(condition: Callable[[], object]) -> None:
    QTest.qWait(100)
    while not condition():
        QTest.qWait(50)
    QTest.qWait(500)


def picture(widget) -> Image.Image:
    widget.window().grab().save(buffer := QBuffer(), "BMP")
    return Image.open(io.BytesIO(buffer.data().data())).convert("RGB")


def save(widget, name: str) -> None:
    picture(widget).quantize(dither=Image.Dither.NONE).save(DOCS / f"{name}.png", optimize=True)


def tutorial() -> None:
    viewer, widget = open_widget("noisy_cells", "Denoise")
    wait(lambda: widget.forecast.text.value)
    save(widget, "tutorial-open")
    viewer.scene.camera.zoom *= 2
    widget.preview.box.value = True
    wait(lambda: not widget.preview.busy)
    widget.wipe.box.value = True
    wait(lambda: widget.wipe.layers)
    save(widget, "tutorial-preview")
    widget.wipe.box.value = False
    widget.judging.expand()
    widget.removed.box.value, widget.form.fields.weight.slider.value = True, 12
    wait(lambda: not widget.preview.busy)
    save(widget, "tutorial-removed")
    widget.removed.box.value, widget.form.fields.weight.slider.value = False, 0
    viewer.reset_view()
    widget.form.tile.value, widget.subdomains.box.value = "160", True
    widget.runner.run_button.native.click()
    wait(lambda: widget.runner.run_button.enabled)
    save(widget, "tutorial-run")
    viewer.close()


def animation() -> None:
    for _ in range(2):  # the first run may compile
        viewer, widget = open_widget("blurred_filaments", "Deconvolve")
        viewer.dims.thickness = (99, 0, 0)
        viewer.layers[-1].projection_mode = "max"
        wait(lambda widget=widget: widget.forecast.text.value)
        frames, shown = [picture(widget)], None
        widget.runner.run_button.native.click()
        while not widget.runner.run_button.enabled:
            QTest.qWait(50)
            if widget.runner.run and shown is not (shown := widget.runner.run.result):
                QTest.qWait(60)
                frames.append(picture(widget))
        frames.append(picture(widget))
        viewer.close()
    frames = [*frames[:5], *frames[5 : -1 : len(frames) // 6 + 1], frames[-1]]
    frames = [frame.quantize(128, dither=Image.Dither.NONE) for frame in frames]
    pauses = [1500, *[450] * (len(frames) - 2), 2500]
    frames[0].save(
        DOCS / "streaming.gif", append_images=frames[1:], duration=pauses, loop=0, save_all=True
    )


def before_and_after(path: Path) -> None:
    """The middle plane, and a section from the side. Each stack has a contrast of its own."""
    file = ddm.open_image(path)
    raw, spacing = np.asarray(file.data[:, 1]), file.spacing
    psf = ddm.psf.widefield(1.2, 0.455, 1.33, spacing, planes=len(raw))
    size, depth = (400, 400), round(400 * spacing[0] * len(raw) / spacing[2] / 80)
    page = Image.new("L", (2 * size[0] + 8, size[1] + depth + 8), 255)
    for n, stack in enumerate((raw, ddm.solve(raw, ddm.Deconvolution(psf), spacing=spacing).image)):
        grey = np.uint8(np.interp(stack, np.quantile(stack, (0.001, 0.9995)), (0, 255)))
        grey = grey[:, 28:108, 22:102]
        views = (grey[len(grey) // 2], size, 0), (grey[:, 40], (400, depth), 408)
        for view, shape, top in views:
            page.paste(
                Image.fromarray(view).resize(shape, Image.Resampling.BICUBIC), (408 * n, top)
            )
    page.save(DOCS / "before-after.png", optimize=True)


if __name__ == "__main__":
    if folder := os.environ.get("NAPARI_DDM_IMAGES"):
        before_and_after(Path(folder, "dna_confocal_widefield.tif"))
    tutorial()
    animation()
