"""TIFF in its many forms: finding a file's series, and telling a short one from a cut one.

A file that ends in the middle of its pixels, as after a failed copy, is refused. One that only
lacks planes, as after an acquisition that was stopped, gives those that it has.
"""

import contextlib
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import completed
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.notes import with_notes
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers import imagej, micromanager, ome_xml, scanimage, vendor_tags
from napari_ddm.io.readers.arranging import by_position, guess_warning, optional, refused
from napari_ddm.io.readers.ome_xml import OmeImage
from napari_ddm.io.readers.tiff_arrays import (
    TiffRecipe,
    array_of,
    check_ends_between_pages,
    check_size,
    complaints,
    data_end,
    pages_of,
)
from napari_ddm.io.readers.tiff_values import with_intensities

_POSITIONS = "RMJK"  # tifffile's tile, mosaic, column and row
_DESCRIBED = ("shaped", "ome", "imagej", "lsm", "stk", "fluoview", "scanimage")
_SIDE_PICTURES = ("Thumbnail", "Label", "Macro", "Map", "Overview")
# In tifffile's log: a page that would begin beyond the file's end, and one that makes no sense.
_BEYOND_THE_END, _GARBLED = "invalid (page )?offset", "corrupted tag|suspicious"
_MOST_COMPARED = 2000  # pages
_SLACK = 256  # bytes that a whole file may have beyond its last page


def read_tiff(path: Path, *, whole_set: bool = False) -> list[Series]:
    """A TIFF's series. Of a set of files, only those this file is part of, unless `whole_set`."""
    warnings: list[str] = []
    recipe, member = TiffRecipe.of(path), None if whole_set else path
    with complaints() as logged, recipe.open() as tiff:
        if not tiff.pages:
            raise ValueError("it is truncated, or holds no image")
        if tiff.is_micromanager and (found := micromanager.read_stack(path, tiff, whole_set)):
            return found
        if tiff.pages.first.is_scanimage and "scanimage" in recipe.ignored:
            check_ends_between_pages(tiff)
        described = recipe
        with optional("OME metadata", warnings):
            described = _recipe_with_metadata(recipe, tiff)
        try:
            is_open = described == recipe and not tiff.is_micromanager
            return _read(described, member, warnings, (tiff, logged) if is_open else None)
        except Exception:  # parsers raise anything, and seldom name a cut as the cause
            check_ends_between_pages(tiff)
            raise


def read_companion(path: Path) -> list[Series]:
    names = [n for each in OmeImage.all_in(path.read_text("utf-8-sig")) for n in each.file_names]
    if not (found := [name for name in names if (path.parent / name).is_file()]):
        raise ValueError("none of the files that it describes is beside it")
    return _read(TiffRecipe.of(path.parent / found[0], path), None, [])


def _recipe_with_metadata(recipe: TiffRecipe, tiff: Any) -> TiffRecipe:
    if not tiff.is_ome or not (name := ome_xml.metadata_file_name(tiff.ome_metadata)):
        return recipe
    if not (other := recipe.path.with_name(name)).is_file():
        raise ValueError(f"its file {name!r} is missing")
    is_tiff = name.lower().endswith(("tif", "tiff", "btf"))
    return TiffRecipe.of(other) if is_tiff else TiffRecipe.of(recipe.path, other)


def _read(
    recipe: TiffRecipe,
    member: Path | None,
    warnings: list[str],
    opened: tuple[Any, list[str]] | None = None,
) -> list[Series]:
    """The series of the TIFF that `recipe` opens; of a set, only those that `member` is part of.

    `opened` is that TIFF and its complaints, if it is open already.
    """
    plain = TiffRecipe(recipe.path, None, recipe.ignored + _DESCRIBED)
    for attempt in (recipe, plain, plain._replace(ignored=(*plain.ignored, "uniform"))):
        with contextlib.ExitStack() as stack:
            if opened and attempt is recipe:
                tiff, logged = opened
            else:
                logged = stack.enter_context(complaints())
                tiff = stack.enter_context(attempt.open())
            if _is_as_described(tiff, warnings):
                # Once the pages are grouped, ImageJ's tags may still say what they are.
                tiff.is_imagej = tiff.pages.first.is_imagej
                _check_complete(tiff, logged, warnings, is_short=attempt is not recipe)
                return _series_in(attempt, tiff, member, warnings)
    raise ValueError(f"it {warnings[-1]}")


