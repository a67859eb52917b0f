"""Channels, chains and folders, as they are done from the viewer."""

import itertools
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui.folder_widget import FolderWidget
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import read_recipe, recipe_text
from tests.gui.conftest import wavelengths
from tests.helpers import blocks, eventually, python_command
from tests.workflows.experiment import CHANNELS, check_results, write_file

pytestmark = pytest.mark.slow


@pytest.fixture
def path(tmp_path):
    return write_file(tmp_path / "in/cells 0.tif", 0)


@pytest.mark.usefixtures("accept_dialogs")
def test_from_a_file_to_a_saved_composite_with_nothing_typed(viewer, path, run, press):
    """The clicks: three in the menus, Run, Save, and the dialog's own Save."""
    sources = viewer.open(path, plugin="napari-ddm")
    _, widget = viewer.window.add_plugin_dock_widget("napari-ddm", "Deconvolve")
    assert run(widget).startswith("Done")
    press(widget.results.save_button)
    image, saved = ddm.open_image(path), ddm.open_image(path.with_name("cells 0-Deconvolution.tif"))
    expected = ddm.solve(image, ddm.Deconvolution(ddm.psf.for_image(image)))
    np.testing.assert_array_equal(saved.data, expected.image)
    assert (saved.channels, saved.spacing) == (image.channels, image.spacing)
    assert saved._notes["chain"][0]["used"]["weight"] == list(expected.model.weight)
    shown = [layer for layer in viewer.layers if layer.visible]
    assert shown == list(viewer.layers[2:])
    assert [each.colormap.name for each in shown] == [each.colormap.name for each in sources]
    run(widget)
    assert [layer for layer in viewer.layers if layer.visible] == list(viewer.layers[4:])


def test_the_copies_of_a_composite_pin_nothing_of_its_file(
    viewer, dock, run, tmp_path, monkeypatch
):
    channels = [CHANNELS[0], Channel("DIC", None, Optics("transmitted")), CHANNELS[1]]
    viewer.open(write_file(tmp_path / "a.tif", 0, channels=channels), plugin="napari-ddm")
    widget = dock("Deconvolution")
    dapi, dic, gfp = wavelengths(widget.form)
    assert (dapi.value, dic.enabled, gfp.value) == ("461", False, "525")
    widget.form.step_limit.value, dapi.value, gfp.value = "16", "450 nm", "0,6 µm"
    assert run(widget).startswith("Stopped")
    results, notes = np.array([each.data for each in viewer.layers[3:]]), viewer.layers[-1].metadata
    words = shlex.split(notes["napari_ddm"]["command"])[1:]
    flags = {word.partition("=")[0] for word in words[3:]}
    assert flags == {"--emission", "--max-iter", "--regularizer", "--border", "--normalize"}
    monkeypatch.chdir(tmp_path)
    main(words)
    np.testing.assert_array_equal(ddm.open_image(words[2]).data, results)
    exec(notes["napari_ddm"]["python"], {})
    np.testing.assert_array_equal([each.data for each in viewer.layers[6:]], results)
    assert tuple(viewer.layers[-1].scale) == (0.08, 0.08)


def test_channels_that_napari_split_are_previewed_and_wiped_without_adding_up(
    viewer, dock, previewed, run, wait, drawn, tmp_path
):
    def picture():
        drawn()
        return viewer.screenshot(flash=False)[..., :3].astype(int)

    noisy = np.random.default_rng(0).normal(100, 20, (2, 64, 64))
    viewer.add_image(noisy, channel_axis=0, contrast_limits=(0, 250))
    widget = dock("ROF")
    widget.form.fields.weight.text.value, before = "200 300", picture()
    previewed(widget)
    assert len(widget.preview.layers) == 2
    assert picture().mean() == pytest.approx(before.mean(), rel=0.03)
    widget.form.output.path.text = f'"{tmp_path / "a.zarr"}"'
    run(widget)
    after = picture()
    assert after.mean() == pytest.approx(before.mean(), rel=0.03)
    widget.wipe.box.value = True
    wait(lambda: widget.wipe.layers)
    wiped, left = picture(), before.shape[1] // 2 - 10
    np.testing.assert_allclose(wiped[:, :left], before[:, :left], atol=2)
    np.testing.assert_allclose(wiped[:, -left:], after[:, -left:], atol=2)
    assert np.abs(before - after).mean() > 2


