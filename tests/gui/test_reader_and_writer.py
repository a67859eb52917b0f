import shlex

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from napari.layers import Labels

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui.controls import psf_choice as kinds
from napari_ddm.gui.layers import micrometres_of
from napari_ddm.gui.reader import reader_for
from tests.gui.conftest import only, wavelengths
from tests.helpers import blocks
from tests.io import instruments
from tests.io.opening import check, names_of, pixels

pytestmark = pytest.mark.slow

EVERY = pixels(2, 3, 2, 24, 28)
VOXEL = (0.4, 0.1, 0.1)


@pytest.fixture
def layers(viewer, tmp_path):
    path = instruments.write_nd2(tmp_path / "drug 0.5uM'.nd2", EVERY)
    return viewer.open(path, plugin="napari-ddm")


@pytest.fixture
def hyperstack(tmp_path):
    tags = {"axes": "TZCYX", "unit": "um", "spacing": 0.4, "finterval": 2}
    tifffile.imwrite(
        path := tmp_path / "a.tif", EVERY, imagej=True, resolution=(10, 10), metadata=tags
    )
    return path


@pytest.mark.binding
def test_each_channel_of_each_series_is_a_coloured_layer(layers):
    assert [(each.name, each.colormap.name, each.visible) for each in layers] == [
        ("drug 0.5uM' · Well 0 · DAPI", "blue", True),
        ("drug 0.5uM' · Well 0 · GFP", "green", True),
        ("drug 0.5uM' · Well 1 · DAPI", "blue", False),
        ("drug 0.5uM' · Well 1 · GFP", "green", False),
    ]
    last = layers[-1]
    assert (isinstance(last.data, da.Array), last.blending) == (True, "additive")
    np.testing.assert_array_equal(last.data, EVERY[1, :, 1])
    assert (tuple(last.scale), last.axis_labels, tuple(last.translate)) == (
        VOXEL,
        (*"zyx",),
        (0, 0, 0),
    )
    assert last.contrast_limits == [1, 249]


def test_time_has_its_unit_and_is_never_a_length(viewer, hyperstack, widget):
    layer = viewer.open(hyperstack, plugin="napari-ddm")[0]
    assert [str(unit) for unit in layer.units] == ["second", *["micrometer"] * 3]
    assert "Time, Z, Y, X" in widget.form.image.section.text()
    assert (micrometres_of(layer, "TZYX"), micrometres_of(layer, "ZTYX")) == (VOXEL, None)


def test_an_unknown_z_step_stays_unknown(viewer, tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels(5, 24, 28), metadata=metadata)
    with pytest.warns(UserWarning, match="no step along every axis"):
        [layer] = viewer.open(tmp_path / "a.ome.tif", plugin="napari-ddm")
    assert (micrometres_of(layer, "ZYX"), micrometres_of(layer, "TYX")) == (None, (0.1, 0.1))


def test_a_layer_from_naparis_own_reader_gets_its_files_axes(
    viewer, hyperstack, widget, run, tmp_path
):
    viewer.open(hyperstack, plugin="napari")
    assert "Time, Z, Channel, Y, X" in widget.form.image.section.text()
    assert run(widget).startswith("Done")
    expected = ddm.solve(ddm.open_image(hyperstack), ddm.ROF()).image
    viewer.layers[-1].save(str(tmp_path / "b.tif"), plugin="napari-ddm")
    assert check(tmp_path / "b.tif", expected, "TZCYX", VOXEL)._metadata.steps["T"] == 2


def test_positions_from_naparis_own_reader_are_no_depth(viewer, widget, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels(5, 24, 28), metadata={"axes": "RYX"})
    viewer.open(tmp_path / "a.ome.tif", plugin="napari")
    assert "Other, Y, X" in widget.form.image.section.text()


def test_only_what_opens_is_offered(tmp_path, viewer):
    (tmp_path / "text.tif").write_text("Dear colleague")
    (tmp_path / "folder").mkdir()
    zarr.create_group(tmp_path / "group.zarr").create_group("tables")
    assert not any(
        reader_for(str(each)) for each in [*tmp_path.iterdir(), "https://a.invalid/a.tif"]
    )
    files = [str(tmp_path / f"folder/z{n}.tif") for n in range(3)]
    for file, plane in zip(files, EVERY[0, :, 0], strict=True):
        tifffile.imwrite(file, plane)
    for path, options in (tmp_path / "folder", {}), (files, {"stack": True}):
        with pytest.warns(UserWarning, match="3 along Z"):
            [layer] = viewer.open(path, plugin="napari-ddm", **options)
        np.testing.assert_array_equal(layer.data, EVERY[0, :, 0])


