"""Parsing of the words, numbers and units in which files state optics, colours and steps."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from napari_ddm.io.metadata import Channel, Optics

DECONVOLVED_ALREADY = "is deconvolved already, as its header says, so do not deconvolve it again"


class Technique(NamedTuple):
    """A way of imaging that OME has a word for."""

    attribute: str  # of OME's Channel
    microscope: str | None  # whose PSF it has
    pattern: str  # for files' words


# By OME's word. In both tables, the first pattern that a description matches decides.
TECHNIQUES = {
    "Phase": Technique("ContrastMethod", "transmitted", r"\bphase(\b|contrast)"),
    "DIC": Technique("ContrastMethod", "transmitted", r"\bdic\b|dicontrast|interference.?contrast"),
    "Darkfield": Technique("ContrastMethod", "transmitted", r"dark.?field"),
    "HoffmanModulation": Technique("ContrastMethod", "transmitted", r"hoffman"),
    "ObliqueIllumination": Technique("ContrastMethod", "transmitted", r"obliqueillumination"),
    "PolarizedLight": Technique("ContrastMethod", "transmitted", r"polarizedlight"),
    "Brightfield": Technique("ContrastMethod", "transmitted", r"bright.?field|^(tl.)?bf$"),
    "TIRF": Technique("AcquisitionMode", None, r"\btirf\b|totalinternal"),
    "STED": Technique("AcquisitionMode", None, r"\bsted\b"),
    "StructuredIllumination": Technique("AcquisitionMode", None, r"\bi?sim\b|structuredillum"),
    "SpinningDiskConfocal": Technique("AcquisitionMode", "confocal", r"spinning"),
    "SweptFieldConfocal": Technique("AcquisitionMode", "confocal", r"swept.?field"),
    "SlitScanConfocal": Technique("AcquisitionMode", "confocal", r"slit.?scan"),
    "LaserScanningConfocalMicroscopy": Technique("AcquisitionMode", "confocal", r"laser.?scan"),
}
_TRANSMITTED = (each.pattern for each in TECHNIQUES.values() if each.microscope == "transmitted")
_MICROSCOPES = {
    "transmitted": "|".join(["transmit", *_TRANSMITTED]),
    "two-photon": r"(multi|two).?photon",
    "light-sheet": r"spim|light.?sheet",
    "confocal": r"confocal|spinning|laser ?scanning",
    "widefield": r"wide.?field",
}
# Whole names of channels of transmitted light. Most software leaves their mode unstated or wrong.
_TRANSMITTED_NAME = (
    r"(tl.)?((bright|dark).?field|bf|dic|(digital.)?phase(.?contrast)?"
    r"|trans(mitted(.light)?|mission)?|t.?pmt)"
)
_IMMERSIONS = {
    1.515: r"oil|\dx ?o\b",
    1.46: r"glyc",
    1.405: r"\bsil",
    1.333: r"water|\bw\b|\dx ?w\b|\bwi\b",
    1.0: r"\bair\b|\bdry\b",
}
_NAMED_COLOURS = {
    **{"red": "#FF0000", "green": "#00FF00", "blue": "#0000FF", "cyan": "#00FFFF"},
    **{"magenta": "#FF00FF", "yellow": "#FFFF00", "gray": "#FFFFFF", "grey": "#FFFFFF"},
}
# For channels whose file names no colour.
UNNAMED_COLOURS = "#00FF00", "#FF00FF", "#00FFFF", "#FFFF00", "#FF0000", "#0000FF"
_MICROMETRES = {
    1e-6: "pm picometer",
    1e-4: "å angstrom",
    1e-3: "nm nanometer nanometre",
    1.0: "um µm \N{GREEK SMALL LETTER MU}m \\u00b5m \\u03bcm micron micrometer micrometre",
    1e3: "mm millimeter millimetre",
    1e4: "cm centimeter centimetre",
    25400.0: "in inch inche",
    1e6: "m meter metre",
}
_SECONDS = {
    1e-6: "us µs microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
}


def number(value: Any) -> float | None:
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if math.isfinite(found) else None


def _within(value: Any, low: float, high: float, unit: float = 1) -> float | None:
    """A value times `unit`, or None if out of range: files write 0 or -1 for what is unknown."""
    found = number(value)
    return float(f"{found * unit:.6g}") if found and low <= found <= high else None


def optics_from(
    mode: object = None,
    aperture: Any = None,
    *,
    index: Any = None,
    immersion: object = None,
    emission: Any = None,
    excitation: Any = None,
    pinhole: Any = None,
    pinhole_diameter: Any = None,
) -> Optics:
    """Build `Optics` from the values that a file states, with wavelengths in nm.

    `immersion` is a word, or an objective's name that may hold one.
    """
    kinds = (kind for kind, words in _MICROSCOPES.items() if re.search(words, str(mode).lower()))
    media = (n for n, words in _IMMERSIONS.items() if re.search(words, str(immersion).lower()))
    microscope, aperture = next(kinds, None), _within(aperture, 0.01, 2)
    # Software leaves an index at 1 until it is told otherwise.
    indices = (n for n in (_within(index, 1, 2), *media) if n and n > (aperture or 0))
    emitted, laser = (_within(each, 100, 3000, 1e-3) for each in (emission, excitation))
    if microscope == "confocal" and emitted and laser and laser > 1.2 * emitted:
        microscope = "two-photon"
    return Optics(
        microscope,
        aperture,
        next(indices, None),
        emitted,
        laser,
        _within(pinhole, 0.01, 100),
        _within(pinhole_diameter, 0.01, 1e4),
        technique=_technique(mode, microscope),
    )


def _technique(words: object, microscope: str | None) -> str | None:
    """OME's word for the technique that a description names, if it suits the microscope."""
    suiting = (name for name, each in TECHNIQUES.items() if each.microscope in (None, microscope))
    return next((n for n in suiting if re.search(TECHNIQUES[n].pattern, str(words).lower())), None)


