"""The user's array, of whatever kind, as the solver reads it."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray, ZarrArray
from napari_ddm.io.opened import OpenedImage


class Source:
    """A NumPy, dask or zarr array, an opened image, or anything sliceable with a shape."""

    def __init__(self, image: Any, name: str = "image") -> None:
        self.opened = image if isinstance(image, OpenedImage) else None
        if self.opened:
            image = self.opened._levels[0]
        if not all(hasattr(image, name) for name in ("shape", "dtype", "__getitem__")):
            hint = "For a napari layer, pass layer.data"
            if isinstance(image, str | Path):
                hint = "For a file, pass open_image(path)"
            raise TypeError(
                f"{name} must be an array with a shape and a dtype, not {type(image).__name__}. "
                f"{hint}."
            )
        if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
            raise ValueError(
                f"{name} has masked pixels, which would be read as data. Fill them first."
            )
        self.array: Any = _as_file(image) or image
        self.shape = tuple(int(length) for length in image.shape)
        self.dtype = np.dtype(getattr(image.dtype, "numpy_dtype", image.dtype))
        if self.dtype.kind == "c":
            raise TypeError(f"{name} is complex. Pass its real part or its magnitude.")
        if self.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but its dtype is {self.dtype}.")
        if 0 in self.shape:
            raise ValueError(f"{name} is empty: its shape is {self.shape}.")

    @property
    def file(self) -> FileArray | None:
        """The image, if another process could read it by its path."""
        return self.array if isinstance(self.array, FileArray) else None

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of the array's stored pieces; ones if any piece is as cheap as another."""
        chunks = getattr(self.array, "chunksize", None) or getattr(self.array, "chunks", None)
        if isinstance(chunks, tuple) and all(isinstance(length, int) for length in chunks):
            return chunks
        return (1,) * len(self.shape)

    def paths(self) -> list[Path]:
        """The files that the array's pixels come from, as far as can be told."""
        path = self.opened and self.opened._path
        named = [path] if isinstance(path, Path) and path.is_file() else []
        return [*named, *_paths_behind(self.array)]

    def read(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        """The pixels at `index`, read-only, for they may be a view of the user's array."""
        pixels = np.asarray(self.array[index]).view()
        pixels.flags.writeable = False
        return pixels


def _as_file(image: Any) -> FileArray | None:
    layers = list(_dask_layers(image))
    if len(layers) == 2 and image.name.startswith(("array-", "from-zarr-")):  # a bare wrapper
        inner = next(_dask_inputs(image), None)
        same = getattr(inner, "shape", None) == image.shape and inner.dtype == image.dtype  # type: ignore[union-attr]
        return _as_file(inner) if same else None
    zarr = sys.modules.get("zarr")
    if zarr and type(image) is zarr.Array and type(image.store) is zarr.storage.LocalStore:
        return ZarrArray.of(image)
    return image if isinstance(image, FileArray) else None


def _paths_behind(image: Any) -> Iterator[Path]:
    if file := _as_file(image):
        yield from file.files
    elif name := getattr(image, "filename", None):  # a memory map
        yield Path(name).resolve()
    elif isinstance(image, np.ndarray):
        yield from _paths_behind(image.base)
    else:
        for inner in _dask_inputs(image):
            yield from _paths_behind(inner)


def _dask_layers(image: Any) -> Iterator[tuple[str, Any]]:
    return iter(getattr(getattr(image, "dask", None), "layers", {}).items())


def _dask_inputs(image: Any) -> Iterator[Any]:
    """The arrays that a dask array wraps."""
    for name, layer in _dask_layers(image):
        if name.startswith("original-"):
            yield from layer.values()