@pytest.mark.usefixtures("accept_dialogs")
@pytest.mark.exhaustive
def test_twenty_files_with_one_broken_and_a_kill_halfway(viewer, dock, path, run, press, wait):
    viewer.open(path, plugin="napari-ddm")
    widgets = [dock(name) for name in ("HotPixels", "Deconvolution", "Objects")]
    widgets[1].form.step_limit.value = "16"
    for widget, later in itertools.pairwise(widgets):
        run(widget)
        later.form.layer.value = viewer.layers[-2]
    run(last := widgets[2])
    last.results.menu_button.actions["Copy methods text"].trigger()
    assert QApplication.clipboard().text().startswith("Images were cleared of hot pixels")
    last.results.menu_button.actions["Save recipe…"].trigger()
    recipe = path.with_name("cells 0-recipe.txt")
    assert [step.values for step in read_recipe(recipe).steps] == [
        {},
        {"regularizer": "adaptive", "border": "open", "normalize": "physical", "max_iter": 16},
        {"channel": "DAPI"},
    ]

    files = [path, *(write_file(path.with_name(f"cells {n}.tif"), n) for n in range(1, 20))]
    broken, results = files.pop(3), path.with_name("results")
    broken.write_bytes(broken.read_bytes()[:5000])
    script = f"""
        import napari
        _, widget = napari.Viewer().window.add_plugin_dock_widget("napari-ddm", "Apply to folder")
        widget.recipe.text, widget.images.text = {str(recipe)!r}, {str(path.parent)!r}
        from napari_ddm.gui import remembered
        remembered.remember = id  # this process has the user's own settings
        widget.run_button.native.click()
        napari.run()
    """
    with subprocess.Popen(python_command(script)) as killed:
        is_halfway = eventually((results / "cells 10.tif").exists, 200)
        killed.kill()
    assert is_halfway
    press(last.results.folder_button)
    [folder] = viewer.window._qt_window.findChildren(FolderWidget)
    press(folder.run_button)
    wait(lambda: folder.run_button.enabled)
    [*rows, aside] = sorted(folder.run.rows, key=lambda row: row.state == "left out")
    states = [row.state for row in rows]
    assert aside.title == recipe.name
    assert (states[:5], states[-5:]) == (["skipped"] * 3 + ["failed", "skipped"], ["done"] * 5)
    assert [row.is_short for row in rows] == [each != "failed" for each in states]
    assert folder.status.text.value.startswith("Finished: 19 fell short, 1 failed, 1 left out.")
    at = folder.run.rows.index(rows[3])
    assert folder.table.item(at, 1).text().startswith("Failed: Cannot open")
    assert folder.table.item(at + 1, 2).text() == str(check_results(files[3], results))
    count = sum(check_results(each, results) for each in files)
    assert len((results / "all-objects.csv").read_bytes().splitlines()) == count + 1
    press(folder.sheet_button)
    assert viewer.layers[-1].rgb


def test_a_saved_result_remembers_its_chain(viewer, dock, path, run, press, tmp_path):
    ddm.solve(ddm.open_image(path), ddm.HotPixels(7), out=tmp_path / "clean.tif")
    shutil.rmtree(path.parent)
    viewer.open(tmp_path / "clean.tif", plugin="napari-ddm")
    run(dock("ROF"))
    chain = viewer.layers[-1].metadata["napari_ddm"]["chain"]
    assert [(link["model"], link["given"]) for link in chain] == [
        ("HotPixels", {"threshold": 7}),
        ("ROF", {}),
    ]


