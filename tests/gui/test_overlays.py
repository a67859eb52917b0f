import gc
import threading
import weakref

import numpy as np
import pytest
from napari.utils.transforms import Affine
from qtpy.QtWidgets import QApplication

import napari_ddm as ddm
from napari_ddm.solver import preview as previewing
from tests.gui.conftest import field, pixels_under
from tests.helpers import Lazy, blocks

pytestmark = pytest.mark.slow

IMAGE = blocks((120, 130)).astype(np.float32)
PLACE = {"scale": (2, 0.5), "translate": (5, -3), "rotate": 30, "affine": Affine(scale=(2, 2))}


def apart(layer, source, whole):
    return np.sqrt(np.mean((layer.data - whole[pixels_under(layer, source)]) ** 2))


@pytest.mark.binding
def test_the_preview_follows_the_slider_the_view_and_the_slice(viewer, widget, previewed):
    image = blocks((2, 40, 130, 130)) * [[[[1]]], [[[50]]]]
    source = viewer.add_image(image, scale=(1, 2, 1, 1))
    whole = ddm.solve(image, ddm.ROF(), spacing=(2, 1, 1))
    viewer.dims.point, viewer.scene.camera.zoom = (0, 26, 0, 0), 30
    layer = previewed(widget)
    assert layer.data.shape[:2] == (1, 1)
    assert layer.data.size < 2000
    assert apart(layer, source, whole.image) < 0.005
    assert f"{whole.model.weight[0]:.3g} " in field(widget, "weight").native.placeholderText()
    assert (viewer.layers.selection.active, widget.form.layer.choices) == (source, (source,))

    viewer.dims.point, viewer.scene.camera.center = (1, 60, 0, 0), (40, 90)
    under = pixels_under(previewed(widget), source)
    assert under[:2] == (slice(1, 2), slice(30, 31))
    assert under[3].start < 90 < under[3].stop
    assert apart(layer, source, whole.image) < 0.25

    widget.form.fields.weight.slider.value = -16
    weaker = ddm.solve(image, ddm.ROF(np.divide(whole.model.weight, 4)), spacing=(2, 1, 1))
    assert apart(previewed(widget), source, weaker.image) < 0.25
    assert len(viewer.layers) == 2


def test_a_typed_weight_moves_the_slider_and_the_slider_clears_it(viewer, widget, previewed):
    viewer.add_image(IMAGE)
    previewed(widget)
    weight = widget.form.fields.weight
    weight.text.value = f"{4 * ddm.solve(IMAGE, ddm.ROF()).model.weight}"
    assert weight.slider.value == 16
    weight.slider.value = 0
    assert weight.text.value == ""


def test_a_newer_preview_cancels_an_older(viewer, widget, previewed):
    source = viewer.add_image(blocks((600, 600)))
    field(widget, "weight").value = "1e4"  # which would take minutes
    widget.preview.box.value = True
    field(widget, "weight").value = "0.1"
    assert apart(previewed(widget), source, ddm.solve(source.data, ddm.ROF(0.1)).image) < 1e-6


def test_a_large_view_gets_a_marked_patch_at_full_resolution(
    viewer, widget, previewed, monkeypatch
):
    monkeypatch.setitem(previewing._MOST_PIXELS, False, 150**2)
    finest = Lazy(image := blocks((600, 600)))
    source = viewer.add_image([finest, image[::2, ::2]], multiscale=True, **PLACE)
    layer = previewed(widget)
    assert layer.bounding_box.visible
    assert "marked patch" in widget.status.text.value
    assert 64 <= len(layer.data) < 150
    assert apart(layer, source, ddm.solve(image, ddm.ROF(), spacing=(4, 1)).image) < 0.005


def test_painting_a_mask_updates_the_preview(viewer, dock, previewed):
    viewer.add_image(IMAGE)
    widget, labels = dock("Inpainting"), viewer.add_labels(np.zeros(IMAGE.shape, np.uint8))
    viewer.scene.camera.zoom = 1
    np.testing.assert_array_equal(previewed(widget).data, IMAGE)
    labels.paint((60, 60), 1)
    np.testing.assert_array_equal(previewed(widget).data != IMAGE, labels.data)
    labels.undo()
    np.testing.assert_array_equal(previewed(widget).data, IMAGE)


def test_the_preview_moves_with_its_source(viewer, widget, previewed):
    source = viewer.add_image(IMAGE)
    viewer.scene.camera.zoom = 1
    previewed(widget)
    source.affine, source.rotate = Affine(translate=(10, 5)), 20
    np.testing.assert_allclose(
        previewed(widget).data_to_world((3, 4)), source.data_to_world((3, 4))
    )


