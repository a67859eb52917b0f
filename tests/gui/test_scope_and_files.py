import shlex
import threading

import numpy as np
import pytest
import tifffile
from napari.layers import Labels

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui.controls import psf_choice as kinds
from napari_ddm.gui.controls.scope import DRAWN
from napari_ddm.solver.stores.storage import Storage
from tests.gui.conftest import field, pixels_under, wavelengths
from tests.helpers import Lazy, blocks

pytestmark = pytest.mark.slow

MOVIE = (100 * blocks((3, 2, 40, 50)) + 50).astype(np.float32)


@pytest.fixture
def movie(viewer, tmp_path):
    tags = {"resolution": (4, 4), "metadata": {"axes": "TCYX", "unit": "um", "finterval": 2}}
    tifffile.imwrite(path := tmp_path / "movie.tif", MOVIE, imagej=True, **tags)
    place = {"scale": (2, 1, 0.25, 0.25), "units": ("s", "pixel", "µm", "µm")}
    return viewer.add_image(ddm.open_image(path).data, axis_labels=tuple("tcyx"), **place)


@pytest.mark.parametrize(
    ("scope", "index"),
    [
        ("This channel", np.s_[:, 1:2]),
        ("This time point", np.s_[2:3]),
        ("This channel and time", np.s_[2:3, 1:2]),
        (DRAWN, np.s_[:, :, 8:21, 12:50]),
    ],
)
def test_a_part_is_solved_in_place_and_can_be_repeated(
    viewer, movie, dock, run, tmp_path, monkeypatch, scope, index
):
    widget = dock("Deconvolution")
    viewer.dims.point = (4, 1, 0, 0)
    viewer.add_shapes([[(1.9, 2.9), (5.1, 99)]], units=("µm", "µm"))
    psf, widget.form.scope.choice.value = widget.form.fields.psf, scope
    psf.kind.value, psf.optics["na"].value, wavelengths(widget.form)[0].value = (
        kinds.CONFOCAL,
        "0.8",
        "450 600",
    )
    field(widget, "weight").value, widget.form.tolerance.value = "0.01 0.02", "0.05"
    assert run(widget).startswith("Done")
    layer, part = viewer.layers[-1], MOVIE[index]
    np.testing.assert_array_equal(MOVIE[pixels_under(layer, movie)], part)
    psfs = [ddm.psf.confocal(0.8, each, 1.515, (0.25, 0.25)) for each in (0.45, 0.6)]
    own = slice(-part.shape[1], None)
    model = ddm.Deconvolution(psfs[own], (0.01, 0.02)[own], regularizer="adaptive", border="open")
    np.testing.assert_array_equal(layer.data, ddm.solve(part, model, axes="TCYX", tol=0.05).image)

    exec(layer.metadata["napari_ddm"]["python"], names := {})
    np.testing.assert_array_equal(names["result"].image, layer.data)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(layer.metadata["napari_ddm"]["command"])[1:]) == 0
    written = viewer.open("movie-deconvolution.ome.zarr", plugin="napari-ddm")
    np.testing.assert_array_equal(np.stack([each.data for each in written], 1), layer.data)
    np.testing.assert_allclose(written[0].translate[1:], layer.translate[2:])


def test_scopes_suit_the_axes_and_a_missing_region_is_explained(viewer, widget, run):
    viewer.add_image(MOVIE[0, 0])
    assert widget.form.scope.choice.choices == ("The whole layer", DRAWN)
    widget.form.scope.choice.value = DRAWN
    assert "Add a Shapes layer" in run(widget)
    shapes = viewer.add_shapes()
    assert "Draw the region" in run(widget)
    shapes.add_rectangles(np.array([(70, 70), (90, 90)]))
    assert "outside the image" in run(widget)


def test_a_command_for_a_layer_without_a_file_says_so(viewer, widget, copy):
    viewer.add_image(MOVIE[0, 0], name="-a/b;c")
    assert shlex.split(copy(widget, widget.command_button))[2] == "./-a_b_c.tif"
    assert "save the layer there first" in widget.status.text.value


def test_a_command_does_not_name_a_file_that_the_layer_no_longer_equals(
    viewer, dock, copy, tmp_path
):
    tifffile.imwrite(path := tmp_path / "a.tif", MOVIE[0])
    tifffile.imwrite(mask := tmp_path / "mask.tif", np.zeros((40, 50), np.uint8))
    viewer.open(path, channel_axis=0)
    widget = dock("Inpainting")
    [labels] = viewer.open(mask, layer_type="labels")
    command = copy(widget, widget.command_button)
    assert (str(path) in command, str(mask) in command) == (False, True)
    labels.paint((3, 3), 1)
    assert str(mask) not in copy(widget, widget.command_button)


