"""Recipes as text that people edit. Reading one runs nothing. The manual gives the format."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.typed import numbers_in, path_in
from napari_ddm.workflows.recipe import FORMATS, Recipe
from napari_ddm.workflows.selection import check_selection
from napari_ddm.workflows.step import STEPS, Setting, Step, name_of, names_in, settings_of
from napari_ddm.workflows.step_order import check_step

_VERSION = 1
_MOST_BYTES = 2**20
_LONGEST_LINE = 2000  # characters, unless it is a comment
_MOST_STEPS = 100
_EACH, _FIRST = "each file", "first file"
_HEADING = {
    "version": Setting("whole"),
    "automatic": Setting("word", words=(_EACH, _FIRST)),
    "format": Setting("word", words=FORMATS),
    "axes": Setting("text"),
    "voxel": Setting("tuple", "µm"),
    "wrong_axes": Setting("text"),
    "wrong_voxel": Setting("tuple", "µm"),
    "level": Setting("whole", words=("0",)),
}
_TRUTHS = dict.fromkeys(("yes", "true", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("no", "false", "off", "0"), False)
_PREFACE = """\
# A recipe for napari-ddm. Its steps run from top to bottom.
# What a step leaves out is chosen from the image, or read from its file.
"""


def recipe_text(recipe: Recipe) -> str:
    heading = {"version": _VERSION, "automatic": _FIRST if recipe.holds else _EACH}
    heading |= {name: getattr(recipe, name) for name in _HEADING if name not in heading}
    sections = [
        f"\n[{name_of(step.kind)}]\n{_lines(step.values, step.lengths * recipe.in_micrometres)}"
        for step in recipe.steps
    ]
    return _PREFACE + _lines(heading) + "".join(sections)


def _lines(values: dict[str, Any], in_micrometres: Sequence[str] = ()) -> str:
    return "".join(
        f"{key.replace('_', '-')} = {_value_text(value)}{' µm' if key in in_micrometres else ''}\n"
        for key, value in values.items()
        if value is not None
    )


def _value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        quoted = (
            n if re.fullmatch(r"[\w-]+", n) else '"' + n.replace('"', '""') + '"' for n in value
        )
        value = ", ".join(quoted)
        if re.fullmatch(r"[\w, -]+", value):
            return str(value)
    if not isinstance(value, str):
        return " ".join(repr(each).removesuffix(".0") for each in np.ravel(value).tolist())
    if len(f"{value}.".splitlines()) > 1:
        raise ValueError(f"A recipe has no room for the line break in {value!r}.")
    return value if re.fullmatch(r"[\w./-]+( [\w./-]+)*", value) else f'"{value}"'


def read_recipe(path: str | Path) -> Recipe:
    """Read a recipe's file. An error names the line, and paths count from the file's folder."""
    path = Path(path).expanduser().absolute()
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot open the recipe {str(path)!r}: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise ValueError(f"{path.name!r} is larger than a recipe may be, which is 1 MB.")
    heading: dict[str, Any] = {}
    steps: list[Step] = []
    first_lines: list[int] = []  # of each step
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decoded(content)), 1):
        try:
            _parse_line(line.strip(" \t\xa0\ufeff\u200b\x1a"), heading, steps, path.parent)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Line {number} of {path.name!r}: {error}") from None
        first_lines += [number] * (len(steps) - len(first_lines))
    for nth, number in enumerate(first_lines):
        try:
            check_step(steps, nth)
        except ValueError as error:
            raise ValueError(f"Line {number} of {path.name!r}: {error}") from None
    if not steps:
        raise ValueError(f"The recipe {path.name!r} has no step, such as [deconvolution].")
    heading.pop("version", None)
    heading["level"] = int(heading.get("level", 0)) or None
    heading |= {name: heading[name].upper() for name in heading.keys() & {"axes", "wrong_axes"}}
    return Recipe(tuple(steps), heading.pop("automatic", None) == _FIRST, **heading)


def _decoded(content: bytes) -> str:
    """Decode UTF-8, -16 or -32. A stray byte does no harm in a comment, and is refused later."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    # Windows' and the Mac's old code pages all have µ there.
    return content.decode("utf-8", "surrogateescape").replace("\udcb5m", "µm")


