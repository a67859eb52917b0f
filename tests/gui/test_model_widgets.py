import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes
from qtpy.QtWidgets import QPlainTextEdit

import napari_ddm as ddm
from napari_ddm.gui.masks import mask_from
from tests.examples import holes
from tests.gui.conftest import field, pixels_under
from tests.helpers import blocks, rms

pytestmark = pytest.mark.slow

IMAGE = blocks((40, 44))


@pytest.mark.parametrize("name", ["HessianL2", "Poisson", "TVL1", "HessianL1"])
def test_run_at_the_defaults(viewer, dock, run, name):
    viewer.add_image(IMAGE)
    assert run(dock(name)).startswith("Done")
    expected = ddm.solve(IMAGE, getattr(ddm, name)()).image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_a_segmentation_streams_labels_that_can_be_inverted(viewer, dock, run):
    source, widget = viewer.add_image(IMAGE, scale=(2, 2), translate=(3, 4)), dock("ChanVese")
    expected = ddm.solve(IMAGE, ddm.ChanVese())
    assert f"{expected.model.means[1]:.3g}" in run(widget)
    labels = viewer.layers[-1]
    assert isinstance(labels, Labels)
    assert labels.data_to_world((5, 6)) == source.data_to_world((5, 6))
    np.testing.assert_array_equal(labels.data, expected.labels)

    widget.form.invert.value = widget.form.relaxed.value = True
    field(widget, "means").value = "0.2 0.7"
    run(widget)
    expected = ddm.solve(IMAGE, ddm.ChanVese(means=(0.2, 0.7)))
    np.testing.assert_array_equal(viewer.layers[-2].data, expected.image)
    np.testing.assert_array_equal(viewer.layers[-1].data, 1 - expected.labels)
    field(widget, "means").value = "1 1"
    assert "Means are equal" in run(widget)


def test_a_colour_picture_is_not_segmented(viewer, dock, run):
    viewer.add_image(np.zeros((40, 40, 3), np.uint8))
    assert "Split it into channels" in run(dock("ChanVese"))
    assert len(viewer.layers) == 1


def test_a_mask_comes_from_labels_or_shapes(viewer, dock, run):
    viewer.add_image(IMAGE)
    widget = dock("Inpainting")
    labels = viewer.add_labels(holes(IMAGE.shape) * 5)
    assert widget.form.fields.mask.value is labels
    run(widget)
    expected = ddm.solve(IMAGE, ddm.Inpainting(holes(IMAGE.shape))).image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)

    widget.form.fields.mask.value = viewer.add_shapes([[(9.6, 4.6), (20.4, 14.4)]])
    field(widget, "regularizer").value = "tv"
    run(widget)
    changed = viewer.layers[-1].data != IMAGE.astype(np.float32)
    assert changed[10:21, 5:15].all()
    assert changed.sum() == 110

    widget.form.fields.mask.value = viewer.add_labels(np.ones((5, 5), int))
    assert "Mask has shape (5, 5)" in run(widget)


def test_shapes_land_where_they_are_seen():
    source = Image(np.zeros((3, 30, 30)), scale=(5, 0.5, 0.5), translate=(0, 10, 0))
    box = mask_from(Shapes([[(11.8, 1.8), (14.2, 99)]]), source)
    assert box.shape == (3, 30, 30)
    assert box[:, 4:9, 4:].all()
    assert box.sum() == 3 * 5 * 26

    stroke = Shapes(
        [[(1, 15, 5), (1, 15, 25)]],
        shape_type="line",
        edge_width=5,
        scale=source.scale,
        translate=source.translate,
    )
    mask = mask_from(stroke, source)
    assert np.flatnonzero(mask[1, :, 15]).tolist() == [13, 14, 15, 16, 17]
    assert not mask[[0, 2]].any()