def test_a_path_that_the_system_refuses_is_explained(viewer, widget, run):
    viewer.add_image(MOVIE[0, 0])
    widget.form.output.path.line_edit.value = "x" * 300 + ".ome.zarr"
    assert "too long" in run(widget)


def test_the_estimate_reads_nothing_and_a_huge_result_asks_for_a_path(viewer, widget, run, wait):
    image = Lazy(np.broadcast_to(np.uint16(1), (4000, 4000)))
    source = viewer.add_image(image, visible=False, contrast_limits=(0, 1))
    image.reads.clear()
    wait(lambda: "MB of memory" in widget.forecast.text.tooltip)
    assert image.reads == []
    source.data = np.broadcast_to(np.uint16(1), (10**6, 10**6))
    assert "Choose a file" in run(widget)
    assert widget.more.isExpanded()
    assert len(viewer.layers) == 1


@pytest.mark.parametrize(("name", "ending"), [("ROF", "zarr"), ("ChanVese", "tif")])
def test_a_run_into_a_file_is_a_pyramid_that_opens_in_place(
    viewer, dock, run, tmp_path, name, ending
):
    image = blocks((600, 700)).astype(np.float32)
    viewer.add_image(image, scale=(500, 250), units=("nm", "nm"))
    widget, path = dock(name), tmp_path / f"résultat 1.ome.{ending}"
    widget.form.output.path.value, widget.form.invert.value = path, name == "ChanVese"
    assert run(widget).startswith("Done")
    layer, expected = viewer.layers[-1], ddm.solve(image, widget.model(), spacing=(2, 1))
    assert layer.multiscale
    pixels = 1 - expected.labels if isinstance(layer, Labels) else expected.image
    np.testing.assert_array_equal(layer.data[0], pixels)
    assert "exists already" in run(widget)

    [opened] = viewer.open(path, plugin="napari-ddm")
    assert (opened.multiscale, list(opened.scale)) == (True, [0.5, 0.25])
    np.testing.assert_array_equal(opened.data[0], pixels)


def test_a_run_from_the_disk_says_so_before_and_after(viewer, widget, run, wait, tmp_path):
    viewer.add_image(blocks((256, 300)))
    widget.form.output.path.value = tmp_path / "a.ome.zarr"
    widget.form.output.memory.value = "900kB"
    wait(lambda: "from the disk" in widget.forecast.text.value)
    assert "works from the disk" in widget.forecast.text.tooltip
    assert run(widget).startswith("Done")
    assert "works from the disk" in str(widget.status.report)


def test_a_layers_own_file_is_never_written_over(viewer, tmp_path):
    tifffile.imwrite(path := tmp_path / "mine.ome.tif", MOVIE[0, 0])
    with pytest.raises(ValueError, match="write over the input"):
        ddm.stream(viewer.open(path)[0], ddm.ROF(), out=path, overwrite=True)


def test_tiles_fill_in_from_the_view_outwards_and_nothing_stays_stale(
    viewer, wait, finish, drawn, tmp_path, monkeypatch
):
    turns, show_file = threading.Semaphore(0), Storage.show_file

    def one_at_a_time(*arguments):
        show_file(*arguments)
        turns.acquire(timeout=60)

    monkeypatch.setattr(Storage, "show_file", one_at_a_time)
    image = blocks((1024, 1024)).astype(np.float32) + 1
    source = viewer.add_image(image)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (900, 640), 20
    drawn()
    options = {"out": tmp_path / "a.ome.zarr", "memory": "6MB", "tile": 256, "workers": 1}
    run = ddm.stream(source, ddm.ROF(0.1), **options)
    try:
        wait(lambda: run.layer.visible)
        filled = np.asarray(run.layer.data[0]) != 0
        assert filled[768:, 512:768].all()
        assert filled.sum() == 256**2
        source.visible = False
        viewer.scene.camera.center, viewer.scene.camera.zoom = (512, 512), 0.15
        wait(lambda: run.layer.data_level == len(run.layer.data) - 1)
        lit = viewer.screenshot(flash=False)[..., 0].astype(bool).sum()
        turns.release(3)
        wait(lambda: viewer.screenshot(flash=False)[..., 0].astype(bool).sum() > 3.5 * lit)
    finally:
        turns.release(1000)
    expected = ddm.solve(image, ddm.ROF(0.1))
    difference = np.asarray(finish(run).layer.data[0]) - expected.image
    assert np.sqrt(np.mean(difference**2)) <= run.result.error_bound + expected.error_bound
    assert not list(tmp_path.glob("*.unfinished"))