@pytest.mark.binding
def test_colours_and_labels(viewer, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif",
        planar := pixels(3, 24, 28, dtype="u1"),
        photometric="rgb",
        planarconfig="separate",
    )
    [picture] = viewer.open(tmp_path / "a.tif", plugin="napari-ddm")
    assert picture.rgb
    np.testing.assert_array_equal(picture.data, np.moveaxis(planar, 0, -1))
    ddm.save(tmp_path / "a.zarr", blocks((24, 28)))
    zarr.create_group(tmp_path / "a.zarr/labels", attributes={"ome": {"labels": ["cells"]}})
    ddm.solve(blocks((24, 28)), ddm.ChanVese(), out=tmp_path / "cells.zarr")
    (tmp_path / "cells.zarr").rename(tmp_path / "a.zarr/labels/cells")
    _, labels = viewer.open(tmp_path / "a.zarr", plugin="napari-ddm")
    assert (type(labels), labels.name) == (Labels, "a · cells")


def test_a_channel_is_deconvolved_with_nothing_typed(
    viewer, layers, dock, run, tmp_path, monkeypatch
):
    widget = dock("Deconvolution")
    psf, source = widget.form.fields.psf, layers[-1]
    only(widget.form, source)
    widget.form.step_limit.value, source.visible = "8", True
    shown = (
        psf.kind.value,
        psf.optics["na"].value,
        wavelengths(widget.form)[-1].value,
        psf.optics["medium"].value,
    )
    assert shown == (kinds.CONFOCAL, "1.4", "510", "1.515")
    assert psf.stated.value == "Filled in from the file, except Pinhole."
    run(widget)
    result = viewer.layers[-1]
    assert (result.colormap.name, result.blending, source.visible) == ("green", "additive", False)

    notes = result.metadata["napari_ddm"]
    assert notes["image"]["channels"][0]["optics"]["pinhole"] == 1
    exec(notes["python"], names := {})
    np.testing.assert_array_equal(names["result"].image, result.data)
    monkeypatch.chdir(tmp_path)
    main(words := shlex.split(notes["command"])[1:])
    written = ddm.open_image(words[2])
    np.testing.assert_array_equal(written.data[0], result.data)
    assert (names_of(written), written._metadata.stage["X"]) == (["GFP"], 500)

    widget.form.layer.value = viewer.add_image(EVERY[0, :, 0])
    assert (psf.optics["na"].value, wavelengths(widget.form)[-1].value, psf.stated.value) == (
        "",
        "",
        "",
    )


def test_only_what_the_file_lacks_is_asked_for(viewer, dock, run, tmp_path):
    viewer.open(instruments.write_imaris(tmp_path / "a.ims", EVERY[0, :2]), plugin="napari-ddm")
    widget = dock("Deconvolution")
    assert "except Medium and Pinhole" in widget.form.fields.psf.stated.value
    assert "Fill in Medium" in run(widget)
    widget.form.layer.value = viewer.add_image(EVERY[0, 0, 0])
    assert widget.form.fields.psf.optics["medium"].value == "1.515"


def test_the_outputs_type(viewer, layers, widget, run, tmp_path):
    only(widget.form, layers[0])
    widget.form.output.type.value = "same"
    widget.form.output.path.value = path = tmp_path / "a.tif"
    assert run(widget).startswith("Done")
    expected = np.rint(ddm.solve(EVERY[0, :, 0], ddm.ROF(), spacing=VOXEL).image)
    image = check(path, expected, "ZYX", VOXEL)
    assert (image.data.dtype, image.channels[0].name) == (np.uint16, "DAPI")
    notes = viewer.layers[-1].metadata["napari_ddm"]
    assert "--dtype=same" in notes["command"]
    viewer.layers.pop()
    path.unlink()
    exec(notes["python"], {})
    assert check(path, expected, "ZYX", VOXEL).data.dtype == np.uint16


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_saved_layers_keep_their_calibration(viewer, layers, finish, tmp_path, name):
    results = [finish(ddm.stream(each, ddm.ROF(9))).layer for each in layers[2:]]
    results[1].colormap, viewer.layers.selection = "magenta", results
    viewer.layers.save(str(path := tmp_path / name), selected=True, plugin="napari-ddm")
    axis = int(name == "a.tif")
    image = check(
        path, np.stack([each.data for each in results], axis), ("CZYX", "ZCYX")[axis], VOXEL
    )
    assert [(c.name, c.color) for c in image.channels] == [("DAPI", "#0000FF"), ("GFP", "#FF00FF")]
    assert (image.optics[1].wavelength, image._metadata.stage["X"]) == (0.51, 500)

    labels = viewer.add_labels(300 * (EVERY[0, :, 0] % 3).astype(int), scale=VOXEL)
    labels.save(str(path), plugin="napari-ddm")
    assert check(path, labels.data, "ZYX", VOXEL)._is_labels