def _is_as_described(tiff: Any, warnings: list[str]) -> bool:
    """Whether a TIFF's description should be followed. If not, its pages are taken in order."""
    try:
        every = tiff.series
    except Exception as error:  # parsers raise anything
        warnings.append(f"has a description that its pages do not fit ({error})")
        return False
    first = every[0]
    if tiff.is_ome and first.kind != "ome" and not warnings:
        warnings.append("has OME metadata that its pages do not fit, which is left out")
    if tiff.is_imagej and first.kind != "ome":
        return not imagej.is_short(tiff)
    if first.kind == "uniform":  # tifffile has compared only a few pages
        pages = range(0, len(first), len(first) // _MOST_COMPARED + 1)
        return len({tiff.pages[number].aspage().hash for number in pages}) == 1
    if first.kind != "shaped":
        return True
    shape = tiff.shaped_metadata[0]["shape"]
    declared = math.prod(shape) // first.keyframe.size
    is_contiguous = first.dataoffset is not None
    held = first.size // first.keyframe.size if is_contiguous else len(list(filter(None, first)))
    if held < declared:
        warnings.append(
            f"does not hold the {declared} planes that it declares in the way it declares"
        )
        return False
    # Saving plane after plane makes a series of each.
    planes = {(s.shape, s.dtype, s.name, s.size == s.keyframe.size, len(s.levels)) for s in every}
    is_appended = planes == {(first.shape, first.dtype, first.name, True, 1)} and len(every) > 1
    return not is_appended


def _check_complete(tiff: Any, logged: list[str], warnings: list[str], *, is_short: bool) -> None:
    """Refuse a truncated TIFF, and warn of pages that are out of reach."""
    every, count = list(tiff.series), len(tiff.pages)
    log = " ".join(each for each in logged if "TiffTag" not in each)
    if re.search(_BEYOND_THE_END, log) or (is_short and not re.search(_GARBLED, log)):
        _check_not_cut(tiff)
    if any("TiffTag" in each for each in logged):
        warnings.append(
            "has a damaged tag, or ends within one, so some of its metadata is missing. That may "
            "include its pixel size"
        )
    if re.search(f"{_BEYOND_THE_END}|{_GARBLED}", log):
        warnings.append(f"cannot be followed beyond its page {count}, so planes may be missing")
    first = [page.index for page in every[0].pages] if every[0].kind == "generic" else [0]
    if len(every) > 1 and first[-1] - first[0] >= len(first):
        warnings.append("has pages of several kinds among each other. Each kind is a series")
    used = sum(level.size // level.keyframe.size for each in every for level in each.levels)
    if every[0].kind in ("ome", "imagej") and used < count and not tiff.is_micromanager:
        described = tiff.is_ome and len(OmeImage.all_in(tiff.ome_metadata))
        if described <= len(every):
            warnings.append(
                f"has {count - used} more page(s) than it describes, which are left out"
            )


def _check_not_cut(tiff: Any) -> None:
    """Refuse a TIFF that was cut: it ends within its last plane, or has part of one beyond that."""
    if tiff.is_micromanager:  # it ends in blocks of its own
        return
    last = tiff.pages[-1].aspage()
    tags = [*tiff.pages.first.tags, *last.tags]
    ends = [data_end(last), *(tag.valueoffset + tag.valuebytecount for tag in tags)]
    ends += [each.dataoffset + each.nbytes for each in tiff.series if each.dataoffset is not None]
    check_size(tiff, data_end(last))
    if tiff.filehandle.size > max(ends) + _SLACK:
        raise ValueError(
            f"it is truncated or damaged: it cannot be followed beyond its page {len(tiff.pages)}"
        )


def _series_in(
    recipe: TiffRecipe, tiff: Any, member: Path | None, warnings: list[str]
) -> list[Series]:
    every, found = list(tiff.series), list[Series]()
    if every[0].kind == "ome" and (absent := len(OmeImage.all_in(tiff.ome_metadata)) - len(every)):
        warnings = [*warnings, f"describes {absent} more image(s), whose planes are missing"]
    described = _ome_images(recipe, tiff) if every[0].kind == "ome" else [None] * len(every)
    for number, (series, ome) in enumerate(zip(every, described, strict=True)):
        if number and _is_side_picture(series):
            continue
        files = {page.parent.filehandle.path for page in filter(None, series.pages)} if ome else ()
        if member and files and not any(map(member.samefile, files)):
            continue
        try:
            found += _positions_in(recipe, tiff, number, ome, member, warnings)
        except Exception as error:  # parsers raise anything
            found.append(refused(ome.name if ome else None, error))
    # A file that only describes a set stands for all of it.
    return found or (_series_in(recipe, tiff, None, warnings) if member else [])


def _is_side_picture(series: Any) -> bool:
    named = series.kind not in ("ome", "shaped") and series.name in _SIDE_PICTURES
    return bool(named or series.kind == "lsm" or series.keyframe.is_reduced)


def _ome_images(recipe: TiffRecipe, tiff: Any) -> list[OmeImage | None]:
    """The OME Image element of each series. tifffile leaves out series whose files are missing."""
    xml = tiff.ome_metadata
    if len(images := OmeImage.all_in(xml)) == len(tiff.series):
        return [*images]
    with recipe.open(ome_xml.with_numbers_for_names(xml)) as numbered:
        return [images[int(each.name)] for each in numbered.series]


def _positions_in(
    recipe: TiffRecipe,
    tiff: Any,
    number: int,
    ome: OmeImage | None,
    member: Path | None,
    warnings: list[str],
) -> list[Series]:
    series, own = tiff.series[number], list(warnings)
    levels = [array_of(recipe, level, number, n) for n, level in enumerate(series.levels)]
    letters = series.axes.replace("P", "R") if series.kind == "lsm" else series.axes.upper()
    if series.kind == "scanimage":  # its axes ignore averaging, flyback and volumes
        letters = "I" * (len(letters) - 2) + "YX"
    named = [None if letter in "IQ" and not ome else letter for letter in letters]
    axes = completed(named)
    image = OpenedImage(
        member or recipe.companion or recipe.path,
        levels,
        Metadata.of(axes, name=series.name if series.kind == "shaped" else None),
        _guess=guess_warning(named, axes, series.shape),
    )
    present = _present_planes(series)
    stages: list[dict[str, float]] = []
    with optional("metadata", own):
        if ome:
            image = ome.timed(replace(image, _metadata=ome.metadata(axes)))
        elif tiff.is_imagej:
            image, present = imagej.described(image, tiff, present)
        elif tiff.pages.first.is_scanimage:
            image, present = scanimage.described(image, tiff, present)
        else:
            image, stages = vendor_tags.described(image, tiff, series)
    image = with_intensities(image._with_warnings(*own), tiff, series)
    notes = ome.notes if ome else imagej.notes(tiff)

    def placed(part: OpenedImage, position: int) -> OpenedImage:
        part = part._described(stage=stages[position]) if position < len(stages) else part
        return with_notes(part, notes)

    return by_position(image, _POSITIONS, present, finish=placed)


def _present_planes(series: Any) -> NDArray[np.bool_] | None:
    if series.dataoffset is not None:
        return None
    if all(found := [page is not None for page in pages_of(series)]):
        return None
    shape = series.shape
    outer = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(found))
    return np.reshape(found, shape[:outer])
