"""`open_image`: finding a file's series, and refusing what cannot be an image."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.file_sets import series_at
from napari_ddm.io.readers.formats import cause_of
from napari_ddm.io.readers.tile_scans import TileScan, tile_scan_of
from napari_ddm.io.remote.addresses import Url, is_address, located
from napari_ddm.machine import free_local_memory

Name: TypeAlias = str | PathLike[str]

_MOST_PIXELS = 10**14


def open_image(path: Name | Sequence[Name], series: int | str = 0) -> OpenedImage:
    """Open an image of any size without reading its pixels.

    Whatever has to be guessed, and any plane that is missing, is told in a warning.

    Parameters
    ----------
    path : str or path, or a list of them
        TIFF of any kind, OME-Zarr (also zipped), plain zarr, ND2, CZI, LIF, OIB, DV, MRC, Imaris,
        NDTiff, .npy, PNG or JPEG; the last two are decoded at once. Other endings go to bioio, if
        it is installed. A folder, a list, or a pattern with ``*`` or ``?`` stands for the planes
        of one image, in natural order. OME-Zarr is also read from ``https://`` and ``s3://``.
    series : int or str, optional
        Which of the file's images, positions, tiles or wells: its number from 0, or its name.

    Returns
    -------
    image
        It has `data` (a dask array), `axes`, `spacing` (µm, or None), `channels`, `optics` and
        `series_names`. Pass it to `solve` whole, which then takes the axes and spacing from it,
        and keeps all of these in `out`.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> image = ddm.open_image("cells.tif")
    >>> image.axes, image.spacing
    ('ZYX', (0.3, 0.1, 0.1))

    See Also
    --------
    save, psf.for_image
    """
    file = ImageFile(path)
    image = file.open(series)
    messages = [*image._warnings, *filter(None, [image._guess])]
    if series == 0 and len(file.names) > 1:
        messages.append(f"holds {len(file.names)} images, of which the first is read. See series=")
    if absent := file.absent_wells:
        messages.append(f"lacks {len(absent)} of the wells that it lists, such as {absent[0]}")
    for message in messages:
        warnings.warn(file.sentence(message), stacklevel=2)
    return image


def open_auxiliary(path: Name, warn: Callable[[str], object] = warnings.warn) -> OpenedImage:
    """Open a mask or PSF file, with no warning on guessed axes, as they follow the image's."""
    file = ImageFile(path)
    image = file.open()
    for warning in image._warnings:
        warn(file.sentence(warning))
    return image


def row_order_warnings(image: OpenedImage | None, companion: OpenedImage | None) -> list[str]:
    """A warning if another program's mask or labels may be upside down on a bottom-up image."""
    if not (image and companion and companion._path and image._metadata.is_bottom_up):
        return []
    if companion._metadata.is_bottom_up or companion._notes:
        return []
    return [
        f"The image stores its bottom row first, and {companion._path.name!r} is paired with it "
        "row by row. Fiji shows the image the other way up: if that file was drawn there, flip it "
        "vertically first."
    ]


