"""Outputs under other systems' rules. On Linux, each rule is applied to the call that it binds."""

import errno
import os
import stat
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile

import napari_ddm as ddm
from napari_ddm.io.work_folder import filesystem
from tests.helpers import blocks, rms

pytestmark = pytest.mark.versions

IMAGE, MODEL = blocks((256, 300)).astype(np.float32), ddm.ROF(0.1)
ENDINGS = pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])


@pytest.fixture(autouse=True)
def _little_patience(monkeypatch):
    monkeypatch.setattr(filesystem, "_PAUSES", (0.001,) * 3)


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def refuse(monkeypatch, call, when):
    """Have a function of `os` deny access, as Windows does for a file that is open."""
    real = getattr(os, call)

    def guarded(*paths, **options):
        return (failing(errno.EACCES) if when(Path(paths[-1])) else real)(*paths, **options)

    monkeypatch.setattr(os, call, guarded)


def check_written(out, **options):
    result = ddm.solve(IMAGE, MODEL, out=out, **options)
    np.testing.assert_array_equal(result.image, ddm.solve(IMAGE, MODEL).image)
    assert [each.name for each in out.parent.iterdir()] == [out.name]


@ENDINGS
@pytest.mark.parametrize(("call", "number"), [("fsync", errno.EINVAL), ("link", errno.EPERM)])
def test_a_disk_without_fsync_or_hard_links(name, call, number, tmp_path, monkeypatch):
    monkeypatch.setattr(os, call, failing(number))
    check_written(tmp_path / name)


def test_a_file_that_fails_to_reach_the_disk_is_still_an_error(tmp_path, monkeypatch):
    def fsync(descriptor):
        failing(errno.EINVAL if stat.S_ISDIR(os.fstat(descriptor).st_mode) else errno.EIO)()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        ddm.solve(IMAGE, MODEL, out=tmp_path / "a.zarr")


@pytest.mark.versions
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_share_without_locks(tmp_path, monkeypatch, code):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", failing(code))
    with pytest.warns(UserWarning, match="cannot be locked"):
        check_written(tmp_path / "a.zarr")


@ENDINGS
def test_a_result_that_was_viewed_is_not_open_and_can_be_replaced(name, tmp_path):
    first = ddm.solve(IMAGE, ddm.ROF(0.01), out=tmp_path / name)
    np.asarray(first.image)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    check_written(tmp_path / name, overwrite=True)


def test_a_tiff_that_was_replaced_is_never_read_by_its_old_layout(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", IMAGE, tile=(64, 64), compression="zlib")
    data = ddm.open_image(path).data
    np.testing.assert_array_equal(data, IMAGE)
    tifffile.imwrite(path, IMAGE[::-1], tile=(32, 32))
    np.testing.assert_array_equal(data, IMAGE[::-1])
    tifffile.imwrite(path, IMAGE.T, tile=(32, 32))
    with pytest.raises(OSError, match="another image has taken its place"):
        np.asarray(data)


@ENDINGS
def test_files_that_a_virus_scanner_holds_for_a_moment(name, tmp_path, monkeypatch):
    ddm.solve(IMAGE, ddm.ROF(0.01), out=tmp_path / name)
    held = {name, "replaced", "checkpoint.json"}
    refuse(monkeypatch, "replace", lambda path: path.name in held and not held.remove(path.name))
    check_written(tmp_path / name, overwrite=True)


def test_an_output_that_another_program_holds_is_refused_at_once(tmp_path, monkeypatch):
    ddm.solve(IMAGE, MODEL, out=(out := tmp_path / "a.tif"))
    refuse(monkeypatch, "rename", out.samefile)
    with pytest.raises(OSError, match="another program has it open"):
        next(ddm.iterate(IMAGE, MODEL, out=out, overwrite=True))


@ENDINGS
def test_an_output_that_is_opened_during_the_run_loses_no_work(name, tmp_path, monkeypatch):
    earlier = np.asarray(ddm.solve(IMAGE, ddm.ROF(0.01), out=(out := tmp_path / name)).image)
    with monkeypatch.context() as patch:
        refuse(patch, "replace", lambda path: path.name in (name, "replaced"))
        with pytest.raises(OSError, match="another program has it open"):
            ddm.solve(IMAGE, MODEL, out=out, overwrite=True)
    np.testing.assert_array_equal(ddm.open_image(out).data, earlier)
    [only_update] = ddm.iterate(IMAGE, MODEL, out=out, overwrite=True)
    np.testing.assert_array_equal(only_update.image, ddm.solve(IMAGE, MODEL).image)


def test_pieces_that_the_viewer_is_reading_do_not_end_a_run(tmp_path, monkeypatch):
    refuse(monkeypatch, "unlink", lambda path: path.parent.name[:6] == "state-" and path.exists())
    model = ddm.Deconvolution(ddm.psf.gaussian((0.5, 0.5)), 0.01)
    options = {"tol": 0, "max_iter": 20, "workers": 1}
    with pytest.warns(UserWarning, match="from the disk"):
        result = ddm.solve(IMAGE, model, out=tmp_path / "a.zarr", memory="1500kB", **options)
    assert rms(result.image - ddm.solve(IMAGE, model, **options).image) < 1e-5


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limit of 4,096 characters")
@pytest.mark.parametrize("spare", [70, filesystem.DEEPEST + 1])
def test_a_long_path_works_or_is_refused_before_any_step(spare, tmp_path):
    folder = tmp_path.joinpath(*["x" * 99] * ((3900 - len(str(tmp_path))) // 100))
    out = folder / ("y" * (4096 - spare - len(str(folder)) - 6) + ".zarr")
    updates = ddm.iterate(blocks((2, 2, 8, 20, 20)), MODEL, out=out)
    if spare > filesystem.DEEPEST:
        assert list(updates)[-1].converged
    else:
        with pytest.raises(ValueError, match="too long"):
            next(updates)


@pytest.mark.parametrize(
    ("start", "lifted"),
    [("C:\\", "\\\\?\\C:\\"), ("\\\\nas\\lab\\", "\\\\?\\UNC\\nas\\lab\\"), ("\\\\?\\C:\\",) * 2],
)
def test_long_windows_paths_get_the_prefix_that_lifts_the_limit(start, lifted):
    assert filesystem.without_length_limit(start + "a.zarr") == start + "a.zarr"
    assert filesystem.without_length_limit(start + "a" * 160) == lifted + "a" * 160
