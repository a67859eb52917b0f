import os
import shutil
from pathlib import Path

import ddm_kernels
import numpy as np
import pytest
from ddm_kernels.compilation import entry_point

import napari_ddm as ddm
from tests.helpers import ROOT, blocks, blocks_of, run_python

SOLVE = """
    import numpy as np, napari_ddm as ddm
    from numba.core import event
    with event.install_recorder("numba:compile") as compiled:
        energy = ddm.solve(np.eye(9), ddm.ROF(0.1)).energy
    print(bool(compiled.buffer), energy)
"""


@pytest.mark.slow
def test_kernels_are_cached_until_any_of_their_sources_changes(tmp_path):
    copy = tmp_path / "ddm_kernels"
    shutil.copytree(Path(ddm_kernels.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])

    def solve():
        return run_python(SOLVE, cwd=tmp_path).stdout.split()

    first, second = solve(), solve()
    assert (first[0], second[0]) == ("True", "False")
    assert first[1] == second[1]

    callee = copy / "fidelities.py"
    callee.write_text(callee.read_text().replace("0.5 * (u - f)", "5.0 * (u - f)"))
    assert float(solve()[1]) > float(first[1])


@pytest.mark.exhaustive
def test_a_kernel_outside_the_package_is_compiled_anew_after_an_edit(tmp_path):
    source = "".join(blocks_of(ROOT / "docs/contributing/adding-a-model.md", "python"))
    (model := tmp_path / "capped.py").write_text(source, "utf-8")
    script = SOLVE.replace("ddm.ROF(0.1)", "__import__('capped').CappedROF(0.1, 2)")
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}

    def solve():
        return run_python(script, cwd=tmp_path, env=environment).stdout.split()

    first, second = solve(), solve()
    model.write_text(source.replace("0.5 * (u - f)", "5.0 * (u - f)"), "utf-8")
    edited = solve()
    assert (first[0], second[0], edited[0]) == ("True", "False", "True")
    assert float(edited[1]) > float(first[1])


@pytest.mark.exhaustive
def test_works_where_no_cache_can_be_written():
    only_this_locator = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    environment = {**os.environ, **only_this_locator, "NUMBA_CACHE_DIR": f"{os.devnull}/cache"}
    assert run_python(SOLVE, env=environment).stdout.startswith("True")


@pytest.mark.slow
def test_a_checkpoint_moves_to_a_processor_with_other_lanes(tmp_path):
    f, model, out = blocks((70, 83)), ddm.ROF(0.2), tmp_path / "out.ome.zarr"
    np.save(tmp_path / "f.npy", f)
    updates = ddm.iterate(f, model, tile=30, out=out)
    next(updates)
    updates.close()
    script = """
        import numpy as np, napari_ddm as ddm
        from ddm_kernels.lanes import LANES
        f = np.load("f.npy")
        first, *_, last = ddm.iterate(f, ddm.ROF(0.2), tile=41, out="out.ome.zarr")
        one, many = (ddm.solve(f, ddm.ROF(0.2), tile=tile).image for tile in (99, 21))
        print(LANES, first.iterations, np.array_equal(one, many))
    """
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    assert run_python(script, cwd=tmp_path, env=environment).stdout.split() == ["8", "32", "True"]
    np.testing.assert_allclose(ddm.open_image(out).data, ddm.solve(f, model).image, atol=1e-5)


@entry_point
def weighted_sum(array):
    return array[0, 1] + 10 * array[1, 0] + 100 * array[1, 1]


def test_a_kernel_reads_an_array_rightly_whatever_layouts_came_before():
    square = np.arange(16.0).reshape(4, 4)
    for array in (square.T, square[::2, ::2], square, np.broadcast_to(square[1], (4, 4))):
        assert weighted_sum(array) == weighted_sum.__wrapped__(array)
