"""An image that is stored as a file for each plane, channel or time. Names tell which is which."""

import itertools
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.axis_names import POSITION, other_letter, word_for
from napari_ddm.io.arrays.views import Stacked
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import trimmed
from napari_ddm.io.readers.file_names import MARKS, NUMBER, ParsedName, parse_names
from napari_ddm.io.readers.formats import without_ending

_SAME_FIELD = 0.25  # of a field's width, that the stage may drift by


def assembled(folder: Path, images: list[OpenedImage]) -> list[Series]:
    """Stack images of one file each, given in natural order, into a series for each position."""
    names = [each._path.relative_to(folder).as_posix() for each in images]
    parsed, has_guessed_wells = parse_names(list(map(without_ending, names)))
    if has_guessed_wells:
        warning = (
            f"has names with such parts as {parsed[0].marked[POSITION][0]!r}, which are taken to "
            "be wells. If they are planes or channels, put z or ch before their numbers"
        )
        images = [each._with_warnings(warning) for each in images]
    keys, is_guessed = _keys(names, parsed, images)
    positions: dict[Any, list[int]] = {}
    for number, position in enumerate(keys.pop(POSITION, [None] * len(images))):
        positions.setdefault(position, []).append(number)
    found = []
    for position, numbers in positions.items():
        own = {letter: [values[n] for n in numbers] for letter, values in keys.items()}
        load = partial(
            _stack_files, folder, [images[n] for n in numbers], own, is_guessed, bool(position)
        )
        found.append(Series(position and " ".join(position), load))
    return found


def _check_alike(images: list[OpenedImage]) -> None:
    def kind(image: OpenedImage) -> str:
        return f"{'×'.join(map(str, image._shape))} {image._levels[0].dtype.name}"

    first = images[0]
    for image in images:
        if (kind(image), image.axes) != (kind(first), first.axes):
            raise ValueError(
                f"its files are not planes of one image: {first._path.name!r} is {kind(first)} "
                f"({first.axes}), and {image._path.name!r} is {kind(image)} ({image.axes}). Put "
                "the planes in a folder of their own"
            )
    if first.axes is None:
        raise ValueError("its files do not say whether their last axis is colour")


def _keys(
    names: list[str], parsed: list[ParsedName], images: list[OpenedImage]
) -> tuple[dict[str, list[Any]], bool]:
    """Each file's index on each axis that varies, by its name; and whether any axis is a guess."""
    rests, inner = [(each.rest,) for each in parsed], images[0].axes or ""
    keys = {letter: [each.marked.get(letter, ()) for each in parsed] for letter in MARKS}
    keys = {letter: values for letter, values in keys.items() if len(set(values)) > 1}
    for letter, values in keys.items():
        if () in values and 2 * values.count(()) < len(values):
            raise ValueError(
                f"its file {images[values.index(())]._path.name!r} is not numbered along {letter} "
                "as the others are. Put the planes in a folder of their own"
            )
    # However unclear the rest of the names is, wells and positions stay apart.
    positions = {POSITION: keys[POSITION]} if POSITION in keys else {}
    whole = [(name,) for name in names]
    if set(keys) & set(inner):  # the files have such an axis themselves
        keys, rests = positions, whole
    if len(set(zip(*keys.values(), strict=True))) == len(images):
        return keys, False
    if len(set(zip(*keys.values(), rests, strict=True))) < len(images):
        keys, rests = positions, whole
    # The rest of the names tells the files apart. Their contents may say how.
    taken = "".join(keys) + inner
    has_words = len({re.sub(f"-?{NUMBER}", "", rest) for (rest,) in rests}) > 1
    if POSITION not in taken and _lie_apart(images):
        return {POSITION: rests, **keys}, False
    names_differ = len({each.channels[0].name for each in images}) > 1
    choices = "CZT" if names_differ or (keys and has_words) else "ZT"
    letter = next((each for each in choices if each not in taken), other_letter(taken))
    return {**keys, letter: rests}, True


def _lie_apart(images: list[OpenedImage]) -> bool:
    width = (images[0]._metadata.steps.get("X") or 1) * images[0]._lengths.get("X", 1)
    places = [[each._metadata.stage.get(letter, 0.0) for letter in "YX"] for each in images]
    return bool(np.ptp(places, axis=0).max() > _SAME_FIELD * width)


