import os
import threading
import time

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image
from napari.utils.notifications import notification_manager
from napari.utils.transforms import Affine
from qtpy.QtGui import QOpenGLContext

import napari_ddm as ddm
from napari_ddm.gui.layers import guess_axes, spacing_of
from tests.examples import SPECIALISTS
from tests.helpers import Lazy, blocks, run_python

pytestmark = pytest.mark.slow

IMAGE = blocks((80, 90)).astype(np.float32)
ENDLESS = {"tol": 0, "max_iter": 10**9}


@pytest.mark.binding
def test_the_layer_ends_as_the_result_of_solve(viewer, finish):
    source = viewer.add_image(IMAGE.copy(), name="cells")
    run = ddm.stream(source, ddm.ROF(), tile=40)
    assert run.layer in viewer.layers
    finish(run)
    assert (run.layer.name, run.layer.visible, run.result.converged) == ("cells ROF", True, True)
    np.testing.assert_array_equal(run.layer.data, ddm.solve(IMAGE, ddm.ROF()).image)
    np.testing.assert_array_equal(source.data, IMAGE)
    notes = run.layer.metadata["napari_ddm"]
    assert (notes["finished"], notes["parameters"]["weight"]) == (True, run.result.model.weight)


def test_a_script_can_wait_without_an_event_loop(viewer):
    run = ddm.stream(viewer.add_image(IMAGE), ddm.ROF())
    while not run.done:
        time.sleep(0.01)
    assert run.result.converged


def test_the_result_overlays_its_source(viewer, finish):
    source = viewer.add_image(
        blocks((6, 30, 34)),
        scale=(2, 0.3, 0.3),
        translate=(5, -3, 8),
        rotate=[[1, 0, 0], [0, 0.8, -0.6], [0, 0.6, 0.8]],
        affine=Affine(scale=(1, 2, 2), translate=(1, 2, 3)),
        units=("µm",) * 3,
        axis_labels=("z", "y", "x"),
    )
    run = finish(ddm.stream(source, ddm.ROF(0.2)))
    for corner in [(0, 0, 0), (5, 0, 0), (0, 29, 0), (0, 0, 33)]:
        np.testing.assert_allclose(run.layer.data_to_world(corner), source.data_to_world(corner))
    assert (run.layer.units, run.layer.axis_labels) == (source.units, source.axis_labels)
    spaced = ddm.solve(source.data, ddm.ROF(0.2), spacing=(2, 0.6, 0.6))
    np.testing.assert_array_equal(run.layer.data, spaced.image)
    plain = finish(ddm.stream(source, ddm.ROF(0.2), spacing=None))
    np.testing.assert_array_equal(plain.layer.data, ddm.solve(source.data, ddm.ROF(0.2)).image)


@pytest.mark.parametrize(
    ("scale", "units", "expected"),
    [
        ((1, 250, 250), ("µm", "nm", "nm"), (1000, 250, 250)),
        ((-2, 1, 1), None, (2, 1, 1)),
        ((3, 1, 1), ("pixel", "um", "micron"), (3, 1, 1)),
    ],
)
def test_spacing_is_in_one_unit(scale, units, expected):
    layer = Image(np.zeros((5, 6, 7)), scale=scale, units=units)
    assert spacing_of(layer, "ZYX") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "labels", "expected"),
    [
        ((5, 6, 7), None, "ZYX"),
        ((5, 6, 7), ("Time", "y", "x"), "TYX"),
        ((5, 2, 6, 7), ("z", "channel", "a", "b"), "ZCYX"),
        ((2, 40, 40, 3), None, "ZYXS"),
        ((1, 2, 2, 5, 6, 7), None, "WTCZYX"),
    ],
)
def test_axis_labels_give_roles(shape, labels, expected):
    assert guess_axes(Image(np.zeros(shape), axis_labels=labels)) == expected


@pytest.mark.parametrize(("gain", "offset"), [(1e-5, 0), (3900, 100)])
def test_it_looks_like_its_source_and_the_users_contrast_stays(viewer, wait, finish, gain, offset):
    source = viewer.add_image(IMAGE * gain + offset, colormap="magma", gamma=0.8)
    before = viewer.screenshot(flash=False).astype(float)
    run = ddm.stream(source, ddm.ROF(), **ENDLESS)
    wait(lambda: run.layer.visible)
    source.visible = False
    after = viewer.screenshot(flash=False).astype(float)
    np.testing.assert_allclose(after.mean((0, 1)), before.mean((0, 1)), rtol=0.05)
    assert not np.array_equal(after, before)

    run.layer.contrast_limits = chosen = [offset + 0.25 * gain, offset + 0.5 * gain]
    refreshes = []
    run.layer.events.set_data.connect(refreshes.append)
    wait(lambda: len(refreshes) > 2)
    run.cancel()
    assert finish(run).layer.contrast_limits == pytest.approx(chosen)


def test_a_pyramid_is_solved_at_its_finest_level(viewer, finish):
    finest = da.from_array(IMAGE, 32)[None, None, None]
    source = viewer.add_image([finest, finest[..., ::2, ::2]], multiscale=True)
    run = finish(ddm.stream(source, ddm.ROF()))
    np.testing.assert_array_equal(
        run.layer.data, ddm.solve(IMAGE, ddm.ROF()).image[None, None, None]
    )


