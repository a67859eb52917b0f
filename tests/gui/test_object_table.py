import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from napari_ddm.gui.controls.object_table import ObjectTable

pytestmark = pytest.mark.slow
MOVIE = np.array([touching_nuclei((120, 140), seed=seed)[0] for seed in range(2)])


@pytest.mark.binding
def test_the_count_the_features_and_a_click_that_goes_to_the_object(viewer, dock, run, qtbot):
    viewer.add_image(MOVIE, scale=(1, 0.5, 0.5), units=("s", "µm", "µm"), axis_labels=tuple("tyx"))
    widget = dock("Objects")
    status, layer = run(widget), viewer.layers[-1]
    expected = ddm.solve(MOVIE, ddm.Objects(), axes="TYX", spacing=(0.5, 0.5))
    count = expected.labels.max()
    assert f"{count} objects" in status
    np.testing.assert_array_equal(layer.data, expected.labels)
    assert layer.features["area"].tolist() == expected.table["area"].tolist()

    table = widget.findChild(ObjectTable)
    viewer.dims.set_current_step(0, 0)
    table.scrollTo(last := table.model().index(count - 1, 0))
    place = table.visualRect(last).center()
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)
    centre = [expected.table[name][-1] for name in ("centre_y", "centre_x")]
    assert (viewer.dims.current_step[0], layer.selected_label) == (1, count)
    np.testing.assert_allclose(viewer.scene.camera.center[-2:], centre)
    viewer.layers.remove(layer)
    assert not table.isVisible()
