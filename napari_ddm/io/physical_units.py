"""The many spellings of lengths and times."""

import math
from typing import Any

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


def in_base_units(value: Any, unit: object, axis: str) -> float | None:
    """Seconds along T, and otherwise µm. None if the unit is unknown or the value no number."""
    name = str(unit).strip().lower()
    for factor, spellings in (_SECONDS if axis == "T" else _MICROMETRES).items():
        known = {name, name.removesuffix("s") if len(name) > 3 else name} & {*spellings.split()}
        if known and isinstance(value, int | float) and math.isfinite(value):
            return float(f"{value * factor:.10g}")
    return None
