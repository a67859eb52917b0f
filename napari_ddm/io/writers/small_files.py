"""Writing tables, pictures and records, so that each appears whole or not at all."""

import contextlib
import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.work_folder.filesystem import flush, replace

_DRAFT = ".ddm-draft"


@contextlib.contextmanager
def writing(path: Location) -> Iterator[IO[bytes]]:
    """Yield a file whose contents replace those at `path`, if the block ends without an error."""
    if isinstance(path, Url):
        yield (content := io.BytesIO())
        path.write_bytes(content.getvalue())
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}{_DRAFT}")
    try:
        with draft.open("wb") as file:
            yield file
        flush([draft])
        replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Location, before: float) -> None:
    """Delete the half-written files that killed runs left in a folder `before` some time."""
    for path in folder.glob(f".*{_DRAFT}") if isinstance(folder, Path) else ():
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < before:
                path.unlink()


def move(draft: Path, path: Location) -> None:
    """Move a finished file to its place, which may be in S3 or on another disk."""
    if isinstance(path, Path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.parent.stat().st_dev == draft.stat().st_dev:
            flush([draft])
            replace(draft, path)
            return
    with writing(path) as file, draft.open("rb") as source:
        shutil.copyfileobj(source, file)
    draft.unlink()
