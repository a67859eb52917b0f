import itertools
import shlex

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QComboBox, QLineEdit, QScrollBar

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from napari_ddm.cli import main
from napari_ddm.gui.controls import psf_choice as kinds
from napari_ddm.models.catalogue import MODELS
from tests.examples import holes
from tests.gui.conftest import field, pixels_under
from tests.helpers import blocks

IMAGE = (100 * blocks((150, 160)) + 50).astype(np.float32)
NAME = 'it\'s "$(odd)"\n\\ µ'
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("name", [model.__name__ for model in MODELS.values()]),
]


@pytest.fixture
def widget(viewer, dock, name, tmp_path):
    image = touching_nuclei(IMAGE.shape, diameter=12)[0] if name == "Objects" else IMAGE
    tifffile.imwrite(path := tmp_path / "-it's $(odd).tif", image)
    viewer.open(path, name=NAME, scale=(0.2, 0.1))
    widget = dock(name)
    if name == "Inpainting":
        tifffile.imwrite(path := tmp_path / "the mask.tif", holes(IMAGE.shape).astype(np.uint8))
        viewer.open(path, layer_type="labels", scale=(0.2, 0.1))
        field(widget, "regularizer").value = "tv"
    if name == "Deconvolution":
        widget.form.fields.psf.kind.value = kinds.GAUSSIAN
        widget.form.fields.psf.widths.value = "0.4"
    if name == "ChanVese":
        widget.form.invert.value = True
    return widget


def test_error_cancel_and_run_again(viewer, widget, run, press, wait):
    before = len(viewer.layers)
    widget.form.tolerance.value = "soon"
    assert "must be a number" in run(widget)
    widget.form.tolerance.value = "1e-30"
    press(widget.bar.run_button)
    press(widget.bar.cancel_button)
    assert (widget.status.text.value, len(viewer.layers)) == ("Cancelled.", before)
    press(widget.bar.run_button)
    wait(lambda: widget.runner.run)
    press(widget.bar.cancel_button)
    wait(lambda: widget.bar.run_button.enabled)
    assert widget.status.text.value.startswith("Cancelled")
    widget.form.tolerance.value = ""
    assert run(widget).startswith("Done")
    steps = (
        [] if widget.model._is_filter else [widget.runner.run.result.iterations]
    )  # it has no gap
    assert [step for step, _ in widget.plot.points[-1:]] == steps


def test_the_preview_shows_what_run_gives_and_the_copies_repeat_it(
    viewer, widget, name, previewed, run, copy, tmp_path, monkeypatch
):
    source = viewer.layers[0]
    viewer.scene.camera.zoom *= 5
    viewer.scene.camera.center = source.data_to_world((52, 55))
    if weight := widget.form.fields.weight:
        weight.slider.value = 4
    preview = previewed(widget)
    shown, under = preview.data.copy(), pixels_under(preview, source)
    assert shown.size < IMAGE.size / 2
    assert run(widget).startswith("Done")
    result = viewer.layers[-1]
    assert preview not in viewer.layers
    if name in ("ChanVese", "Objects"):
        assert np.mean((shown > 0) != (result.data[under] > 0)) < 0.002
    else:  # the noise is 10
        assert np.sqrt(np.mean((shown - result.data[under]) ** 2)) < 0.5

    python, command = copy(widget, widget.python_button), copy(widget, widget.command_button)
    notes = result.metadata["napari_ddm"]
    assert (notes["python"], notes["command"]) == (python, command)
    exec(python, names := {})
    np.testing.assert_array_equal(names.get("labels", names["result"].image), result.data)
    monkeypatch.chdir(tmp_path)
    assert main([*shlex.split(command)[1:], "--quiet"]) == 0
    np.testing.assert_array_equal(ddm.open_image(shlex.split(command)[3]).data, result.data)


def test_the_controls_start_at_the_models_defaults(dock, name):
    fresh = dock(name)
    defaults = {each.name: each.default for each in fresh.model._described_fields()}
    if name == "Deconvolution":  # what an automatic weight stands for stays when one is typed
        defaults |= {"border": "open", "regularizer": "adaptive", "normalize": "physical"}
    assert fresh.form.fields.read().items() <= defaults.items()


@pytest.mark.binding
def test_it_fits_a_narrow_dock_and_explains_every_control(viewer, widget, qtbot):
    for section in (
        widget.form.image.section,
        widget.judging,
        widget.more,
        widget.form.cluster.section,
    ):
        section.expand(animate=False)
    widget.form.cluster.backend.value = "address"
    if psf := widget.form.fields.psf:
        psf.kind.value = kinds.CONFOCAL
    widget.setFixedWidth(340)
    qtbot.wait(20)
    assert widget.minimumSizeHint().height() < 400
    assert widget.scrolling.widget().width() <= widget.scrolling.viewport().width()
    kinds_of_control = QAbstractButton, QAbstractSlider, QComboBox, QLineEdit
    for control in itertools.chain(*map(widget.findChildren, kinds_of_control)):
        if control.isVisible() and not isinstance(control, QScrollBar):
            assert control.toolTip() or control.parent().toolTip(), control
