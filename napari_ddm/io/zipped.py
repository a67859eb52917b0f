"""Paths that lead through a ZIP file to a zarr in it, such as ``plate.zarr.zip/B/03/0``."""

import functools
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

_ENDINGS = ".zip", ".ozx"


class Zipped(NamedTuple):
    """A file or a folder in a ZIP file."""

    archive: Path
    name: str  # empty for the top

    @classmethod
    def at(cls, path: object) -> "Zipped | None":
        """The place in a ZIP file that a path names, or None if it leads through none."""
        for outer in (path, *path.parents) if isinstance(path, Path) else ():
            if outer.suffix.lower() in _ENDINGS and outer.is_file():
                assert isinstance(path, Path)
                return cls(outer, "/".join(path.relative_to(outer).parts))
        return None

    def store(self) -> Any:
        """This folder as the `store` argument of zarr's functions."""
        from zarr.storage import StorePath

        return StorePath(_store(self.archive, self.archive.stat().st_mtime_ns), self.name)

    def listing(self) -> zipfile.Path:
        """This place with the methods of `Path` that list and read."""
        top = _listing(self.archive, self.archive.stat().st_mtime_ns)
        return top / self.name if self.name else top


def readable(location: Any) -> Any:
    """A location as something that has `exists` and `read_text`, even if it is in a ZIP file."""
    return zipped.listing() if (zipped := Zipped.at(location)) else location


# A plate's every field would otherwise read the whole list of names again.
@functools.lru_cache(2)
def _store(archive: Path, modified: int) -> Any:
    from zarr.core.sync import sync
    from zarr.storage import ZipStore

    return sync(ZipStore.open(archive, mode="r"))


@functools.lru_cache(2)
def _listing(archive: Path, modified: int) -> zipfile.Path:
    return zipfile.Path(archive)
