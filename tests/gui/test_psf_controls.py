import shlex
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui import model_panel
from napari_ddm.gui.controls import psf_choice as kinds
from napari_ddm.workflows.methods_text import methods_text
from tests.examples import lopsided_psf
from tests.gui.conftest import field, ticks, wavelengths
from tests.helpers import blocks
from tests.psf.test_fit import STATED, stack, write

pytestmark = pytest.mark.slow

IMAGE = 100 * blocks((40, 44)) + 50


def fill(widget, kind, **values):
    controls = widget.form.fields.psf
    controls.kind.value = kind
    for name, value in values.items():
        elsewhere = {"emission": wavelengths(widget.form)[0], "voxel": widget.form.image.voxel}
        control = (controls.optics | elsewhere).get(name) or getattr(controls, name)
        assert not control.native.isHidden()
        control.value = value
    return controls


def test_a_layer_as_it_is(viewer, dock, run):
    source, widget = viewer.add_image(IMAGE, scale=(0.1, 0.1)), dock("TVL1")
    psf = viewer.add_image(lopsided_psf(2), rgb=False)
    controls = fill(widget, kinds.LAYER, layer=psf)
    assert controls.optics["na"].native.isHidden()
    assert "no bound" in run(widget)
    expected = ddm.solve(IMAGE, ddm.TVL1(psf=psf.data)).image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
    psf.scale = (0.3, 0.3)
    assert "voxel size, [0.3, 0.3], is not the image's" in run(widget)
    psf.scale, psf.data = (0.1, 0.1), psf.data * 0
    assert "PSF is all zero" in run(widget)
    controls.layer.value = source
    assert "is no PSF" in run(widget)


def test_optics_for_each_channel_in_the_layers_units(viewer, dock, run, press, wait):
    image, labels = np.stack([IMAGE, IMAGE[::-1]]), ("c", "y", "x")
    viewer.add_image(image, scale=(1, 90, 90), units=("pixel", "nm", "nm"), axis_labels=labels)
    widget = dock("Deconvolution")
    controls = fill(widget, kinds.CONFOCAL, na="1.2", emission="450 600", pinhole="0.8")
    psfs = [ddm.psf.confocal(1.2, w, 1.515, (0.09, 0.09), pinhole=0.8) for w in (0.45, 0.6)]
    expected = ddm.solve(image, ddm.Deconvolution(psfs), axes="CYX")
    assert f"Weight {float(f'{expected.model.weight[0]:.3g}'):g}, " in run(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected.image)
    press(controls.show_button)
    wait(lambda: len(viewer.layers) == 4)
    for layer, psf in zip(viewer.layers[-2:], psfs, strict=True):
        np.testing.assert_array_equal(layer.data, psf)
        assert list(layer.scale) == [90, 90]


def test_what_the_optics_lack_is_named(viewer, dock, run):
    viewer.add_image(IMAGE)
    widget = dock("Deconvolution")
    for values, words in [
        ({}, "Fill in NA"),
        ({"na": "1.4", "emission": "0.52"}, "no voxel size"),
        ({"voxel": "0.2 0.1 0.1"}, "Voxel needs 2 numbers"),
        ({"voxel": "0.1 0.1"}, "is in nm"),
        ({"emission": "520", "medium": "1"}, "must be below refractive_index"),
    ]:
        fill(widget, kinds.WIDEFIELD, **values)
        assert words in run(widget)
    assert len(viewer.layers) == 1


@pytest.mark.parametrize("kind", [kinds.BEADS, kinds.FILE])
def test_beads_are_resampled_with_a_notice(viewer, dock, press, wait, kind, tmp_path, monkeypatch):
    notices = []
    monkeypatch.setattr(model_panel, "show_info", notices.append)
    viewer.add_image(IMAGE, scale=(0.1, 0.1))
    widget, beads = dock("HessianL1"), np.pad(1e5 * ddm.psf.gaussian((3, 3)), (2, 9)) + 100
    tags = {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "beads.tif", beads.astype(np.float32), **tags)
    layer = viewer.add_image(beads, scale=(0.05, 0.05))
    values = {"layer": layer} if kind == kinds.BEADS else {"file": tmp_path / "beads.tif"}
    press(fill(widget, kind, **values).show_button)
    wait(lambda: notices)
    assert "background of 100" in notices[0]
    assert viewer.layers[-1].data.max() == pytest.approx(ddm.psf.gaussian((1.5, 1.5)).max(), 0.05)