def band_centre(low: Any, high: Any) -> float | None:
    ends = number(low), number(high)
    return (ends[0] + ends[1]) / 2 if ends[0] and ends[1] else None


def colour_from(value: str | Sequence[float] | None) -> str | None:
    """A colour as "#RRGGBB", from a name, hexadecimal digits, or red, green and blue up to 255."""
    if value is None:
        return None
    if not isinstance(value, str):
        value = "".join(f"{min(max(round(each), 0), 255):02X}" for each in value[:3])
    digits = re.fullmatch(r"#?([0-9A-F]{6})", value.strip().upper())
    found = f"#{digits[1]}" if digits else _NAMED_COLOURS.get(value.strip().lower())
    return None if found == "#000000" else found  # black would show nothing


def channel_from(name: object = None, colour: Any = None, optics: Optics | None = None) -> Channel:
    text = None if name is None else str(name).strip("\0 ") or None
    optics = optics or Optics()
    if re.fullmatch(_TRANSMITTED_NAME, text or "", re.IGNORECASE):
        stated = optics.technique if optics.microscope == "transmitted" else None
        technique = stated or _technique(text, "transmitted")
        optics = replace(optics, microscope="transmitted", technique=technique)
    return Channel(text, colour_from(colour), optics)


def listed(value: Any) -> list[Any]:
    """A value as a list. Parsers of XML give one child as itself, and several as a list."""
    return value if isinstance(value, list) else [] if value is None else [value]


def in_base_units(value: Any, unit: object, axis: str) -> float | None:
    """Convert to seconds along T, and otherwise to µm. None for an unknown unit or no number."""
    name = str(unit).strip().lower()
    for factor, spellings in (_SECONDS if axis == "T" else _MICROMETRES).items():
        known = {name, name.removesuffix("s") if len(name) > 3 else name} & {*spellings.split()}
        if known and isinstance(value, int | float) and math.isfinite(value):
            return float(f"{value * factor:.10g}")
    return None
