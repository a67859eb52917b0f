"""The files that a run's inputs stand for: each either to be opened, or left out for a reason."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers import formats
from napari_ddm.io.readers.file_sets import expanded, is_thumbnail
from napari_ddm.io.remote.addresses import Location, Url, located
from napari_ddm.workflows.records import RECORDS


class Input(NamedTuple):
    """One file of a batch."""

    source: str | OpenedImage
    name: str  # as it is shown; in a recipe's run, with the folders that its results are put in
    target: Location | None = None  # the output of its first series; None if it is left out
    is_named: bool = True  # by the user, and not just found in a folder
    why_left_out: str = ""


def resolved(name: str | Location) -> Location:
    return found if isinstance(found := located(name), Url) else found.resolve()


def folded(name: str | Location) -> str:
    """A case-folded key for a path, which is the same for all spellings of one file."""
    return str(resolved(name)).casefold()


def find_inputs(
    names: Sequence[str], results: Location, auxiliary: Collection[str], *, subfolders: bool
) -> list[Input]:
    """List what some files, folders and patterns stand for, without targets, in natural order.

    `auxiliary` are the files that the steps read, such as beads.
    """
    finder = _Finder(folded(results), set(map(folded, auxiliary)), subfolders)
    found: dict[Location, Input] = {}
    for name in (each for given in names for each in expanded(given)):
        path = located(name)
        if isinstance(path, Path) and path.is_dir() and not formats.format_of(path):
            own = list(finder.inputs_in(path, ""))
            if all(each.why_left_out for each in own):
                why = f" {own[0].name!r} is left out: {own[0].why_left_out}" if own else ""
                raise ValueError(f"The folder {name!r} holds no image.{why}")
        else:
            own = [Input(name, path.name)]
        for each in own:
            if (key := resolved(str(each.source))) not in found or each.is_named:
                found[key] = each
            elif each.source != found[key].source and Path(str(each.source)).is_symlink():
                why = f"It is a link to {found[key].name}."
                found[Path(str(each.source))] = each._replace(why_left_out=why)
    return list(found.values())


class _Finder:
    """A walker of input folders. Paths are given to it as `folded` makes them."""

    def __init__(self, results: str, auxiliary: set[str], enters_subfolders: bool) -> None:
        self._results, self._auxiliary, self._enters = results, auxiliary, enters_subfolders
        self._entered: set[Path] = set()

    def inputs_in(self, folder: Path, prefix: str) -> Iterator[Input]:
        from natsort import natsorted, ns

        self._entered.add(folder.resolve())
        paths = natsorted(sorted(folder.iterdir()), key=lambda each: each.name, alg=ns.IGNORECASE)
        paths = [each for each in paths if folded(each) != self._results and each.name != RECORDS]
        reasons = {each: self._why_left_out(each) for each in paths}
        files = (each for each in paths if not reasons[each] and not each.is_dir())
        has_data = not all(map(_is_picture, files))
        for path in paths:
            why = reasons[path]
            if not why and has_data and _is_picture(path):
                why = "A PNG or JPEG beside other images counts as a preview. Name it to run it."
            if not why and _is_subfolder(path):
                try:
                    if inside := list(self.inputs_in(path, f"{prefix}{path.name}/")):
                        yield from inside
                        continue
                    why = "It is a subfolder with no image."
                except PermissionError:  # opening it then fails, with that cause
                    pass
            yield Input(str(path), prefix + path.name, None, False, why)

    def _why_left_out(self, path: Path) -> str:
        if path.name.startswith("."):
            return "It is hidden."
        if folded(path) in self._auxiliary:
            return "A step reads it, as a mask, a PSF or beads."
        if _is_subfolder(path):
            return self._why_not_entered(path)
        if not (path.is_dir() or path.name.lower().endswith(formats.ENDINGS)):
            return "Its ending is not that of a format that opens."
        return "It is a thumbnail." if is_thumbnail(path) else ""

    def _why_not_entered(self, folder: Path) -> str:
        if folder.suffix == ".unfinished":
            return "It holds the unfinished work of a run."
        if folder.name.lower().endswith(".oif.files") and folder.with_suffix("").exists():
            return f"It is part of {folder.stem}."
        if not self._enters:
            return "It is a subfolder, and those are entered only on request (--subfolders)."
        if folder.resolve() in self._entered:
            return "It is a link to a folder that is run already."
        is_results = os.path.isdir(folder / RECORDS)  # noqa: PTH112 (it never raises)
        return "It holds the results of a recipe." if is_results else ""


def _is_subfolder(path: Path) -> bool:
    """Whether a path is a folder, and not an image in a format that is one, or was meant to be."""
    if not path.is_dir() or path.suffix.lower() == ".zarr":
        return False
    try:
        return not formats.format_of(path)
    except PermissionError:
        return True


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in formats.PICTURE_ENDINGS
