"""Makes the tutorial's pictures and the README's animation from real runs: `make screenshot`."""

import io
from collections.abc import Callable
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QBuffer, Qt
from qtpy.QtTest import QTest

DOCS = Path(__file__).parents[1] / "docs"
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
    viewer, widget = open_widget("noisy_cells", "Denoise (ROF)")
    wait(lambda: widget.forecast.text.value)
    save(widget, "tutorial-open")
    viewer.scene.camera.zoom *= 2
    widget.preview.box.value = True
    wait(lambda: not widget.preview.busy)
    save(widget, "tutorial-preview")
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
        psf = widget.form.fields.psf
        psf.kind.value = "A layer, as it is"
        psf.layer.value = viewer.layers["its PSF"]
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


if __name__ == "__main__":
    tutorial()
    animation()
