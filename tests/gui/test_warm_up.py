"""An open dock compiles in the background, so that its first preview need not."""

import pytest

from tests.helpers import ROOT, run_python

# In a process of its own, which has loaded no kernel yet.
SCRIPT = """
    import time, napari, numpy as np
    from qtpy.QtCore import QSettings
    from qtpy.QtTest import QTest
    from benchmarks.recorded_stacks import specimen
    from ddm_kernels.compilation import _dispatchers as kernels
    from napari_ddm.gui import warm_up, widgets
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, {folder!r})

    def wait(condition):
        end = time.monotonic() + 150
        while not condition():
            assert time.monotonic() < end
            QTest.qWait(20)

    viewer = napari.Viewer(show_welcome_screen=False)
    for name, shape, values in {cases!r}:
        warm = len(warm_up._warm)
        viewer.add_image(np.random.default_rng(0).poisson(10 + 100 * specimen("cells", shape, 0)))
        widget = getattr(widgets, name)(viewer)
        widget.form.write(values)
        wait(lambda: len(warm_up._warm) > warm)
        before = len(kernels)
        widget.preview.box.value = True
        wait(lambda: widget.preview.layers and not widget.preview.busy)
        print(name, [each.py_func.__name__ for each in kernels[before:]])
        widget.shut_down()
        viewer.layers.clear()
    viewer.close()
"""


@pytest.mark.slow
def test_the_first_preview_needs_no_further_kernel(tmp_path):
    cases = [
        ("ROFWidget", (90, 100), {}),
        ("HessianL2Widget", (12, 60, 70), {}),
        ("DeconvolutionWidget", (12, 60, 70), {"psf": "gaussian", "fwhm": (3, 3, 3)}),
        ("ObjectsWidget", (90, 100), {}),
    ]
    done = run_python(SCRIPT.format(folder=str(tmp_path), cases=cases), cwd=ROOT)
    assert done.stdout.splitlines() == [f"{name} []" for name, _, _ in cases]
