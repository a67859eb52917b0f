"""Arrays in files. They are small to pickle, so a worker that sees the file can read it itself."""

import contextlib
import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.mapped import MappedFile


@dataclass(frozen=True, eq=False)
class FileArray(ABC):
    """An array in a file, whose pixels are read when it is sliced."""

    path: Path  # absolute
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]  # the pieces that are decoded whole

    modules: ClassVar[tuple[str, ...]] = ()  # that reading needs

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def location(self) -> Path:
        return self.path

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def __getitem__(self, index: Any) -> NDArray[Any]:
        try:
            return self._read(index)
        except (IndexError, MemoryError):
            raise
        except Exception as error:  # each codec has errors of its own
            raise OSError(f"Cannot read pixels from {str(self.path)!r}: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    @abstractmethod
    def _read(self, index: Any) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class RawArray(FileArray):
    """An uncompressed array, which lies in one run of bytes."""

    offset: int
    fortran: bool = False

    def _read(self, index: Any) -> NDArray[Any]:
        file, order = MappedFile(self.path), -1 if self.fortran else 1
        whole = file.array(self.offset, self.dtype, self.shape[::order])
        view = np.asarray((whole.T if self.fortran else whole)[index])
        pixels = np.empty(view.shape, self.dtype)
        file.copy(view, pixels)
        return pixels


@dataclass(frozen=True, eq=False)
class ZarrArray(FileArray):
    """An array in a zarr store on a disk."""

    inner: str  # the array's path within the store

    modules = ("zarr",)

    @property
    def location(self) -> Path:
        return self.path / self.inner

    @classmethod
    def of(cls, array: Any) -> "ZarrArray":
        root = Path(array.store.root).resolve()
        return cls(root, array.shape, np.dtype(array.dtype), array.chunks, array.path)

    @functools.cached_property
    def _opened(self) -> Any:
        import zarr

        return zarr.open_array(self.path, path=self.inner, mode="r")

    def _read(self, index: Any) -> NDArray[Any]:
        return np.asarray(self._opened[index])


@dataclass(frozen=True, eq=False)
class TiffArray(FileArray):
    """A level of the first series, in strips or tiles that may be compressed."""

    level: int

    modules = ("zarr", "tifffile", "imagecodecs")

    @functools.cached_property
    def _opened(self) -> "_TiffReader":
        return _TiffReader(self)

    def _read(self, index: Any) -> NDArray[Any]:
        with self._opened.array() as array:
            return np.asarray(array[index])


class _TiffReader:
    """A TIFF's parsed layout. The file is open only during reads, so Windows can replace it."""

    def __init__(self, level: TiffArray) -> None:
        self._path, self._level, self._kind = level.path, level.level, (level.shape, level.dtype)
        self._lock, self._reads = threading.Lock(), 0
        self._edition: object = None

    @contextlib.contextmanager
    def array(self) -> Iterator[Any]:
        with self._lock:
            found = self._path.stat()
            edition = found.st_ino, found.st_size, found.st_mtime_ns
            if edition != self._edition and not self._reads:
                self._array, self._edition = self._parse(), edition
            self._reads += 1
        try:
            yield self._array
        finally:
            with self._lock:
                self._reads -= 1
                if not self._reads:
                    self._array.store.close()  # it opens its files again when it is next read

    def _parse(self) -> Any:
        import tifffile
        import zarr

        with tifffile.TiffFile(self._path) as tiff:
            levels = tiff.series[0].levels[self._level :]
            if not levels or (tuple(levels[0].shape), levels[0].dtype) != self._kind:
                raise OSError("another image has taken its place. Open it again")
            for page in levels[0]:
                assert page is None or page.dataoffsets
            return zarr.open_array(levels[0].aszarr(level=0, multiscales=False), mode="r")
