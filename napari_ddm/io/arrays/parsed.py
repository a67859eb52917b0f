"""Reuse of a reader library's parsed file, whose index of planes is slow to read again."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_MOST_IDLE = 16  # about as many threads read at once


def version_of(path: Path) -> object:
    """A token that differs once a file has been written to or replaced."""
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


class ParsedFiles:
    """A pool of a library's objects for one file. Each serves one thread at a time."""

    def __init__(self, path: Path, parse: Callable[[Path], Any], first: Any = None) -> None:
        """Make a pool, with the object that `first` parsed the file, if there is one."""
        self._path, self._parse = path, parse
        self._idle: deque[tuple[object, Any]] = deque(maxlen=_MOST_IDLE)
        if first is not None:
            self._idle.append((version_of(path), first))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._parse)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Any]:
        """Lend an idle object, or a new one if there is none or the file has changed."""
        version = version_of(self._path)
        try:
            parsed_version, parsed = self._idle.pop()
        except IndexError:
            parsed_version, parsed = None, None
        if parsed_version != version:
            parsed = self._parse(self._path)
        yield parsed
        self._idle.append((version, parsed))