def test_a_newer_preview_does_not_cancel_a_copy(viewer, widget, press, wait):
    viewer.add_image(IMAGE)
    widget.form.fields.weight.slider.value, widget.preview.box.value = 8, True
    QApplication.clipboard().clear()
    press(widget.python_button)
    widget.form.tolerance.value = "0.01"
    wait(lambda: "ROF(strength=2.0)" in QApplication.clipboard().text())


def test_removing_a_result_frees_its_memory(viewer, widget, run, qtbot):
    viewer.add_image(IMAGE)
    run(widget)
    pixels = weakref.ref(viewer.layers.pop().data)
    qtbot.wait(50)
    gc.collect()
    assert pixels() is None


@pytest.mark.parametrize("ending", ["source", "preview", "dock", "all"])
def test_the_preview_leaves_with_what_it_belongs_to(viewer, widget, previewed, wait, qtbot, ending):
    viewer.add_image(IMAGE * 2)
    widget.form.layer.value = source = viewer.add_image(IMAGE)
    layer = previewed(widget)
    widget.form.fields.weight.slider.value = 30
    if ending == "dock":
        viewer.window.remove_dock_widget(widget)
    elif ending == "all":
        viewer.layers.clear()
    else:
        viewer.layers.remove(source if ending == "source" else layer)
    wait(lambda: not any(each.name == "ddm-background" for each in threading.enumerate()))
    qtbot.wait(80)
    assert not [each for each in viewer.layers if "preview" in each.name]
    assert not widget.preview.box.value


def test_a_preview_explains_its_error_and_recovers(viewer, widget, previewed, wait):
    source = viewer.add_image(np.where(np.eye(50), np.nan, 1))
    widget.preview.box.value = True
    wait(lambda: "NaN" in widget.status.text.value)
    source.data = IMAGE
    viewer.reset_view()
    assert previewed(widget).data.shape == IMAGE.shape


def test_what_was_removed_follows_the_preview_and_the_run(viewer, widget, previewed, run, wait):
    source = viewer.add_image(IMAGE, **PLACE)
    widget.removed.box.value = True
    preview = previewed(widget)
    wait(lambda: widget.removed.layers)
    [removed] = widget.removed.layers
    np.testing.assert_array_equal(removed.data, IMAGE - preview.data)
    widget.preview.box.value, field(widget, "weight").value = False, "0.01"
    run(widget)
    wait(lambda: np.array_equal(removed.data, IMAGE - widget.runner.run.layer.data))
    assert viewer.layers[-1] is removed
    assert removed.contrast_limits[0] == -removed.contrast_limits[1] < 0
    assert removed.data_to_world((3, 4)) == source.data_to_world((3, 4))


@pytest.mark.binding
def test_the_subdomains_are_outlined_and_change_colour(viewer, widget, press, wait, run):
    viewer.add_image(blocks((2, 200, 300)), axis_labels="tyx")
    widget.form.tile.value, widget.subdomains.box.value = "100", True
    field(widget, "weight").value, widget.form.tolerance.value = "30", "1e-30"
    press(widget.bar.run_button)
    wait(lambda: widget.subdomains.layers)
    early = widget.subdomains.layers[0].edge_color.copy()
    press(widget.bar.cancel_button)
    wait(lambda: widget.bar.run_button.enabled)
    field(widget, "weight").value = widget.form.tolerance.value = ""
    run(widget)
    viewer.dims.set_point(0, 1)
    [frames] = widget.subdomains.layers
    wait(lambda: frames.data[0, 0, 0] == 1)
    corners = {tuple(start[1:].round(-1)) for start in frames.data[::4, 0]}
    assert corners == {(y, x) for y in (0, 100) for x in (0, 100, 200)}
    assert early[:, 1].max() < 0.5 < frames.edge_color[:, 1].min()  # purple, then yellow


@pytest.mark.binding
def test_a_sweep_is_a_stack_of_weights_on_its_source(viewer, widget, press, wait):
    source = viewer.add_image(IMAGE, **PLACE)
    field(widget, "weight").value = "0.08"
    widget.preview.box.value = widget.removed.box.value = True
    press(widget.sweep.button)
    wait(lambda: widget.sweep.layer is not None)
    stack, weights = widget.sweep.layer, [0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64]
    assert stack.metadata["napari_ddm"]["weights"] == weights
    for image, weight in zip(stack.data, weights, strict=True):
        expected = ddm.solve(IMAGE, ddm.ROF(weight), spacing=(4, 1)).image
        np.testing.assert_array_equal(image, expected)
    np.testing.assert_allclose(stack.data_to_world((2, 7, 9))[1:], source.data_to_world((7, 9)))
    assert viewer.layers[-1] is stack
    viewer.dims.set_point(0, 6)
    assert "weight 0.64" in widget.status.text.value