GENERAL = ("overlap", "augmented-lagrangian")


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("ROF", ("schur", "tearing", "stitching")),
        ("ChanVese", ("interface-multipliers",)),
        *(
            (name, ())
            for name in ("HessianL2", "Poisson", "Deconvolution", "TVL1", "HessianL1", "Inpainting")
        ),
    ],
)
def test_only_suitable_methods_are_offered(dock, name, more):
    assert dock(name).form.method.choices == GENERAL + more


def test_the_methods_follow_the_model_and_the_chosen_one_streams(viewer, dock, run):
    viewer.add_image(IMAGE)
    widget = dock("ROF")
    field(widget, "beta").value = "1e-4"
    widget.form.method.value = "schwarz"
    field(widget, "weight").value = "1e-"  # half typed
    field(widget, "weight").value = "1e-1"
    assert run(widget).startswith("Done")
    expected = ddm.solve(IMAGE, ddm.ROF(0.1, beta=1e-4), method="schwarz").image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
    field(widget, "isotropic").value = False
    assert "schwarz" not in widget.form.method.choices
    assert widget.form.method.value == "overlap"


def test_the_slider_is_copied_as_a_strength_and_the_noise_is_named(viewer, dock, run, copy):
    viewer.add_image(np.random.default_rng(0).normal(100 * blocks((90, 100), noise=0), 10))
    widget = dock("HessianL2")
    widget.form.fields.weight.slider.value = 8
    assert "HessianL2(strength=2.0)" in copy(widget, widget.python_button)
    assert "--strength=2.0" in copy(widget, widget.command_button)
    assert "grey levels (RMS), whatever the brightness" in run(widget)
    assert not widget.form.time_step.visible


def test_a_movie_is_smoothed_along_time(viewer, dock, run, copy, previewed, wait):
    movie = np.random.default_rng(0).normal(100 * blocks((60, 70), noise=0), 10, (6, 60, 70))
    viewer.add_image(movie, axis_labels=("t", "y", "x"))
    widget = dock("ROF")
    wait(lambda: widget.form.time_step.visible)
    widget.form.time_step.value = "auto"
    preview = previewed(widget)
    shown, under = preview.data.copy(), pixels_under(preview, viewer.layers[0])
    assert "Frames are smoothed together" in run(widget)
    expected = ddm.solve(movie, ddm.ROF(), axes="TYX", time_step="auto").image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
    assert rms(shown - expected[under]) < 0.5
    assert "time_step='auto'" in copy(widget, widget.python_button)
    assert "--time-step=auto" in copy(widget, widget.command_button)


def test_a_movie_of_stacks_is_smoothed_along_time(viewer, dock, run, previewed, wait):
    movie = 100 * blocks((4, 5, 30, 40))
    viewer.add_image(movie, axis_labels=("t", "z", "y", "x"))
    widget = dock("ROF")
    wait(lambda: widget.form.time_step.visible)
    widget.form.write({"weight": 10.0, "time_step": 2.0})
    assert widget.form.solved_dimensions == 4
    preview = previewed(widget)
    shown, under = preview.data.copy(), pixels_under(preview, viewer.layers[0])
    run(widget)
    expected = ddm.solve(movie, ddm.ROF(10), axes="TZYX", time_step=2).image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
    assert rms(shown - expected[under]) < 0.5


def test_the_l1_models_say_what_they_do_to_spots(viewer, dock, wait):
    widget = dock("TVL1")
    wait(lambda: widget.advice.visible)
    assert "flattens small spots" in widget.advice.value


def test_many_channels_do_not_flood_the_status_line(viewer, dock, run):
    viewer.add_image(blocks((12, 40, 50)), axis_labels=("c", "y", "x"))
    said = run(widget := dock("ROF"))
    assert (said.count("The noise is"), widget.status.text.value.count("\n")) == (12, 0)
    widget.status.details_button.native.click()
    assert widget.findChild(QPlainTextEdit).toPlainText().count("The noise is") == 12
