"""Reading pieces of whatever array the user gave."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Source:
    """A NumPy, dask or zarr array, or anything sliceable with `shape` and `dtype`."""

    def __init__(self, image: Any, name: str = "image") -> None:
        if not all(hasattr(image, name) for name in ("shape", "dtype", "__getitem__")):
            raise TypeError(
                f"{name} must be an array with a shape and a dtype, not {type(image).__name__}. "
                "For a napari layer, pass layer.data."
            )
        if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
            raise ValueError(
                f"{name} has masked pixels, which would be read as data. Fill them first."
            )
        self._image = image
        self.shape = tuple(int(length) for length in image.shape)
        self.dtype = np.dtype(getattr(image.dtype, "numpy_dtype", image.dtype))
        if self.dtype.kind == "c":
            raise TypeError(f"{name} is complex. Pass its real part or its magnitude.")
        if self.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but its dtype is {self.dtype}.")
        if 0 in self.shape:
            raise ValueError(f"{name} is empty: its shape is {self.shape}.")

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of the pieces it is stored in; ones if any piece is as cheap as another."""
        chunks = getattr(self._image, "chunksize", None) or getattr(self._image, "chunks", None)
        if isinstance(chunks, tuple) and all(isinstance(length, int) for length in chunks):
            return chunks
        return (1,) * len(self.shape)

    def read(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        """The pixels at `index`, read-only, for they may be a view of the user's array."""
        pixels = np.asarray(self._image[index]).view()
        pixels.flags.writeable = False
        return pixels
