"""From what the user names to series: one file, or a folder, a list or a pattern of files."""

import contextlib
import glob
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers import formats
from napari_ddm.io.remote import ZARR_FILES
from napari_ddm.io.remote.addresses import Url, is_address, located
from napari_ddm.io.work_folder.filesystem import absolute
from napari_ddm.io.work_folder.folder import unfinished_path


def series_at(names: Sequence[Any]) -> list[Series]:
    if any(map(is_address, names)):
        return _series_at_address(names)
    paths = [absolute(each) for name in names for each in expanded(os.fspath(name))]
    if len(paths) > 1:
        common_folder = Path(os.path.commonpath([path.parent for path in paths]))
        return _series_of(common_folder, paths)
    [path] = paths
    if not path.exists() and unfinished_path(path).exists():
        raise ValueError("the run that writes it is unfinished. Repeat that run to resume it")
    path = path.parent if path.name in ZARR_FILES else path
    if (kind := formats.format_of(path)) or not path.is_dir():
        return formats.read(path, kind)
    if not (inside := image_files(path)):
        raise ValueError("it is a folder, but no zarr array or group, and it holds no image file")
    found = _series_of(path, inside)
    others = sorted(each.name for each in set(_files_with_image_endings(path)) - set(inside))
    is_set = inside[0].suffix.lower() == ".ome"
    if is_set or not others:
        return found
    warning = f"also holds {len(others)} file(s) of another kind, such as {others[0]!r}"
    return [each._replace(load=partial(_with_warnings, each, warning)) for each in found]


def _series_at_address(names: Sequence[Any]) -> list[Series]:
    from napari_ddm.io.readers.ome_zarr import read_zarr

    if len(names) > 1:
        raise ValueError("an address cannot be one of a list")
    url = Url.parse(str(names[0]))
    if not (url := url.parent if url.name in ZARR_FILES else url).is_zarr():
        raise ValueError(
            "there is no OME-Zarr there that may be read. Check the address and the credentials. "
            "Other formats have to be downloaded first"
        )
    return read_zarr(url)


def _with_warnings(series: Series, warning: str) -> OpenedImage:
    return series.load()._with_warnings(warning)


def holds_images(path: Path) -> bool:
    """Whether a path looks like images. A damaged file counts, so opening can name the damage."""
    with contextlib.suppress(ValueError, OSError):
        if (kind := formats.format_of(path)) and path.is_dir():
            return bool(formats.read(path, kind))
        return bool(kind or (path.is_dir() and image_files(path)))
    return False


def expanded(name: str) -> list[str]:
    """The files that match a name with the wildcards * or ?."""
    if is_address(name):
        return [str(located(name))]
    if not {"*", "?"} & set(name.removeprefix("\\\\?\\")) or os.path.lexists(name):
        return [name]
    pattern = os.path.expanduser(name).replace("[", "[[]")  # noqa: PTH111 (brackets are letters)
    if not (found := sorted(glob.glob(pattern))):  # noqa: PTH207 (it leaves out hidden files)
        raise ValueError(f"No file matches {name!r}.")
    return found


def image_files(folder: Path) -> list[Path]:
    """A folder's image files of the commonest kind. PNG and JPEG beside others are previews."""
    kinds: dict[str, list[Path]] = {}
    for path in _files_with_image_endings(folder):
        kinds.setdefault(path.suffix.lower().replace("tiff", "tif"), []).append(path)

    def rank(ending: str) -> tuple[bool, bool, int]:
        is_data = ending not in formats.PICTURE_ENDINGS and len(kinds[ending]) > 1
        return ending == ".ome", is_data, len(kinds[ending])

    return kinds[max(kinds, key=rank)] if kinds else []


def fills_its_files(image: OpenedImage) -> bool:
    """Whether an image lies in several TIFFs, and has every page of them."""
    import tifffile

    if not (files := image._levels[0].files)[1:] or image._warnings:
        return False
    planes, pages = math.prod(n for name, n in image._lengths.items() if name not in "YXS"), 0
    with contextlib.suppress(ValueError, OSError):
        for path in files:
            with tifffile.TiffFile(path) as tiff:
                pages += len(tiff.pages)
        return pages == planes
    return False


def is_thumbnail(path: Path) -> bool:
    """Whether a file is a thumbnail by MetaXpress, with a GUID, or by MetaMorph, of a neighbour."""
    if not (mark := re.search(r"_thumb([0-9a-f-]{36})?", path.name, re.IGNORECASE)):
        return False
    return bool(mark[1]) or path.with_name(path.name.replace(mark[0], "", 1) or "_").exists()


def _files_with_image_endings(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        name = path.name.lower()
        is_aside = name.startswith(".") or is_thumbnail(path)
        if name.endswith(formats.ENDINGS) and not is_aside and path.is_file():
            yield path


def _series_of(folder: Path, paths: list[Path]) -> list[Series]:
    from natsort import natsorted, ns

    from napari_ddm.io.readers.plane_files import assembled

    found: list[tuple[Path, Series]] = []
    seen: set[Path] = set()
    is_planes = True
    for path in natsorted(dict.fromkeys(paths), key=str, alg=ns.IGNORECASE):
        if path in seen:  # it is part of a set whose files name each other
            continue
        with _named_on_failure(path):
            kind = formats.format_of(path)
            own = formats.read(path, kind, **{"whole_set": True} if kind is formats.TIFF else {})
            image = made_lazy(own[0].load()) if len(own) == 1 else None
        if image:
            own = [own[0]._replace(load=partial(_itself, image))]
            files = set(image._levels[0].files)
        else:
            files = {file for each in own for file in _files_of(each)}
        seen |= files
        is_planes = is_planes and len(own) == 1 and len(files) == 1
        found += [(path, each) for each in own]
    if len(found) == 1:
        return [found[0][1]]
    names = {each.name for _, each in found}
    if is_planes and (None in names or len(names) < len(found)):
        return assembled(folder, [each.load() for _, each in found])
    return [each._replace(name=each.name or formats.without_ending(p.name)) for p, each in found]


def _itself(image: OpenedImage) -> OpenedImage:
    return image


def _files_of(series: Series) -> list[Path]:
    try:
        return list(series.load()._levels[0].files)
    except Exception:  # it is refused when it is asked for
        return []


def made_lazy(image: OpenedImage) -> OpenedImage:
    """Make a decoded PNG or JPEG lazy, to free its pixels: there may be thousands of them."""
    from napari_ddm.io.readers.plain import PictureArray

    if hasattr(pixels := image._levels[0], "files"):
        return image
    lazy = PictureArray(image._path, pixels.shape, pixels.dtype, pixels.shape)
    return replace(image, _levels=[lazy])


@contextlib.contextmanager
def _named_on_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # parsers raise anything
        raise ValueError(f"as for its file {path.name!r}, {formats.cause_of(error)}") from error