def test_a_colour_picture_stays_one_and_keeps_its_alpha(viewer, finish):
    picture = np.random.default_rng(0).integers(0, 256, (40, 44, 4), np.uint8)
    run = finish(ddm.stream(viewer.add_image(picture, rgb=True), ddm.ROF()))
    assert (run.layer.rgb, run.layer.data.dtype) == (True, np.uint8)
    np.testing.assert_array_equal(run.layer.data, run.result.image.round())
    np.testing.assert_array_equal(run.layer.data[..., 3], picture[..., 3])


@pytest.mark.parametrize("backend", ["threads", pytest.param("ray", marks=pytest.mark.cluster)])
def test_cancel_keeps_the_partial_result_and_marks_it(viewer, wait, finish, backend):
    source = viewer.add_image(IMAGE)
    run = ddm.stream(source, ddm.ROF(0.5), tile=100, backend=backend, **ENDLESS)
    wait(lambda: run.layer.visible)
    run.cancel()
    finish(run)
    assert run.layer.name.endswith("(unfinished)")
    assert not run.layer.metadata["napari_ddm"]["finished"]
    assert not run.result.converged
    expected = ddm.solve(IMAGE, ddm.ROF(0.5), tol=0, max_iter=run.result.iterations)
    np.testing.assert_array_equal(run.layer.data, expected.image)
    assert finish(ddm.stream(source, ddm.ROF(), backend=backend)).result.converged


def test_neither_the_window_nor_cancel_waits_for_a_slow_read(viewer, wait, finish):
    reading, release = threading.Event(), threading.Event()

    class Slow(Lazy):
        def __getitem__(self, index):
            if threading.current_thread().name.startswith("napari-ddm"):
                reading.set()
                release.wait()
            return super().__getitem__(index)

    try:
        run = ddm.stream(viewer.add_image(Slow(IMAGE)), ddm.ROF())
        wait(reading.is_set)
        run.cancel()
        finish(run)
    finally:
        release.set()
    assert (run.result, run.error, len(viewer.layers)) == (None, None, 1)


@pytest.mark.parametrize("removed", [0, 1], ids=["source", "result"])
def test_removing_a_layer_stops_the_run(viewer, wait, finish, removed):
    run = ddm.stream(viewer.add_image(IMAGE), ddm.ROF(), **ENDLESS)
    wait(lambda: run.layer.visible)
    del viewer.layers[removed]
    assert finish(run).error is None
    assert len(viewer.layers) == 1


@pytest.mark.binding
def test_a_removed_layer_is_freed_in_the_canvas_context(viewer, finish, qtbot):
    finish(ddm.stream(viewer.add_image(IMAGE), ddm.ROF(0.1)))
    qtbot.wait(50)
    current = []
    viewer.layers.events.removed.connect(lambda: current.append(QOpenGLContext.currentContext()))
    del viewer.layers[0]
    assert current == [viewer.window._qt_viewer.canvas.native.context()]


@pytest.mark.binding
def test_a_failure_is_announced_and_leaves_no_layer(viewer, finish):
    image = IMAGE.copy()
    image[3, 3] = np.nan
    run = finish(ddm.stream(viewer.add_image(image), ddm.ROF()))
    assert isinstance(run.error, ValueError)
    assert "1 pixel(s) that are NaN" in notification_manager.records[-1].message
    assert len(viewer.layers) == 1


def test_bad_calls_raise_at_once(viewer):
    with pytest.raises(TypeError, match="Image layer, not Labels"):
        ddm.stream(viewer.add_labels(np.eye(5, dtype=int)), ddm.ROF())
    with pytest.raises(ValueError, match="in no open viewer"):
        ddm.stream(Image(IMAGE), ddm.ROF())
    with pytest.raises(ValueError, match="spacing"):
        ddm.stream(viewer.add_image(IMAGE), ddm.ROF(), spacing=(1, 2, 3))
    assert len(viewer.layers) == 2


@pytest.mark.parametrize(
    "ending",
    ["viewer.close(); wait(lambda: run.done)", "window.close(); wait(lambda: run.done)", ""],
)
@pytest.mark.usually("")
def test_the_process_ends_cleanly_in_the_middle_of_a_run(ending, tmp_path):
    script = f"""
        import napari, numpy as np, napari_ddm as ddm
        from qtpy.QtTest import QTest
        def wait(condition):
            while not condition():
                QTest.qWait(20)
        viewer = napari.Viewer()
        window = viewer.window._qt_window
        run = ddm.stream(viewer.add_image(np.eye(99)), ddm.ROF(1), tol=0, max_iter=10**9)
        wait(lambda: run.layer.visible)
        {ending}
    """
    environment = {**os.environ, "NAPARI_CONFIG": str(tmp_path / "settings.yaml")}
    assert "Traceback" not in run_python(script, env=environment).stderr


@pytest.mark.parametrize("method", SPECIALISTS)
def test_every_method_streams(viewer, finish, method):
    image, model, options = blocks((30, 32)), SPECIALISTS[method], {"method": method, "tile": 16}
    run = finish(ddm.stream(viewer.add_image(image), model, **options))
    expected = ddm.solve(image, model, **options)
    np.testing.assert_array_equal(run.layer.data, getattr(expected, "labels", expected.image))
