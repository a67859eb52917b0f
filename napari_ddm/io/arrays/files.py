"""Lazy arrays in raw files and zarr stores, and the memory map through which raw ones are read.

The arrays are small to pickle, so a worker that sees the file can read it itself.
"""

import functools
import itertools
import math
import mmap
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.remote import REMOTE_MODULES, ZARR_FILES
from napari_ddm.io.remote.addresses import Url, zarr_store
from napari_ddm.io.remote.sharing import Probe, Stamp
from napari_ddm.io.zipped import readable

_SLAB_BYTES = 2**24  # that stay resident at once; thinner slabs cost more calls
_FAULT_BYTES = 2**16  # that Linux maps around a page that is read


@dataclass(frozen=True, eq=False)
class FileArray(ABC):
    """An array in a file, whose pixels are read when it is sliced."""

    path: Any  # an absolute `Path`; for zarr it may be a `Url`
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]  # the pieces that are decoded whole

    @property
    def modules(self) -> tuple[str, ...]:
        """The names of the modules that reading this array imports."""
        return ()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def files(self) -> list[Any]:
        """All the files that the array's pixels come from."""
        return [self.path]

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def probes(self) -> list[Probe]:
        """A test for each of the array's files of whether another computer can read it too."""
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
    """An array in a zarr store: in a folder, in a ZIP file, or on a server."""

    inner: str  # the array's path within the store
    is_zipped: bool = False

    @property
    def modules(self) -> tuple[str, ...]:
        return REMOTE_MODULES if isinstance(self.path, Url) else ("zarr",)

    @property
    def files(self) -> list[Path]:
        return [self.path if self.is_zipped else self.path / self.inner]

    @classmethod
    def of(cls, array: Any) -> "ZarrArray":
        address = getattr(array.store, "address", None)  # which a `RemoteStore` has
        archive = None if address else getattr(array.store, "path", None)  # and a `ZipStore` this
        root = Url(*address) if address else Path(archive or array.store.root).resolve()
        kind = array.shape, np.dtype(array.dtype), array.chunks
        return cls(root, *kind, array.path, is_zipped=bool(archive))

    @functools.cached_property
    def _opened(self) -> Any:
        import zarr

        array = zarr.open_array(store := zarr_store(self.path), path=self.inner, mode="r")
        is_flat = getattr(array.metadata, "dimension_separator", None) == "."
        if isinstance(self.path, Url):
            store.may_be_nested = is_flat
            return array
        # OME-Zarr 0.2 nests its chunks in folders without saying so. They would all read as 0.
        if is_flat and self._is_nested():
            described: Any = array.metadata
            nested = replace(described, dimension_separator="/")
            return zarr.Array(zarr.AsyncArray(nested, array.store_path))
        return array

    def _is_nested(self) -> bool:
        folder = readable(self.path / self.inner)
        chunks = (each for each in folder.iterdir() if each.name[0].isdigit())
        return any(each.is_dir() for each in itertools.islice(chunks, 1))

    def _read(self, index: Any) -> NDArray[Any]:
        absences = getattr(self._opened.store, "absences", None)
        pixels = np.asarray(self._opened[index])
        # zarr reads a missing chunk as empty. A server is asked only if one was missing.
        if absences is not None and self._opened.store.absences > absences:
            description = "zarr.json" if self._opened.metadata.zarr_format == 3 else ".zarray"
            if not self._opened.store.has(f"{self.inner}/{description}".lstrip("/")):
                raise OSError("it is no longer on its server")
        is_folder = isinstance(self.path, Path) and not self.is_zipped
        if is_folder and not any((self.files[0] / name).exists() for name in ZARR_FILES):
            raise OSError("it is no longer there")
        return pixels


class MappedFile:
    """A file's bytes, mapped for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self._path, self._resident = path, 0
        with path.open("rb") as file:
            self.bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def array(self, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        if (end := offset + math.prod(shape) * dtype.itemsize) > len(self.bytes):
            raise OSError(
                f"{str(self._path)!r} is truncated: it has {len(self.bytes)} of {end} bytes."
            )
        return np.ndarray(shape, dtype, self.bytes, offset)

    def read(self, view: NDArray[Any]) -> NDArray[Any]:
        """Copy a view of the mapped file, as `array` gives, into a new array."""
        pixels = np.empty(np.shape(view), view.dtype)
        self.copy(np.asarray(view), pixels)
        return pixels

    def copy(self, view: NDArray[Any], out: NDArray[Any]) -> None:
        """Copy a view of the mapped file in slabs: pages that stay mapped count as used memory."""
        spans = [abs(stride) * (n - 1) for stride, n in zip(view.strides, view.shape, strict=True)]
        if max(spans, default=0) > _SLAB_BYTES:
            axis = spans.index(max(spans))
            halves = zip(np.array_split(view, 2, axis), np.array_split(out, 2, axis), strict=True)
            for half in halves:
                self.copy(*half)
            return
        out[...] = view
        self._resident += sum(spans) + _FAULT_BYTES
        if self._resident > _SLAB_BYTES / 2 and hasattr(mmap, "MADV_DONTNEED"):
            self.bytes.madvise(mmap.MADV_DONTNEED)
            self._resident = 0
