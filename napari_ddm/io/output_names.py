"""The names of the outputs of many inputs."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import Location, Url, located

_LONGEST_SERIES_NAME = 40  # in an output's name


def in_folder(
    inputs: Sequence[str], folder: Location, ending: str, *, tell_apart: bool = False
) -> list[Location]:
    """An output for each input, of the same name. To `tell_apart` two, their endings are kept."""
    sources = [_resolved(each) for each in inputs]
    stems = Counter(without_ending(each.name).casefold() for each in sources)

    def stem_of(source: Location) -> str:
        stem = without_ending(source.name)
        return source.name.replace(".", "-") if tell_apart and stems[stem.casefold()] > 1 else stem

    targets = [folder / f"{stem_of(each)}.{ending}" for each in sources]
    names = Counter(target.name.casefold() for target in targets)  # as Windows and macOS see them
    for target in targets:
        if names[target.name.casefold()] > 1:
            raise ValueError(f"Two inputs would both be written to {str(target)!r}.")
        if _resolved(target) in sources:
            raise ValueError(f"{str(target)!r} would write over an input. Choose another folder.")
    return targets


def of_series(target: Location, number: int, name: str) -> Location:
    stem, safe = without_ending(target.name), re.sub(r"[^\w.]+", "-", name).strip("-.")
    words = [stem, f"series{number}"] + [safe[:_LONGEST_SERIES_NAME]] * (name != f"Series {number}")
    return target.with_name("_".join(filter(None, words)) + target.name[len(stem) :])


def folded(name: str | Location) -> str:
    """The same for all names of one file."""
    return str(_resolved(name)).casefold()


def _resolved(name: str | Location) -> Location:
    return found if isinstance(found := located(name), Url) else Path(found).resolve()
