import shlex

import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
import zarr
from napari.layers import Labels

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui import reader
from napari_ddm.gui.controls import psf_choice as kinds
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import micrometres_of
from napari_ddm.gui.reader import reader_for
from tests.gui.conftest import only, wavelengths
from tests.helpers import blocks
from tests.io import instruments
from tests.io.opening import check, names_of, pixels, specimen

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


@pytest.fixture
def ours_first():
    """Put our writers before napari's, as an installation may."""
    index = npe2.PluginManager.instance()._contrib
    before = index._writers
    index._writers = sorted(before, key=lambda entry: entry[-1].plugin_name != "napari-ddm")
    yield
    index._writers = before


@pytest.mark.versions
@pytest.mark.usefixtures("ours_first")
@pytest.mark.parametrize("plugin", [None, "napari"])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a"])
def test_other_layers_are_saved_as_napari_saves_them(viewer, tmp_path, name, plugin):
    (tmp_path / "own").mkdir()
    for layer in viewer.add_image(EVERY[0] / 2), viewer.add_labels(EVERY[0, 0].astype("i4")):
        [path] = layer.save(str(tmp_path / name), plugin=plugin)
        writer = f"napari.write_{layer._type_string}"
        [own] = layer.save(str(tmp_path / "own" / name), plugin=writer)
        ours, theirs = tifffile.TiffFile(path), tifffile.TiffFile(own)
        with ours, theirs:
            assert (ours.flags, ours.series[0].axes) == (theirs.flags, theirs.series[0].axes)
            np.testing.assert_array_equal(ours.asarray(), layer.data, strict=True)
    [saved, _] = sorted(viewer.layers.save(str(tmp_path / "folder"), plugin="napari"))
    assert "napari_ddm" not in str(tifffile.TiffFile(saved).imagej_metadata)


@pytest.mark.usefixtures("ours_first")
def test_our_layers_keep_their_calibration_unless_naparis_writer_is_named(layers, tmp_path):
    layers[0].save(str(tmp_path / "a.tif"))
    check(tmp_path / "a.tif", EVERY[0, :, 0], "ZYX", VOXEL)
    layers[0].save(str(tmp_path / "b.tif"), plugin="napari")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert not tiff.is_imagej


def test_a_deltavision_result_and_painted_labels_overlay_here_and_in_fiji(viewer, finish, tmp_path):
    path = instruments.write_dv(tmp_path / "a.dv", EVERY[0, :1])
    [layer] = viewer.open(path, plugin="napari-ddm")
    result = finish(ddm.stream(layer, ddm.ROF(9), out=tmp_path / "run.tif")).layer
    expected = ddm.solve(EVERY[0, 0], ddm.ROF(9), spacing=VOXEL).image
    np.testing.assert_array_equal(finest_data(result), expected)
    painted = viewer.add_labels((EVERY[0, 0] > 99).astype("u1"), scale=VOXEL)
    for saved in result, painted:
        saved.save(str(path := tmp_path / f"{saved._type_string}.tif"), plugin="napari-ddm")
        [again] = viewer.open(path, plugin="napari-ddm")
        np.testing.assert_array_equal(again.data, finest_data(saved))
        np.testing.assert_array_equal(tifffile.imread(path)[:, ::-1], finest_data(saved))
    [as_stored] = viewer.open(tmp_path / "image.tif", plugin="napari")
    as_stored.save(str(tmp_path / "again.tif"), plugin="napari-ddm")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "again.tif"), as_stored.data)


def test_tiles_lie_at_their_stage_positions_and_so_do_their_results(viewer, tmp_path):
    path, corners = instruments.write_tile_scan(tmp_path / "a.lif", specimen(), (2, 3), 64, 48)
    tiles = viewer.open(path, plugin="napari-ddm")
    np.testing.assert_allclose([each.translate for each in tiles[::2]], 0.1 * corners, atol=1e-6)
    assert all(each.visible for each in tiles)
    assert len({tuple(each.contrast_limits) for each in tiles[::2]}) == 1
    ddm.solve(ddm.open_image(path, 4), ddm.ROF(9), out=tmp_path / "a.tif")
    tiles[8].save(str(tmp_path / "b.ome.tif"), plugin="napari-ddm")
    for name in "a.tif", "b.ome.tif":
        again = viewer.open(tmp_path / name, plugin="napari-ddm")[0]
        np.testing.assert_allclose(again.translate, tiles[8].translate)


def test_too_many_tiles_are_one_layer_and_any_opens_from_the_dock(
    viewer, widget, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "_MOST_LAYERS", 10)
    path, corners = instruments.write_tile_scan(tmp_path / "a.lif", specimen(), (3, 3), 64, 48)
    with pytest.warns(UserWarning, match="has 9 tiles, which are shown as one image"):
        whole = viewer.open(path, plugin="napari-ddm")
    np.testing.assert_array_equal([each.data for each in whole], specimen()[:, :160, :160])
    widget.form.image.series.value = 7
    tile = widget.form.layer.value
    assert (tile.name, len(viewer.layers)) == ("a · scan Position 7 · channel 2", 4)
    np.testing.assert_allclose(tile.translate, 0.1 * corners[7], atol=1e-6)
    assert all(each.visible for each in viewer.layers)


def test_a_series_beyond_the_most_layers_opens_from_the_dock(
    viewer, widget, run, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "_MOST_LAYERS", 2)
    path = instruments.write_nd2(tmp_path / "a.nd2", EVERY)
    with pytest.warns(UserWarning, match="first 1 are opened.*under Series"):
        viewer.open(path, plugin="napari-ddm")
    for number in 1, 0, 1:
        widget.form.image.series.value = number
        assert [each.visible for each in viewer.layers] == [not number] * 2 + [bool(number)] * 2
    assert run(widget).startswith("Done")
    assert "--series=1" in viewer.layers[-1].metadata["napari_ddm"]["command"]
    widget.form.image.series.value = 0
    assert [each for each in viewer.layers if each.visible] == list(viewer.layers[:2])


def test_a_dock_takes_the_series_that_is_shown(viewer, widget, tmp_path):
    layers = viewer.open(instruments.write_nd2(tmp_path / "a.nd2", EVERY), plugin="napari-ddm")
    assert widget.form.layer.value is layers[1]
