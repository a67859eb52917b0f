"""The small ways in which a panel could mislead."""

import shutil

import numpy as np
import pytest
from npe2 import PluginManifest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QAbstractSlider, QApplication, QComboBox, QScrollBar

import napari_ddm as ddm
from tests.gui.conftest import field, wavelengths
from tests.helpers import ROOT, blocks

pytestmark = pytest.mark.slow
IMAGE = (100 * blocks((60, 70)) + 50).astype(np.float32)


def test_tasks_come_first_and_released_titles_stay(viewer):
    titles = [
        w.display_name for w in PluginManifest.from_distribution("napari-ddm").contributions.widgets
    ]
    tasks = ["Denoise", "Deconvolve", "Remove hot pixels", "Subtract background"]
    assert titles[:7] == ["Workflow", *tasks, "Fill in (inpainting)", "Find objects"]
    assert {"Denoise (ROF)", "Denoise (Hessian)", "Segment (Chan-Vese)"} < set(titles)
    assert viewer.window.add_plugin_dock_widget("napari-ddm", "Denoise")[1].model is ddm.HessianL2


@pytest.mark.binding
def test_the_wheel_changes_no_setting(viewer, dock):
    viewer.add_image(np.array([IMAGE] * 3))
    widget = dock("Deconvolution")
    boxes = widget.findChildren(QComboBox)
    sliders = [s for s in widget.findChildren(QAbstractSlider) if not isinstance(s, QScrollBar)]

    def values():
        return [box.currentIndex() for box in boxes] + [each.value() for each in sliders]

    before, place = values(), QPointF(5, 5)
    rest = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
    for each in (*boxes, *sliders):
        event = QWheelEvent(place, place, QPoint(), QPoint(0, -120), *rest, False)
        QApplication.sendEvent(each, event)
        assert not event.isAccepted()
    assert (values(), len(sliders) > 1) == (before, True)


def test_three_weights_fit_and_choices_say_what_they_are(viewer, dock, drawn):
    widget = dock("Deconvolution")
    widget.more.expand(animate=False)
    drawn()
    text = widget.form.fields.weight.text.native
    assert text.width() > text.fontMetrics().horizontalAdvance("0.00123 0.00456 0.00789")
    labels = [field(each, "regularizer").label for each in (widget, dock("Inpainting"))]
    assert labels == ["Structures", "Fill with"]


def test_an_earlier_layer_keeps_its_pixels_when_its_file_is_replaced(viewer, widget, run, tmp_path):
    viewer.add_image(IMAGE)
    widget.form.output.path.text, widget.form.output.overwrite.value = (
        str(tmp_path / "a.zarr"),
        True,
    )
    for weight in ("5", "50"):
        field(widget, "weight").value = weight
        run(widget)
    for layer, weight in zip(viewer.layers[1:], (5, 50), strict=True):
        np.testing.assert_array_equal(layer.data, ddm.solve(IMAGE, ddm.ROF(weight)).image)


def test_comparing_weights_keeps_the_zoom(viewer, widget, press, wait, drawn):
    viewer.add_image(IMAGE)
    camera = viewer.scene.camera
    camera.zoom, camera.center = zoom, _ = 4 * camera.zoom, (20, 25)
    drawn()
    press(widget.sweep.button)
    wait(lambda: widget.sweep.layer is not None)
    drawn()
    assert (camera.zoom, *camera.center[-2:]) == pytest.approx((zoom, 20, 25))


def test_fill_in_takes_no_segmentation_for_its_mask_and_needs_holes(viewer, dock, run):
    source, widget = viewer.add_image(IMAGE), dock("Inpainting")
    run(dock("ChanVese"))
    assert widget.form.fields.mask.layer is dock("Inpainting").form.fields.mask.layer is None
    mask = viewer.add_labels(np.zeros(IMAGE.shape, np.uint8))
    assert (widget.form.fields.mask.layer, widget.form.layer.layer) == (mask, source)
    assert run(widget).startswith("Error: Mask covers no pixel")


@pytest.mark.exhaustive
def test_the_sample_to_deconvolve_runs_as_it_is(viewer, dock, run):
    widget = dock("Deconvolution")
    viewer.open_sample("napari-ddm", "blurred_filaments")
    widget.form.step_limit.value = "16"
    assert run(widget).startswith("Stopped after 16 steps")
    assert viewer.layers[-1].name == "Deconvolved: blurred filaments"


