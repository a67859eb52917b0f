"""What the names of a folder's files say of each: its well or position, time, channel and plane."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from napari_ddm.axis_names import POSITION

# What may stand before a number, as in "img_t003_z12".
MARKS = {
    POSITION: "position|pos|site|field|fld|tile|well|xy|x|y|s|p|f|m",
    "T": "timepoint|time|frame|tp|t",
    "C": "channel|ch|c|w",
    "Z": "zstep|slice|plane|z",
}
NUMBER = r"\d+(?:\.\d+)?"
_NUMBERED = re.compile(
    rf"(?<![a-z])(?:{'|'.join(f'(?P<{k}>{v})' for k, v in MARKS.items())})[_ ]?-?{NUMBER}",
    re.IGNORECASE,
)
# MetaMorph ends a name in a random code, straight after the wavelength's one digit.
_RANDOM_CODE = re.compile(r"[\dA-F]{8}(-[\dA-F]{4}){3}-[\dA-F]{12}", re.IGNORECASE)
# Instruments' own schemes, and the same in the usual marks.
_SCHEMES: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"img_(\d{9})_(.*)_(\d{3})$": r"t\1_\2_z\3",  # Micro-Manager 1
    # Operetta and Opera Phenix: row, column, field, plane, channel and time.
    r"r(\d+)c(\d+)f(\d+)p(\d+)-ch(\d+)(?:sk|t)(\d+)(?:fk\d+)?": lambda found: found.expand(
        rf"well {_row(found[1])}\2_f\3_z\4_ch\5_t\6_"
    ),
    # CellVoyager. The number of an action only repeats its channel's, unless two share one.
    r"_([A-Z]{1,2}\d+)_T(\d+)F(\d+)(L\d+)(A\d+)Z(\d+)C(\d+)$": r"_well \1_f\3_t\2_z\6_c\7_\4\5",
    r"--W(\d+)--P": r"--well\1--P",  # ScanR, whose W is no wavelength
    r"--(U\d+)--(V\d+)--": r"--well \1\2--",  # Leica's Matrix Screener
    r"(?<![A-Za-z\d])([A-P]) - (\d\d?)\((fld.*?)(?: wv( .*))?\)": r"well \1\2 \3\4",  # IN Cell
    r"_([A-P]\d\d)(f\d\d)d(\d)$": r"_well \1_\2_c\3",  # Cellomics
    r"(?<![A-Za-z\d])([A-P]\d\d)(?=_[sw]\d)": r"well \1",  # MetaXpress
}
_NAMED_WELL = re.compile(r"(?<![a-z])well[_ -]?((?:[a-z]{1,2}\d+)+)", re.IGNORECASE)
_LIKE_A_WELL = re.compile(r"(?<![A-Za-z\d])([A-P])(0[1-9]|1\d|2[0-4]|[1-9])(?![A-Za-z\d])")


class ParsedName(NamedTuple):
    """A file's name, parted into the marked numbers along each axis, and the rest."""

    marked: dict[str, tuple[str, ...]]
    rest: str


def parse_names(names: Sequence[str]) -> tuple[list[ParsedName], bool]:
    """Parse the names of one folder's files, without endings. Also say if wells are a guess."""
    plain = []
    for name in (_RANDOM_CODE.sub("", each) for each in names):
        fitting = (scheme for scheme in _SCHEMES if re.search(scheme, name))
        plain.append(re.sub(s, _SCHEMES[s], name) if (s := next(fitting, None)) else name)
    named = _with_wells_named(plain)
    return list(map(_parsed, named)), named != plain


def _row(number: str) -> str:
    """The letters of a plate's row, which is numbered from 1."""
    lap, letter = divmod(int(number) - 1, 26)
    return "A" * lap + chr(ord("A") + letter)


def _with_wells_named(names: list[str]) -> list[str]:
    """Put "well" before what looks like one in every name, such as the B03 of "plate_B03_GFP"."""
    if any(map(_NAMED_WELL.search, names)):
        return names
    for column in zip(*(_LIKE_A_WELL.finditer(name) for name in names), strict=False):
        rows, is_padded = {each[1] for each in column}, all(each[2][1:] for each in column)
        # Alone, C01 is rather a channel, and A1 anything.
        is_well = len(rows) > 1 or (is_padded and not _NUMBERED.match(column[0][0]))
        if is_well and len({each[0] for each in column}) > 1:
            return [f"{at.string[: at.start()]}well {at.string[at.start() :]}" for at in column]
    return names


def _parsed(name: str) -> ParsedName:
    marked = {POSITION: tuple(_NAMED_WELL.findall(name))}
    for match in _NUMBERED.finditer(name := _NAMED_WELL.sub("", name)):
        letter = next(letter for letter in MARKS if match[letter])
        marked[letter] = (*marked.get(letter, ()), match[0])
    return ParsedName(marked, _NUMBERED.sub("", name))