def test_the_contrast_follows_a_deconvolution_until_the_user_sets_it(
    viewer, dock, run, press, wait
):
    source, widget = (
        viewer.add_image(1e4 * np.pad(ddm.psf.gaussian((2, 2)), 9) + 1),
        dock("Deconvolution"),
    )
    fill(widget, kinds.GAUSSIAN, widths="4")
    field(widget, "weight").value = "1e-4"
    run(widget)
    assert viewer.layers[-1].contrast_limits[1] > 2 * source.contrast_limits[1]
    press(widget.bar.run_button)
    wait(lambda: widget.runner.run)
    widget.runner.run.layer.contrast_limits = (3, 77)
    wait(lambda: widget.bar.run_button.enabled)
    assert list(viewer.layers[-1].contrast_limits) == [3, 77]


@pytest.mark.parametrize(
    ("kind", "values", "function", "options"),
    [
        (kinds.CONFOCAL, {"excitation": "405"}, ddm.psf.confocal, {"excitation": 0.405}),
        (kinds.LIGHT_SHEET, {"sheet": "1.5"}, ddm.psf.widefield, {"sheet": 1.5}),
        (
            kinds.TWO_PHOTON,
            {"excitation": "920"},
            ddm.psf.confocal,
            {"excitation": 0.92, "photons": 2, "pinhole": None},
        ),
        (
            kinds.WIDEFIELD,
            {"sample": "1.4", "depth": "5"},
            ddm.psf.widefield,
            {"sample_index": 1.4, "depth": 5, "planes": 25},
        ),
    ],
)
def test_each_microscope_can_be_repeated_and_has_a_step_limit(
    viewer, dock, run, tmp_path, monkeypatch, kind, values, function, options
):
    stack, spacing = np.float32([IMAGE] * 5), (0.25, 0.1, 0.1)
    tifffile.imwrite(tmp_path / "stack.tif", stack)
    viewer.add_image(stack, name="stack", scale=spacing, units=("µm",) * 3, axis_labels="zyx")
    widget = dock("Deconvolution")
    fill(widget, kind, na="1.1", emission="520", **values)
    widget.form.step_limit.value, widget.form.fields.psf.fit.value = "20", False
    assert run(widget).startswith("Stopped after 20 steps: the step limit.")
    layer, model = (
        viewer.layers[-1],
        ddm.Deconvolution(function(1.1, 0.52, 1.515, spacing, **options), normalize="physical"),
    )
    np.testing.assert_array_equal(
        layer.data, ddm.solve(stack, model, spacing=spacing, max_iter=20).image
    )
    exec(layer.metadata["napari_ddm"]["python"], names := {})
    np.testing.assert_array_equal(names["result"].image, layer.data)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(layer.metadata["napari_ddm"]["command"])[1:]) == 3  # short of the end
    np.testing.assert_array_equal(ddm.open_image("stack-deconvolution.ome.zarr").data, layer.data)


