"""Parsing of what people type ("1,4", "520 nm", "oil", a quoted path), and rounding for them."""

import math
import re
import unicodedata
from typing import Literal, TypeAlias

Unit: TypeAlias = Literal["", "nm", "µm", "index", "AU", "px", "µm or px"]

_LENGTHS = {"nm": 1e-3, "um": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3}
_PIXELS = dict.fromkeys(("px", "pixel", "pixels"), 1.0)
_FACTORS: dict[Unit, dict[str, float]] = {
    "nm": {name: 1000 * length for name, length in _LENGTHS.items()},
    "µm": _LENGTHS,
    "AU": {"au": 1.0, "airy": 1.0},
    "px": _PIXELS,
    "µm or px": _LENGTHS,
}
_INDICES = {
    "air": 1.0,
    "dry": 1.0,
    "water": 1.33,
    "silicone": 1.406,
    "glycerol": 1.47,
    "oil": 1.515,
}
_TOKEN = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*([a-wyz][a-z]*)?")
_BETWEEN = re.compile(r"\s*[;×x]\s*|,?\s+|$")


def numbers_in(text: str, unit: Unit = "", *, several: bool = False) -> tuple[float, ...]:
    """Parse typed numbers and convert them to `unit`. Put the field's name before an error."""
    plain = unicodedata.normalize("NFKC", text).strip().lower().replace("μ", "u").replace("−", "-")
    if unit == "index" and plain in _INDICES:
        return (_INDICES[plain],)
    if several and ("." in plain or re.search(r"\d,\d+,\d", plain)):  # so commas part the numbers
        plain = plain.replace(",", " ")
    values, factors, at = list[float](), list[float | None](), 0
    while at < len(plain):
        token = _TOKEN.match(plain, at)
        gap = token and (_BETWEEN.match(plain, token.end()) or plain[token.end() - 1].isspace())
        if not token or not gap or (token[2] and token[2] not in _FACTORS.get(unit, ())):
            raise _not_a_number(text, unit)
        values.append(_number(token[1], unit, several))
        factors.append(_FACTORS[unit][token[2]] if token[2] else None)
        at = token.end() if gap is True else gap.end()
    if (len(values) > 1 and not several) or not all(map(math.isfinite, values)):
        raise _not_a_number(text, unit)
    last = factors[-1] if factors else None  # as in "300 100 100 nm"
    scaled = zip(values, factors, strict=True)
    return tuple(v if (f or last or 1) == 1 else round(v * (f or last or 1), 12) for v, f in scaled)


def _number(word: str, unit: Unit, several: bool) -> float:
    whole, _, decimals = word.lstrip("+-").partition(",")
    if decimals.isdecimal() and whole.strip("0") and unit != "index":
        if several and len(whole) > 1 and len(decimals) > 1:
            raise ValueError(
                f"has {word!r}, which could be one number or two. Use a point or a space."
            )
        if len(decimals) == 3:
            either = f"{word.replace(',', '')} or {word.replace(',', '.')}"
            raise ValueError(f"has {word!r}, which could be {either}. Write one of those.")
    return float(word.replace(",", "."))


def _not_a_number(text: str, unit: Unit) -> ValueError:
    examples = {"nm": "520 nm", "µm": "0.1 µm", "index": "1.33, or air, water, glycerol or oil"}
    example = examples.get(unit, "12.5 or 1e-4")
    return ValueError(f"must be a number such as {example}, not {text.strip()!r}.")


def path_in(text: str) -> str:
    """A typed path, without the quotes that Windows' "Copy as path" adds."""
    text = text.strip()
    return text[1:-1] if text[1:] and text[0] + text[-1] in ('""', "''", "“”", "„“") else text


def voxel_size(steps: tuple[float, ...], space: str) -> tuple[float, ...]:
    """The voxel size along the axes `space`, from a step for each, or one for both y and x."""
    if set("YX") <= set(space) and len(steps) == len(space) - 1:
        return tuple(steps[0] if name == "Z" else steps[-1] for name in space)
    return steps


def significant(value: float, digits: int) -> float:
    """Round a value to `digits` significant digits."""
    return float(f"{value:.{digits}g}")
