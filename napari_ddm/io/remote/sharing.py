"""The test of whether another computer sees the same file."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeAlias

from napari_ddm.io.remote.addresses import Url

Probe: TypeAlias = Callable[[], bool]  # made here, and called on the other computer


@dataclass(frozen=True)
class Stamp:
    """A file's path, size and time, which are noted here and checked on a worker."""

    path: str  # a Windows `Path` cannot be unpickled on another system
    size: int
    seconds: int  # of the last change; file servers round finer times
    writable: bool

    @classmethod
    def of(cls, path: Path, *, writable: bool = False) -> Self:
        if path.is_dir():  # zarr: the array's description stands for it
            path = next(filter(Path.exists, (path / "zarr.json", path / ".zarray", path)))
        found = path.stat()
        return cls(str(path), found.st_size, int(found.st_mtime), writable)

    def holds(self) -> bool:
        path = Path(self.path)
        try:
            same = Stamp.of(path, writable=self.writable) == self
        except OSError:
            return False
        allowed = os.access(path.parent, os.W_OK) if self.writable else os.access(path, os.R_OK)
        return same and allowed


def all_hold(probes: Sequence[Probe]) -> bool:
    return all(probe() for probe in probes)


@contextlib.contextmanager
def writing_probe(output: Path | Url) -> Iterator[Probe]:
    """Yield a function that tests whether a worker's computer can write to this same output."""
    if isinstance(output, Url):
        yield output.is_writable
        return
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(prefix=".napari-ddm-", dir=output.parent) as token:
        yield Stamp.of(Path(token.name), writable=True).holds