def test_layers_in_different_units_preview_the_plane_in_view(viewer, widget, previewed):
    stack = np.array([IMAGE + 1000 * n for n in range(6)])
    viewer.add_image(stack, scale=(500, 100, 100), units=("nm",) * 3)
    source = viewer.add_image(stack, scale=(0.5, 0.1, 0.1), units=("µm",) * 3)
    for layer in viewer.layers[:2]:
        widget.form.layer.value = layer
        viewer.dims.set_current_step(0, 2)
        assert np.mean(previewed(widget).data) == pytest.approx(source.data[2].mean(), abs=50)
        widget.preview.box.value = False


def test_the_image_follows_the_selection_but_not_to_a_psf_or_its_own_result(viewer, widget, run):
    first, second = viewer.add_image(IMAGE), viewer.add_image(IMAGE + 1)
    viewer.add_image(np.ones((5, 5)), name="my_PSF")
    assert widget.form.layer.layer is second
    viewer.layers.selection.active = first
    run(widget)
    assert widget.form.layer.layer is first


def test_corrected_axes_stay_with_their_layer_and_pass_to_its_result(viewer, dock, widget, run):
    movie = viewer.add_image(np.array([IMAGE] * 3), axis_labels=("z", "y", "x"))
    widget.form.image.axes[0].value = "T"
    viewer.add_image(IMAGE)
    widget.form.layer.value = movie
    run(widget)
    other = dock("TVL1").form
    assert (other.layer.layer, other.image.axes.read()) == (viewer.layers[-1], "TYX")


def test_a_pyramids_level_is_solved_where_it_lies(viewer, widget, run):
    coarse = IMAGE.reshape(30, 2, 35, 2).mean((1, 3))
    source = viewer.add_image([IMAGE, coarse], scale=(0.1, 0.1))
    widget.form.image.level.value = 1
    run(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, ddm.solve(coarse, ddm.ROF()).image)
    corners = (layer.data_to_world((-0.5, -0.5)) for layer in (source, viewer.layers[-1]))
    assert (next(corners), *viewer.layers[-1].scale) == (pytest.approx(next(corners)), 0.2, 0.2)


@pytest.mark.binding
def test_typing_is_understood_and_remembered_and_an_error_marks_its_field(viewer, dock, run):
    viewer.add_image(IMAGE)
    form = (widget := dock("Deconvolution")).form
    psf = form.fields.psf
    psf.optics["na"].value, wavelengths(form)[0].value, psf.optics["medium"].value = (
        "1,2",
        "520 nm",
        "water",
    )
    form.image.voxel.value, form.output.memory.value, form.step_limit.value = (
        "0.1 um",
        "2,5 GB",
        "16",
    )
    field(widget, "regularizer").value = "tv"
    for control, wrong, words in [
        (field(widget, "weight"), "-1", "Error: Weight must"),
        (psf.optics["na"], "", "Error: Fill in NA"),
        (form.output.memory, "2,500 GB", "Error: Memory has"),
        (form.output.path.line_edit, "a.png", "Error: Output file must end in"),
    ]:
        right, control.value = control.value, wrong
        assert words in run(widget)
        assert control.native in (form.marks.marked.native, *form.marks.marked.native.children())
        control.value = right
        assert (widget.status.text.value, form.marks.marked) == ("", None)
    run(widget)
    model = ddm.Deconvolution(ddm.psf.widefield(1.2, 0.52, 1.33, (0.1, 0.1)), regularizer="tv")
    np.testing.assert_array_equal(
        viewer.layers[-1].data, ddm.solve(IMAGE, model, max_iter=16).image
    )

    viewer.add_image(IMAGE)
    later = dock("Deconvolution")
    assert later.form.fields.psf.stated.value == "From last time: NA, Medium."
    [row] = later.form.channels.rows
    assert (row.wavelength.read(), row.origin.native.text()) == (520, "nm, as last time")
    assert (later.form.fields.psf.optics["na"].read(), field(later, "regularizer").value) == (
        1.2,
        "tv",
    )


@pytest.mark.binding
def test_the_settings_of_version_2_load(viewer, dock, settings):
    settings.parent.mkdir()
    shutil.copy(ROOT / "tests/fixtures/settings-2/napari-ddm.ini", settings)
    viewer.add_image(IMAGE, scale=(0.1, 0.1))
    read = dock("Deconvolution").form.read()
    optics = {"psf": "confocal", "na": 1.2, "emission": (520,), "medium": 1.33, "pinhole": 1}
    assert (read.psf_values, read.fields["regularizer"], read.options["memory"]) == (
        optics,
        "tv",
        "4GB",
    )
