"""File operations that hold on Windows, on network shares and on removable disks too."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Windows cannot rename or delete what is open, as it is for a moment in the viewer or a virus
# scanner. These pauses add up to five seconds.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)
# Windows refuses paths of 260 characters unless they have a prefix. Ours go this far below `out`:
# OUT.unfinished/scratch-…/result.ome.zarr/0/c/…, and then zarr's name for a chunk in the making.
DEEPEST = 120
_WINDOWS_LIMIT, _NO_LIMIT = 260, "\\\\?\\"
_FLUSHED_AT_ONCE = 8

UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK}


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path from the root, in a form under which the files below it can be opened too."""
    resolved = Path(path).expanduser().resolve()
    return Path(without_length_limit(str(resolved))) if os.name == "nt" else resolved


def without_length_limit(path: str) -> str:
    """An absolute Windows path, with the prefix that lifts the limit if it comes near it."""
    if len(path) + DEEPEST < _WINDOWS_LIMIT or path.startswith(_NO_LIMIT):
        return path
    return _NO_LIMIT + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)


def replace(source: Path, target: Path) -> None:
    """Rename, and wait a little if either is open elsewhere."""
    _with_retries(lambda: source.replace(target))


def check_replaceable(path: Path) -> None:
    """Raise PermissionError if the file stays open elsewhere, and the system minds that."""
    if path.is_file():
        _with_retries(lambda: path.rename(path))


def remove(paths: Iterable[Path], *, patiently: bool = False) -> None:
    """Delete files and folders as far as that can be done. One that is open may stay."""
    for path in list(paths):
        delete = shutil.rmtree if path.is_dir() else os.unlink
        try:
            _with_retries(lambda: delete(path), _PAUSES if patiently else ())  # noqa: B023
        except OSError:
            shutil.rmtree(path, ignore_errors=True)


def flush(paths: Iterable[Path]) -> None:
    """Get files, and folders' listings, onto the disk, where the file system can be asked to."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            refused = path.is_dir() and error.errno in (errno.EACCES, errno.EPERM, errno.EBADF)
            if error.errno not in UNSUPPORTED and not refused:
                raise


def flush_together(paths: Iterable[Path]) -> None:
    """Flush files to disk in parallel. Not for checkpoints: Python starts no threads at exit."""
    with ThreadPoolExecutor(_FLUSHED_AT_ONCE) as pool:
        list(pool.map(flush, ([path] for path in paths)))


def _with_retries(action: Callable[[], object], pauses: Iterable[float] | None = None) -> None:
    for pause in _PAUSES if pauses is None else pauses:
        try:
            action()
        except PermissionError:
            time.sleep(pause)
        else:
            return
    action()
