import numpy as np
import pytest
import roifile
import tifffile
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

import napari_ddm as ddm
from napari_ddm.gui.measure_widget import MeasureWidget
from napari_ddm.io.writers.table import read_table
from tests.objects.test_assumptions import grid, recorded

pytestmark = pytest.mark.slow
SPOTS = [(15, 15), (21, 22), (54, 18), (90, 90)]


@pytest.fixture
def cells(tmp_path):
    foci = np.zeros((108, 108))
    foci[*np.transpose(SPOTS)] = 8000
    light = [50 + grid([600] * 9), 80 + grid([100] * 9) + ndimage.gaussian_filter(foci, 1.2)]
    steps = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}} | steps
    tifffile.imwrite(path := tmp_path / "cells.ome.tif", recorded(np.array(light)), metadata=names)
    return path


@pytest.fixture
def save(press, monkeypatch, tmp_path):
    def save(button, name):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / name), ""))
        press(button)
        return tmp_path / name

    return save


@pytest.mark.binding
def test_count_fix_by_hand_and_save_raw_intensities_with_foci(
    viewer, dock, run, press, wait, save, cells
):
    dapi, gfp = viewer.open(cells, plugin="napari-ddm")
    run(dock("ROF"))
    smooth, search = viewer.layers["DAPI denoised"], dock("Objects")
    search.form.layer.value = smooth
    run(search)
    nuclei = viewer.layers[-1]
    raw = ndimage.mean(np.asarray(gfp.data), nuclei.data, range(1, 10))
    np.testing.assert_allclose(nuclei.features["mean_intensity_raw_GFP"], raw)
    assert set(nuclei.features["source_raw_GFP"]) == {gfp.name}
    assert set(nuclei.features["source_DAPI"]) == {smooth.name}

    nuclei.fill((54, 54), 0)
    wait(lambda: len(nuclei.features) == 8)
    assert search.table.model().rowCount() == 8
    assert "Edited by hand: 8 objects" in search.status.text.value
    nuclei.undo()
    wait(lambda: len(nuclei.features) == 9)
    assert nuclei.metadata["napari_ddm"]["edited"] is False

    search.form.layer.value, search.form.fields.controls["size"].value = gfp, "1.4"
    run(search)
    foci = viewer.layers[-1]
    press(search.measure_button)
    [panel] = viewer.window._qt_window.findChildren(MeasureWidget)
    panel.labels.value, panel.inside.value = nuclei, foci
    assert panel.image.layer is dapi
    press(panel.measure_button)
    wait(lambda: "9 objects" in panel.status.text.value)
    assert "[measure]" in save(panel.recipe_button, "recipe.txt").read_text("utf-8")
    nuclei.fill((54, 54), 0)
    foci.fill(SPOTS[2], 0)
    table = read_table(save(panel.labels_button, "nuclei.tif").with_suffix(".csv"))
    assert table["count_GFP"].tolist() == [2, 0, 0, 0, 0, 0, 0, 1]
    np.testing.assert_allclose(table["background_DAPI"], 150, atol=3)
    np.testing.assert_allclose(table["area"], np.bincount(nuclei.data.ravel())[table["label"]] / 4)
    assert ddm.open_image(cells.with_name("nuclei.tif"))._notes["edited"] is True
    rois = roifile.roiread(save(panel.rois_button, "rois.zip"))
    assert [int(each.name) for each in rois] == table["label"].tolist()

    panel.ring.value = "2"
    assert not save(panel.table_button, "stale.csv").exists()
    assert "Press Measure first" in panel.status.text.value


def test_labels_from_anywhere_are_measured_in_each_frame(viewer, press, wait, save, qtbot):
    movie = recorded(np.array([grid([300] * 4), grid([600] * 4)]))
    viewer.add_image(movie, name="movie", scale=(1, 0.5, 0.5), axis_labels=tuple("tyx"))
    masks = viewer.add_labels(np.array([ndimage.label(grid([1] * 4) > 0.5)[0]] * 2), name="masks")
    qtbot.addWidget(panel := MeasureWidget(viewer))
    press(panel.measure_button)
    wait(lambda: "8 objects" in panel.status.text.value)
    np.testing.assert_array_equal(masks.scale, (1, 0.5, 0.5))
    masks.data = masks.data * (masks.data != 2)
    table = read_table(save(panel.table_button, "table.csv"))
    expected = ddm.measure(masks.data, movie, axes="TYX", spacing=(0.5, 0.5), background=True)
    assert list(table) == list(expected)
    for name in ("label", "frame", "area", "mean_less_background"):
        np.testing.assert_allclose(table[name], expected[name])
    assert set(table["source"]) == {"movie"}

    panel.image.value = viewer.add_image(movie[:, :50], name="other")
    press(panel.measure_button)
    assert "The shape of 'other'" in panel.status.text.value


def test_a_colour_picture_is_counted_once(viewer, dock, run):
    picture = np.random.default_rng(0).normal(230 - grid([1] * 9)[..., None] * (120, 150, 70), 3)
    viewer.add_image(picture.astype(np.uint8), rgb=True)
    status = run(dock("Objects"))
    assert ("9 objects" in status, "haematoxylin" in status) == (True, True)
    assert viewer.layers[-1].data.shape == picture.shape[:2]
