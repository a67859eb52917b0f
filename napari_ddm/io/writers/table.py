"""A table of objects, as CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.remote.addresses import Location

_ROWS_AT_ONCE = 2**16


def write_table(path: Path, table: Mapping[str, NDArray[Any]]) -> None:
    """Write a table as CSV, with a byte order mark that tells Excel that it is UTF-8."""
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        for start in range(0, len(table["label"]), _ROWS_AT_ONCE):
            columns = (np.asarray(each[start : start + _ROWS_AT_ONCE]) for each in table.values())
            writer.writerows(zip(*map(cells_of, columns), strict=True))


def cells_of(column: NDArray[Any]) -> list[Any]:
    """A column's values for a CSV file: text that stays text, and nothing in place of NaN."""
    if column.dtype.kind in "UO":
        return [as_text(str(each)) for each in column.tolist()]
    if column.dtype.kind == "f" and np.isnan(column).any():
        return [None if math.isnan(each) else each for each in column.tolist()]
    return list(column.tolist())


def read_table(path: Location) -> dict[str, NDArray[Any]]:
    """Read a CSV table that `write_table` wrote."""
    names, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
    columns = list(zip(*rows, strict=True)) or [()] * len(names)
    return {name: _parsed(name, cells) for name, cells in zip(names, columns, strict=True)}


def _parsed(name: str, cells: Sequence[str]) -> NDArray[Any]:
    """A column of a CSV table in its own type, which its name tells."""
    if name == "touches_border":
        return np.array([each == "True" for each in cells], bool)
    if name == "unit" or name.startswith("source"):
        return np.array([c[1:] if as_text(c[1:]) == c else c for c in cells], str)
    if name in ("label", "frame", "channel", "parent") or name.startswith("count_"):
        return np.array(list(map(int, cells)), int)
    return np.array([float(each or "nan") for each in cells])


def as_text(cell: str) -> str:
    """Escape a cell with an apostrophe if a spreadsheet might take it for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) or cell[:1].isspace() else cell