def _stack_files(
    folder: Path,
    images: list[OpenedImage],
    keys: dict[str, list[Any]],
    is_guessed: bool,
    is_one_of_several: bool,
) -> OpenedImage:
    _check_alike(images)
    first = images[0]
    letters = sorted(keys, key="TCZ".find)
    along = {k: _sort_naturally(keys[k]) for k in letters}
    numbers = {k: {key: n for n, key in enumerate(along[k])} for k in letters}
    by_place = {
        tuple(numbers[k][keys[k][n]] for k in letters): each for n, each in enumerate(images)
    }
    lengths, axes = tuple(len(along[k]) for k in letters), "".join(letters) + (first.axes or "")
    if not letters:
        return first

    def line(letter: str) -> list[OpenedImage]:
        """One image for each index along the axis `letter`, at the lowest index on the others."""
        found: dict[int, OpenedImage] = {}
        for place in sorted(by_place):
            found.setdefault(place[letters.index(letter)], by_place[place])
        return [found[n] for n in sorted(found)]

    steps, channels = first._metadata.steps, list(first._metadata.channels)
    if "Z" in letters:
        moves = np.diff([each._metadata.stage.get("Z", 0.0) for each in line("Z")])
        is_even = moves.size and np.ptp(moves) <= 0.1 * np.abs(moves).mean()
        steps["Z"] = float(f"{abs(moves.mean()):.4g}") if is_even else None
    if "C" in letters:
        own: list[Channel] = [each.channels[0] for each in line("C")]
        names = (" ".join(key).strip("_- ") for key in along["C"])
        channels = [replace(c, name=c.name or name) for c, name in zip(own, names, strict=True)]
    array = Stacked.of({place: each._levels[0] for place, each in by_place.items()}, lengths)
    metadata = Metadata.of(axes, steps, channels, first._metadata.stage)
    metadata = replace(metadata, is_bottom_up=first._metadata.is_bottom_up)
    roles = " and ".join(
        f"{length} along {letter if letter in 'TCZ' else word_for(letter)}"
        for letter, length in zip(letters, lengths, strict=True)
    )
    basis = "which do not say how they differ. They" if is_guessed else "whose names"
    verb = "has series of" if is_one_of_several else "is"
    guess = f"{verb} {len(images)} files, {basis} are taken to give {roles}, as {axes}"
    guess += "; if that is wrong, give the axes"
    image = OpenedImage(folder, [array], metadata, first._is_labels, _guess=guess)
    warnings = dict.fromkeys(warning for each in images for warning in each._warnings)
    if len({each._metadata.calibration.steps for each in images}) > 1:
        warnings[f"has files of different voxel sizes. That of {first._path.name!r} is used"] = None
    for letter in set(letters) & set("TZ"):
        warnings |= dict.fromkeys(_gaps(along[letter]))
    present = np.zeros(lengths, bool)
    present[tuple(np.transpose(list(by_place)))] = True
    return trimmed(image._with_warnings(*warnings), present)


def _sort_naturally(keys: list[Any]) -> list[Any]:
    """Sort keys in natural order, with fractions. A hyphen is a minus only if some lack one."""
    texts = {key: " ".join(key).casefold() for key in keys}
    plain, signed = ({re.sub(s + NUMBER, "", t) for t in texts.values()} for s in ("", "-?"))
    number = f"(-?{NUMBER})" if len(plain) > len(signed) else f"({NUMBER})"

    def parts(key: Any) -> list[Any]:
        pieces = re.split(number, texts[key])
        return [float(each) if n % 2 else each for n, each in enumerate(pieces)]

    return sorted(texts, key=parts)


def _gaps(keys: list[Any]) -> list[str]:
    digits = [re.findall(NUMBER, " ".join(key)) for key in keys]
    varying = [column for column in zip(*digits, strict=False) if len(set(column)) > 1]
    if len(varying) != 1 or not all(map(str.isdecimal, varying[0])):
        return []
    numbers = list(map(int, varying[0]))
    jumps = [abs(after - before) for before, after in itertools.pairwise(numbers)]
    usual = max(min(jumps), 1)
    if not (missing := sum(jump // usual - 1 for jump in jumps if jump > usual)):
        return []
    before = " ".join(keys[next(n for n, jump in enumerate(jumps) if jump > usual)])
    return [f"lacks {missing} of its numbered planes, first after {before!r}. They are left out"]
