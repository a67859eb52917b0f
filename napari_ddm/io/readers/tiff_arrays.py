"""The pixels of a TIFF's series, as arrays."""

import contextlib
import functools
import logging
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ddm.axis_names import completed
from napari_ddm.io.arrays.files import FileArray, RawArray
from napari_ddm.io.arrays.parsed import version_of
from napari_ddm.io.arrays.views import RawPlanes

_BYTE_ORDERS: dict[str, Any] = {"<": "little", ">": "big"}
_SCANIMAGE_BYTES = 2**31  # up to which its pages' offsets can be trusted
_MOST_TAGS = 4096  # of a page, as in tifffile


class TiffRecipe(NamedTuple):
    """How to open a TIFF so that it has the same series each time, on any computer."""

    path: Path
    companion: Path | None = None  # the file that holds its OME-XML
    ignored: tuple[str, ...] = ()  # tifffile's kinds of series

    @classmethod
    def of(cls, path: Path, companion: Path | None = None) -> "TiffRecipe":
        """The recipe that follows a TIFF's own description."""
        # For ScanImage, tifffile works out where the pages are, and can miss the last. That is
        # needed only beyond 2 GB, where old versions wrote wrong offsets.
        is_small = path.stat().st_size < _SCANIMAGE_BYTES
        return cls(path, companion, ("mmstack", "ndtiff", *(["scanimage"] if is_small else [])))

    def open(self, xml: str | None = None) -> Any:
        flags: Any = {f"is_{kind}": False for kind in self.ignored}
        xml = xml or (self.companion.read_text("utf-8-sig") if self.companion else None)
        return tifffile.TiffFile(self.path, omexml=xml, **flags)


@dataclass(frozen=True, eq=False)
class TiffArray(FileArray):
    """A level of a series, in strips or tiles that may be compressed."""

    recipe: TiffRecipe
    series: int
    level: int
    paths: tuple[Path, ...]

    @property
    def modules(self) -> tuple[str, ...]:
        return "zarr", "tifffile", "imagecodecs"

    @property
    def files(self) -> list[Path]:
        return list(self.paths)

    @functools.cached_property
    def _opened(self) -> "_TiffReader":
        return _TiffReader(self)

    def _read(self, index: Any) -> NDArray[Any]:
        with self._opened.array() as array:
            return np.asarray(array[index])


class _TiffReader:
    """A TIFF's parsed layout. The file is open only during reads, so Windows can replace it."""

    def __init__(self, level: TiffArray) -> None:
        self._recipe, self._kind = level.recipe, (level.shape, level.dtype)
        self._series, self._level = level.series, level.level
        self._lock, self._reads = threading.Lock(), 0
        self._edition: object = None

    @contextlib.contextmanager
    def array(self) -> Iterator[Any]:
        with self._lock:
            edition = version_of(self._recipe.path)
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
        import zarr

        from napari_ddm.io.readers.tiff_store import RangedStore

        with complaints(), self._recipe.open() as tiff:
            chosen = tiff.series[self._series : self._series + 1]
            levels = [level for each in chosen for level in each.levels[self._level :]]
            if not levels or (tuple(levels[0].shape), levels[0].dtype) != self._kind:
                raise OSError("another image has taken its place. Open it again")
            for page in levels[0]:
                assert page is None or page.dataoffsets
            store = RangedStore(levels[0].aszarr(level=0, multiscales=False))
            return zarr.open_array(store, mode="r")


