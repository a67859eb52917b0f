"""Arrays in files. They are small to pickle, so a worker that sees the file can read it itself."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.mapped import MappedFile


@dataclass(frozen=True, eq=False)
class FileArray(ABC):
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
    def _opened(self) -> Any:
        import tifffile
        import zarr

        # The store opens the file again for each read, so none stays open.
        with tifffile.TiffFile(self.path) as tiff:
            series = tiff.series[0].levels[self.level]
            for page in series:
                assert page is None or page.dataoffsets
            return zarr.open_array(series.aszarr(level=0, multiscales=False), mode="r")

    def _read(self, index: Any) -> NDArray[Any]:
        return np.asarray(self._opened[index])
