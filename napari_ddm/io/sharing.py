"""The test of whether another computer sees the same file."""

import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self


@dataclass(frozen=True)
class Stamp:
    """A file's path, size and time, which are noted here and checked on a worker."""

    path: str  # a Windows `Path` cannot be unpickled on another system
    size: int
    seconds: int  # of the last change; file servers round finer times
    modules: tuple[str, ...]
    writable: bool

    @classmethod
    def of(cls, path: Path, modules: tuple[str, ...] = (), *, writable: bool = False) -> Self:
        if path.is_dir():  # zarr: the array's description stands for it
            path = next(filter(Path.exists, (path / "zarr.json", path / ".zarray", path)))
        found = path.stat()
        return cls(str(path), found.st_size, int(found.st_mtime), modules, writable)

    def holds(self) -> bool:
        path = Path(self.path)
        try:
            same = Stamp.of(path, self.modules, writable=self.writable) == self
        except OSError:
            return False
        allowed = os.access(path.parent, os.W_OK) if self.writable else os.access(path, os.R_OK)
        return same and allowed and all(map(importlib.util.find_spec, self.modules))


def all_hold(stamps: list[Stamp]) -> bool:
    return all(stamp.holds() for stamp in stamps)