@pytest.mark.parametrize("border", ["open", "mirror"])
def test_what_was_removed_is_the_image_less_the_blurred_result(
    viewer, dock, run, previewed, wait, border
):
    psf = ddm.psf.gaussian(fwhm=(4, 4))
    image = np.random.default_rng(0).poisson(ndimage.convolve(900 * blocks((60, 64), 0) + 99, psf))
    viewer.add_image(image)
    widget = dock("Deconvolution")
    fill(widget, kinds.GAUSSIAN, widths="4")
    field(widget, "border").value, field(widget, "background").value = border, "50"
    widget.removed.box.value, inner = True, np.s_[8:-8, 8:-8]

    def shows(result):
        expected = image - ndimage.convolve(result, psf) - 50
        return any(np.allclose(each.data[inner], expected[inner], atol=0.01) for each in layers())

    def layers():
        return widget.removed.layers

    viewer.camera.zoom /= 2  # the dock has covered some of it
    preview = previewed(widget)
    wait(lambda: shows(preview.data))
    widget.preview.box.value, field(widget, "weight").value = False, "0.001"
    run(widget)
    wait(lambda: shows(widget.runner.run.layer.data))
    assert np.std(layers()[0].data / np.sqrt(image)) < 1


@pytest.mark.exhaustive
def test_the_psf_is_fitted_by_default_and_the_copies_repeat_it(
    viewer, dock, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    viewer.open(write(tmp_path / "a.tif", stack(1.25, depth=15).image), plugin="napari-ddm")
    widget = dock("Deconvolution")
    widget.form.step_limit.value = "16"
    assert "The objective acts as one of NA 1.2" in run(widget)
    layer, notes = viewer.layers[-1], viewer.layers[-1].metadata["napari_ddm"]
    assert "fitted to the stack as NA 1.2" in methods_text(notes)
    exec(notes["python"], names := {})
    np.testing.assert_array_equal(names["result"].image, layer.data)
    main(words := shlex.split(notes["command"])[1:])
    np.testing.assert_array_equal(ddm.open_image(words[2]).data, layer.data)


def test_a_remembered_wavelength_serves_only_the_channel_that_it_was_typed_for(
    viewer, dock, run, tmp_path
):
    def opened(name, stated):
        viewer.layers.clear()
        optics = [replace(STATED, wavelength=each) for each in stated]
        pixels = np.uint16([IMAGE] * len(optics))
        viewer.open(write(tmp_path / name, pixels, "CYX", optics), plugin="napari-ddm")
        widget = dock("Deconvolution")
        widget.form.step_limit.value = "16"
        return widget

    def used():
        [link] = viewer.layers[-1].metadata["napari_ddm"]["chain"]
        return [each["wavelength"] for each in link["optics"]]

    def origins(widget):
        return [row.origin.native.text() for row in widget.form.channels.rows]

    widget = opened("a.tif", [None, 0.52, 0.6])
    assert origins(widget) == ["not in the file", "nm, from file", "nm, from file"]
    wavelengths(widget.form)[0].value = "461"
    assert origins(widget)[0] == "nm, typed"
    run(widget)
    assert used() == [0.461, 0.52, 0.6]
    run(widget := opened("b.tif", [None, 0.53, 0.61]))
    assert origins(widget)[0] == "nm, as last time"
    assert used() == [0.461, 0.53, 0.61]
    for name, stated in ("c.tif", [0.45, None, 0.6]), ("d.tif", [None] * 3):
        assert "Fill in the Emission" in run(opened(name, stated))


def test_any_channels_can_be_chosen_and_the_command_repeats_that(
    viewer, dock, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    optics = [replace(STATED, wavelength=each) for each in (0.45, 0.52, 0.6)]
    path = write(tmp_path / "a.tif", np.uint16([IMAGE, 2 * IMAGE, 3 * IMAGE]), "CYX", optics)
    first, *_ = viewer.open(path, plugin="napari-ddm")
    form = (widget := dock("Deconvolution")).form
    assert [box.text for box in ticks(form)] == ["c0", "c1", "c2"]
    form.layer.value, ticks(form)[1].value, form.step_limit.value = first, False, "16"
    assert [each.value for each in wavelengths(form)] == ["450", "520", "600"]
    run(widget)
    main(words := shlex.split(viewer.layers[-1].metadata["napari_ddm"]["command"])[1:])
    assert "--channels=1,3" in words
    np.testing.assert_array_equal(
        ddm.open_image(words[2]).data, [n.data for n in viewer.layers[3:]]
    )