class ImageFile:
    """The series in a file, a folder or a set of files. It warns of nothing."""

    def __init__(self, path: Name | Url | Sequence[Name]) -> None:
        paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
        if odd := [each for each in paths if not isinstance(each, str | PathLike | Url)]:
            raise TypeError(f"path must be a file's name, not {type(odd[0]).__name__}.")
        if not paths:
            raise ValueError("path is an empty list.")
        paths = [located(each) if is_address(each) else each for each in paths]  # which may refuse
        more = f" (with {len(paths) - 1} more)" if len(paths) > 1 else ""
        self._name = repr(str(paths[0])) + more
        with self._refusal_explained():
            every = series_at(paths)
            self._series: list[Series] = [each for each in every if not each.is_absent]
            self.absent_wells = tuple(str(each.name) for each in every if each.is_absent)
            if not self._series:
                raise ValueError("it holds no image")
        self._loaded: dict[int, OpenedImage | None] = {}
        self._scans: dict[int, TileScan | None] = {}
        self.names = tuple(each.name or f"Series {n}" for n, each in enumerate(self._series))

    def open(self, series: int | str = 0) -> OpenedImage:
        is_number = hasattr(series, "__index__") and not isinstance(series, bool)
        if not (is_number or isinstance(series, str)):
            raise TypeError(f"series must be a whole number or a name, not {series!r}.")
        with self._refusal_explained():
            chosen = self._series[number := self.number_of(series)]
            image = _validate_image(self._load(number) or chosen.load())
            if scan := self.tile_scan(number):
                image = scan.placed(image, number)
        named = image._described(name=image._metadata.name or chosen.name)
        return replace(named, series_names=self.names)

    def tile_scan(self, number: int) -> TileScan | None:
        """The tile scan that a series is part of, if any."""
        if number not in self._scans and self._series[1:]:
            scan = None
            with contextlib.suppress(OSError):  # a tile that cannot be read says so in its turn
                scan = tile_scan_of(number, self._load)
            self._scans |= dict.fromkeys(scan.corners if scan else [number], scan)
        return self._scans.get(number)

    def _load(self, number: int) -> OpenedImage | None:
        """One of several series; None if there is no such one, or it is refused."""
        if number not in self._loaded and self._series[1:] and 0 <= number < len(self._series):
            self._loaded[number] = None
            with contextlib.suppress(Exception):  # parsers raise anything
                self._loaded[number] = self._series[number].load()
        return self._loaded.get(number)

    def number_of(self, series: int | str) -> int:
        if not isinstance(series, str) and 0 <= series < len(self.names):
            return int(series)
        found = [n for n, name in enumerate(self.names) if series in (n, name)]
        if len(found) > 1:
            raise ValueError(f"its series {found} are all named {series!r}. Give the number")
        if not found:
            listed = ", ".join(f"{n}: {name!r}" for n, name in enumerate(self.names[:8]))
            more = f", up to {len(self.names) - 1}" if len(self.names) > 8 else ""
            raise ValueError(f"it has no series {series!r}. It has {listed}{more}")
        return found[0]

    def sentence(self, message: str) -> str:
        return f"{self._name} {message}."

    @contextlib.contextmanager
    def _refusal_explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # parsers raise anything on a damaged file
            kind = _MissingFileError if isinstance(error, FileNotFoundError) else ValueError
            raise kind(f"Cannot open {self._name}: {cause_of(error)}.") from error


class _MissingFileError(FileNotFoundError, ValueError):
    """A missing file. It is also a ValueError, as a wrong path is bad input."""


def _validate_image(image: OpenedImage) -> OpenedImage:
    finest = image._levels[0]
    size = "×".join(map(str, finest.shape))
    if finest.dtype.kind not in "biuf":
        raise ValueError(f"it holds {finest.dtype}, not real numbers")
    if finest.ndim < 2 or 0 in finest.shape:
        raise ValueError(f"its shape, {finest.shape}, is not an image's")
    if math.prod(finest.shape) > _MOST_PIXELS:
        raise ValueError(f"it declares {size} pixels, and the limit is {_MOST_PIXELS:.0e}")
    if (chunk := getattr(finest, "chunk_bytes", 0)) > free_local_memory():
        raise ValueError(
            f"it declares {size} pixels in pieces of {chunk / 1e9:.3g} GB, each of which is "
            "decoded whole. That is more memory than is free"
        )
    if (described := len(image.channels)) != (held := image._lengths.get("C", 1)):
        image = image._described(channels=())._with_warnings(
            f"describes {described} channel(s) but holds {held}, so their names and optics are "
            "left out"
        )
    if image._lengths.get("Z") == 1 and {"Y", "X"} <= set(image._lengths):
        steps = image._metadata.steps
        image = image._described(is_lone_plane=bool(steps["X"] and not steps["Z"]))
    if (width := image._metadata.steps.get("X")) and image.spacing is None and not image._guess:
        image = image._with_warnings(
            f"has pixels {width:g} µm wide, but no step along every axis, so its spacing is not "
            "known. Give spacing yourself"
        )
    elif width and image.spacing is None:
        image = replace(image, _guess=f"{image._guess}. It has no step along every axis")
    return image