def array_of(recipe: TiffRecipe, series: Any, number: int, level: int) -> FileArray:
    """The cheapest kind of array that can read `series`, which is this level of series `number`."""
    first, shape = series.keyframe, tuple(series.shape)
    dtype = np.dtype(series.dtype).newbyteorder(first.parent.byteorder)
    if (offset := series.dataoffset) is not None and first.is_final and not series.is_multifile:
        check_size(first.parent, offset + math.prod(shape) * dtype.itemsize)
        return RawArray(_path_of(first), shape, dtype, (1,) * len(shape), offset)
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise ValueError(f"its compression, {first.compression!r}, is not supported")
    pages = pages_of(series)
    for page in filter(None, pages):
        check_size(page.parent, data_end(page))
    if first.compression == tifffile.COMPRESSION.NONE:
        filled = np.count_nonzero(first.databytecounts) / math.prod(first.chunked)
        check_size(first.parent, int(filled * first.size) * first.bitspersample // 8)
    paths = {file: n for n, file in enumerate(dict.fromkeys(map(_path_of, filter(None, pages))))}
    outer = len(shape) - len(first.shape)
    fits = outer >= 0 and shape[outer:] == first.shape and math.prod(shape[:outer]) == len(pages)
    if fits and all(_is_raw(page, first) for page in filter(None, pages)):
        places = [(paths[_path_of(p)], p.dataoffsets[0]) if p else (-1, -1) for p in pages]
        table = np.array(places, np.int64).reshape(*shape[:outer], 2)
        return RawPlanes(recipe.path, shape, dtype, (1,) * len(shape), outer, (*paths,), table)
    with series.aszarr(level=0, multiscales=False) as store:
        import zarr

        chunks = zarr.open_array(store, mode="r").chunks
    kind = shape, np.dtype(series.dtype), chunks
    return TiffArray(recipe.path, *kind, recipe, number, level, (*paths,))


def stacked_axes(path: Path, shape: tuple[int, ...]) -> str | None:
    """The axes of the array that tifffile reads, with all its positions, if it has this shape."""
    with complaints(), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
    named = [None if letter in "IQ" else letter for letter in series.axes.upper()]
    return completed(named) if tuple(series.shape) == tuple(shape) else None


def pages_of(series: Any) -> list[Any]:
    """A series's pages, with None for each that is missing. An LSM that was stopped just ends."""
    pages: list[Any] = list(series)
    missing = series.size // series.keyframe.size - len(pages) if series.kind == "lsm" else 0
    return [*pages, *[None] * missing]


def data_end(page: Any) -> int:
    return int(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))


def check_size(tiff: Any, needed: int) -> None:
    if needed > (size := tiff.filehandle.size):
        raise ValueError(
            f"it is truncated, or its size is misstated: {tiff.filename!r} declares {needed:,} "
            f"bytes, and has {size:,}"
        )


def check_ends_between_pages(tiff: Any) -> None:
    """Refuse a TIFF that ends within a page's tags, of which tifffile makes little sense."""
    file, layout, seen = tiff.filehandle, tiff.tiff, set[int]()
    offset = tiff.pages.first.offset
    while 0 < offset < file.size and offset not in seen:
        seen.add(offset)
        file.seek(offset)
        count = int.from_bytes(file.read(layout.tagnosize), _BYTE_ORDERS[tiff.byteorder])
        if count > _MOST_TAGS:  # damage of another kind
            return
        end = offset + layout.tagnosize + count * layout.tagsize
        if end + layout.offsetsize > file.size:
            raise ValueError(
                f"it is truncated: it ends within its page {len(seen)}, so it lacks that plane and "
                "any later ones"
            )
        file.seek(end)
        offset = int.from_bytes(file.read(layout.offsetsize), _BYTE_ORDERS[tiff.byteorder])


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _is_raw(page: Any, first: Any) -> bool:
    own = page.keyframe
    alike = own.is_final and page.parent.byteorder == first.parent.byteorder
    alike = alike and (own.shape, own.dtype) == (first.shape, first.dtype)
    return bool(alike and (start := page.dataoffsets[0]) and data_end(page) - start == own.nbytes)


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """Capture what tifffile logs on this thread, so that readers can say it in their own words."""
    logged, thread = list[str](), threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            logged.append(record.getMessage().partition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.filters.insert(0, note)  # so that the innermost capture gets it
    try:
        yield logged
    finally:
        logger.removeFilter(note)
