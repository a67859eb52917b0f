"""The letters that name an image's axes."""

from collections.abc import Sequence

SPACE, CHANNELS = "ZYX", "CS"
POSITION = "R"  # positions, tiles and scenes, which files give as separate series
_OTHER_NAMES = "ABDEFGHIJKLMNOPQRUVW"
# The letters are tifffile's. The first word of each is what people are shown.
_WORDS = {
    "T": "t time frame frames timepoint",
    "C": "c ch channel channels",
    "Z": "z plane depth slice",
    "Y": "y row rows height",
    "X": "x col column columns width",
    "E": "wavelength lambda spectral spectrum",
    "H": "lifetime",
    "A": "angle view rotation",
    "P": "phase",
    POSITION: "position pos tile scene mosaic well field site series",
    "Q": "other",
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words.split()}


def letter_for(word: object) -> str | None:
    return _LETTERS.get(str(word).strip().lower())


def word_for(letter: str) -> str:
    return _WORDS.get(letter, _WORDS["Q"]).split()[0]


def default_axes(ndim: int) -> str:
    """Default axis letters: the last of OME's TCZYX, after unnamed axes if there are over five."""
    return (_OTHER_NAMES + "TCZYX")[-ndim:]


def other_letter(taken: str) -> str:
    """A free letter for an axis that is neither space, time nor channels."""
    return next(letter for letter in "QUVWBDFGNO" + _OTHER_NAMES if letter not in taken)


def completed(names: Sequence[str | None]) -> str:
    """Name every axis: unnamed ones get unused default letters, duplicates an "other" letter."""
    known: list[str | None] = []
    for name in names:
        taken = "".join(filter(None, [*names, *known]))
        known.append(other_letter(taken) if name and name in known else name)
    unused = [name for name in default_axes(len(names) + 5) if name not in known]
    return "".join(reversed([name or unused.pop() for name in reversed(known)]))
