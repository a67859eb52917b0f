"""Makes the manual's pictures from real runs on a laptop's screen: `make screenshot`.

NAPARI_DDM_IMAGES must name a folder with two files from NEUBIAS's training resources
(dna_confocal_widefield.tif and eres_noisy.tif), and under nuclei/ images from
the 2018 Data Science Bowl.
"""

import contextlib
import io
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QBuffer, QSettings
from qtpy.QtTest import QTest

import napari_ddm as ddm

DOCS = Path(__file__).parents[1] / "docs/pictures"
SIZE = (1366, 700)


def open_workflow(path: Path, job: str):
    viewer = napari.Viewer(show_welcome_screen=False)
    viewer.window.resize(*SIZE)
    viewer.open(path, plugin="napari" if path.suffix == ".png" else "napari-ddm")
    _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Workflow")
    widget.steps.start_job(job)
    QTest.qWait(500)
    viewer.reset_view()
    return viewer, widget, widget.steps.steps[0]


def wait(condition: Callable[[], object]) -> None:
    QTest.qWait(100)
    while not condition():
        QTest.qWait(50)
    QTest.qWait(700)


def run(button) -> None:
    button.native.click()
    wait(lambda: button.enabled)


def save(widget, name: str) -> None:
    widget.window().grab().save(buffer := QBuffer(), "BMP")
    picture = Image.open(io.BytesIO(buffer.data().data())).convert("RGB")
    picture.quantize(dither=Image.Dither.NONE).save(DOCS / f"{name}.png", optimize=True)


def denoising(images: Path) -> None:
    viewer, widget, step = open_workflow(images / "eres_noisy.tif", "Denoise")
    [layer] = viewer.layers
    viewer.scene.camera.center = layer.data_to_world((335, 215))
    viewer.scene.camera.zoom *= 3
    layer.contrast_limits = np.quantile(np.asarray(layer.data), (0.01, 0.999))
    step.preview.box.value = True
    wait(lambda: not step.preview.busy)
    widget.wipe.box.value = True
    wait(lambda: widget.wipe.layers)
    save(widget, "denoise-preview")
    widget.wipe.box.value = False
    step.judging.expand()
    step.removed.box.value, step.form.fields.weight.strength.value = True, "10"
    wait(lambda: not step.preview.busy)
    save(widget, "denoise-removed")
    viewer.close()


def deconvolving(images: Path) -> None:
    """The first channel is the confocal reference. The file states no optics."""
    viewer, widget, step = open_workflow(images / "dna_confocal_widefield.tif", "Deconvolve")
    confocal, widefield = step.form.channels.rows
    confocal.tick.value = viewer.layers[0].visible = False
    viewer.layers[1].colormap, widefield.wavelength.value = "gray", "455"
    optics = step.form.fields.psf.optics
    optics["na"].value, optics["medium"].value = "1.2", "water"
    run(widget.bar.run_button)
    widget.wipe.box.value = True
    wait(lambda: widget.wipe.layers)
    save(widget, "deconvolve")
    viewer.close()


def counting(images: Path, folder: Path) -> None:
    for number, path in enumerate(sorted(images.glob("nuclei/*_image.png"))[2:10], 1):
        shutil.copy(path, folder / f"field {number}.png")
    viewer, widget, _ = open_workflow(folder / "field 5.png", "Count nuclei")
    run(widget.bar.run_button)
    save(widget, "count")
    widget.results.folder_button.native.click()
    _, panel = viewer.window.add_plugin_dock_widget("napari-ddm", "Apply to folder")
    with contextlib.chdir(folder.parent):  # so that the picture shows no temporary path
        panel.images.text = folder.name
        run(panel.run_button)
    save(widget, "folder")
    viewer.close()


def before_and_after(path: Path) -> None:
    """The middle plane, and a section from the side. Each stack has a contrast of its own."""
    file = ddm.open_image(path)
    raw, spacing = np.asarray(file.data[:, 1]), file.spacing
    psf = ddm.psf.fitted(raw, 1.2, 0.455, 1.33, spacing)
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
    images = Path(os.environ["NAPARI_DDM_IMAGES"])
    with tempfile.TemporaryDirectory() as scratch:  # so that the user's settings play no part
        QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, scratch)
        (plate := Path(scratch, "plate")).mkdir()
        before_and_after(images / "dna_confocal_widefield.tif")
        denoising(images)
        deconvolving(images)
        counting(images, plate)