def test_saving_replaces_neither_the_input_nor_another_table(
    viewer, dock, path, run, press, monkeypatch
):
    def save(name):
        monkeypatch.setattr(
            QFileDialog, "getSaveFileName", lambda *_: (str(path.with_name(name)), "")
        )
        press(widget.results.save_button)
        return widget.status.text.value

    viewer.open(path, plugin="napari-ddm")
    run(widget := dock("Objects"))
    labels = viewer.layers[-1]
    assert set(labels.features["channel"]) == {1}
    path.with_name("mine.csv").write_text("precious")
    assert "write over the input" in save(path.name)
    assert "would replace 'mine.csv'" in save("mine.tif")
    assert save("a") == "Saved as a.tif."
    labels.data[labels.data == 1] = 0
    save("b.tif")
    assert {each.name for each in path.parent.glob("*.csv")} == {"mine.csv", "a.csv", "b.csv"}
    before, after = (path.with_name(f"{n}.csv").read_bytes().splitlines() for n in "ab")
    assert after == [before[0], *before[2:]]  # the table has followed the labels


@pytest.mark.binding
def test_corrections_reach_the_files_with_the_same_fault_and_no_other(
    viewer, dock, run, press, wait, tmp_path
):
    (folder := tmp_path / "in").mkdir()
    movie = np.random.default_rng(0).normal(100 * blocks((40, 40), 0), 10, (4, 40, 40))
    for name, pixel in (("a.tif", 0.5), ("b.tif", 0.5), ("b.ome.tif", 0.7)):
        metadata = Metadata.of("ZYX", {"Z": 1.5, "Y": pixel, "X": pixel})
        ddm.save(folder / name, OpenedImage(tmp_path / "none", [movie.astype("f4")], metadata))
    [layer], widget = viewer.open(folder / "a.tif", plugin="napari-ddm"), dock("ROF")
    layer.scale, widget.form.image.axes[0].value, widget.form.time_step.value = (
        (1.5, 0.2, 0.2),
        "T",
        "auto",
    )
    run(widget)
    widget.results.menu_button.actions["Copy methods text"].trigger()
    assert "frames smoothed together" in QApplication.clipboard().text()
    press(widget.results.folder_button)
    [panel] = viewer.window._qt_window.findChildren(FolderWidget)
    press(panel.run_button)
    wait(lambda: panel.run_button.enabled)
    same, other = (ddm.open_image(folder / f"results/b-{name}.tif") for name in ("tif", "ome-tif"))
    np.testing.assert_array_equal(same.data, viewer.layers[-1].data)
    assert (same.axes, same.spacing, other.spacing) == ("TYX", (0.2, 0.2), (0.7, 0.7))
    assert ["overrules" in str(row.warnings) for row in panel.run.rows] == [True, False, True]
    assert ["own voxel size" in str(row.warnings) for row in panel.run.rows] == [False, True, False]


@pytest.mark.parametrize("is_coarse", [False, True])
def test_a_recipe_repeats_some_channels_or_a_coarser_level(viewer, dock, run, tmp_path, is_coarse):
    pixels = np.random.default_rng(0).normal(100, 10, (3, 24, 300)).astype("f4")
    metadata = Metadata.of("CYX", {"Y": 0.5, "X": 0.5}, [*CHANNELS, Channel("Cy5")])
    ddm.save(path := tmp_path / "in/a.ome.zarr", OpenedImage(tmp_path / "none", [pixels], metadata))
    layers = viewer.open(path, plugin="napari-ddm")
    if is_coarse:
        for layer in layers:
            layer.scale = 0.2, 0.2
    else:
        viewer.layers.remove(layers[1])
    widget = dock("ROF")
    widget.form.image.level.value = int(is_coarse)
    run(widget)
    recipe = Recipe.of_chain(viewer.layers[-1].metadata["napari_ddm"]["chain"])
    (tmp_path / "r.txt").write_text(recipe_text(recipe))
    assert main(["run", *(str(tmp_path / name) for name in ("r.txt", "in", "out"))]) == 0
    result, shown = ddm.open_image(tmp_path / "out/a.tif"), viewer.layers[-2 - is_coarse :]
    np.testing.assert_array_equal(result.data, [each.data for each in shown])
    assert result.spacing == ((0.4, 0.4) if is_coarse else (0.5, 0.5))
