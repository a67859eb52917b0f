"""Arrays in files. They are small to pickle, so a worker that sees the file can read it itself."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.mapped import MappedFile
from napari_ddm.io.remote import REMOTE_MODULES, Url, zarr_store
from napari_ddm.io.sharing import Probe, Stamp


@dataclass(frozen=True, eq=False)
class FileArray(ABC):
    """An array in a file, whose pixels are read when it is sliced."""

    path: Any  # an absolute `Path`; for zarr it may be a `Url`
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]  # the pieces that are decoded whole

    @property
    def modules(self) -> tuple[str, ...]:
        """Those that reading needs."""
        return ()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def files(self) -> list[Any]:
        """All that its pixels come from."""
        return [self.path]

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def probes(self) -> list[Probe]:
        """Of whether another computer can read it too."""
        return [f.is_readable if isinstance(f, Url) else Stamp.of(f).holds for f in self.files]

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
        return file.read((whole.T if self.fortran else whole)[index])


@dataclass(frozen=True, eq=False)
class ZarrArray(FileArray):
    """An array in a zarr store, on a disk or a server."""

    inner: str  # the array's path within the store

    @property
    def modules(self) -> tuple[str, ...]:
        return REMOTE_MODULES if isinstance(self.path, Url) else ("zarr",)

    @property
    def files(self) -> list[Path]:
        return [self.path / self.inner]

    @classmethod
    def of(cls, array: Any) -> "ZarrArray":
        root = getattr(array.store, "url", None) or Path(array.store.root).resolve()
        return cls(root, array.shape, np.dtype(array.dtype), array.chunks, array.path)

    @functools.cached_property
    def _opened(self) -> Any:
        import zarr

        array = zarr.open_array(store := zarr_store(self.path), path=self.inner, mode="r")
        if isinstance(self.path, Url):
            description = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
            store.witness = f"{self.inner}/{description}".lstrip("/")
            return array
        # OME-Zarr 0.2 nests its chunks in folders without saying so. They would all read as 0.
        if getattr(array.metadata, "dimension_separator", None) == "." and self._is_nested():
            described: Any = array.metadata
            nested = replace(described, dimension_separator="/")
            return zarr.Array(zarr.AsyncArray(nested, array.store_path))
        return array

    def _is_nested(self) -> bool:
        chunks = (each for each in self.files[0].iterdir() if each.name[0].isdigit())
        return any(each.is_dir() for each in itertools.islice(chunks, 1))

    def _read(self, index: Any) -> NDArray[Any]:
        return np.asarray(self._opened[index])