def _parse_line(line: str, heading: dict[str, Any], steps: list[Step], folder: Path) -> None:
    if not line or line.startswith(("#", ";")):
        return
    if len(line) > _LONGEST_LINE:
        raise ValueError(f"it has {len(line):,} characters, and {_LONGEST_LINE:,} are the most.")
    if title := re.fullmatch(r"\[([^]]*)\]\s*(#.*)?", line):
        if len(steps) == _MOST_STEPS:
            raise ValueError(f"a recipe has at most {_MOST_STEPS} steps.")
        steps.append(Step(STEPS[_look_up(title[1], _step_names(), "step")]))
        return
    if not (pair := re.fullmatch(r"""([^=:]+)[=:]\s*(".*"|'.*'|“.*”|.*?)(\s+#.*|#\s.*)?""", line)):
        raise ValueError(f"{line[:40]!r} is neither a [step] nor a setting such as strength = 1.5.")
    settings = settings_of(steps[-1].kind) if steps else _HEADING
    values = steps[-1].values if steps else heading
    where = f"setting of [{name_of(steps[-1].kind)}]" if steps else "setting before the first step"
    key = _look_up(pair[1], {name: name for name in settings}, where)
    if key in values:
        raise ValueError(f"{pair[1].strip()} is given twice.")
    try:
        is_quoted_list = settings[key].kind == "names" and re.match(r'"[^"]+"\s*,', pair[2])
        text = pair[2] if is_quoted_list else path_in(pair[2])
        if (value := _parse_value(text, settings[key], folder)) is not None:
            values[key] = value
    except ValueError as error:
        raise ValueError(f"{pair[1].strip()} {error}") from None
    if settings[key].unit == "µm or px" and re.search(r"\d\s*(.m|micron)", text, re.IGNORECASE):
        heading["in_micrometres"] = True
    if key == "version" and value != _VERSION:
        raise ValueError(f"it is of version {value}, and this napari-ddm reads version {_VERSION}.")
    if steps:
        _check_values(steps[-1])


def _check_values(step: Step) -> None:
    """Build the step's model so far, so that a value it refuses is blamed on its own line."""
    fields = {f.name: f.metadata["description"].kind for f in step.kind._described_fields()}
    plain = {
        k: v for k, v in step.values.items() if fields.get(k) in ("plain", "number", "numbers")
    }
    step.kind(**plain, **({"psf": stand_in_psf()} if "psf" in fields else {}))
    check_selection(step)


def _step_names() -> dict[str, str]:
    titles = {kind.title: name for name, kind in STEPS.items()}
    return {**titles, "denoise": "hessian-l2", "fill in": "inpainting"} | {n: n for n in STEPS}


def _look_up(word: str, names: dict[str, str], what: str) -> str:
    """Look a word up in `names`, ignoring case, spaces and dashes. An error gives a hint."""
    by_letters = {_match_key(name): meaning for name, meaning in names.items()}
    if found := by_letters.get(_match_key(word)):
        return found
    near = [by_letters[each] for each in difflib.get_close_matches(_match_key(word), by_letters, 1)]
    listed = ", ".join(near or dict.fromkeys(names.values())).replace("_", "-")
    hint = f"Did you mean {listed}?" if near else f"There are: {listed}."
    raise ValueError(f"{word.strip()[:40]!r} is no {what}. {hint}")


def _match_key(word: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", word)).casefold()


def _parse_value(text: str, setting: Setting, folder: Path) -> Any:
    if re.search("[\udc80-\udcff\ufffd]", text):
        raise ValueError("has letters of an unknown code page. Save the recipe as UTF-8.")
    words = {_match_key(word): word for word in setting.words}
    if word := words.get(_match_key(text)):
        return word
    is_automatic = _match_key(text) in ("auto", "automatic") and setting.kind.startswith("number")
    if not text or is_automatic:
        return None
    if setting.kind == "text":
        return text
    if setting.kind == "names":
        return names_in(text)
    if setting.kind == "file":
        if not (path := folder / Path(text).expanduser()).exists():
            others = f", and none of {', '.join(setting.words)}" if words else ""
            raise ValueError(f"is {text!r}, which is no file{others}.")
        return str(path)
    if setting.kind == "truth" and text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if setting.kind in ("word", "truth"):
        raise ValueError(f"must be {' or '.join(setting.words or ('yes', 'no'))}, not {text!r}.")
    values = numbers_in(text, setting.unit, several=setting.kind in ("numbers", "tuple"))
    if setting.kind == "whole" and not (values[0].is_integer() and values[0] > 0):
        raise ValueError(f"must be a whole number above 0, not {text!r}.")
    if setting.kind == "tuple" or len(values) > 1:
        return values
    return int(values[0]) if setting.kind == "whole" else values[0]
