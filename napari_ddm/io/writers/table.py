"""A table of objects, as CSV."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.remote.addresses import Location

_ROWS_AT_ONCE = 2**16


def write_table(path: Path, table: Mapping[str, NDArray[Any]]) -> None:
    """Write a table as CSV, with a byte order mark that tells Excel that it is UTF-8."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        for start in range(0, len(table["label"]), _ROWS_AT_ONCE):
            columns = (np.asarray(each[start : start + _ROWS_AT_ONCE]) for each in table.values())
            writer.writerows(zip(*(each.tolist() for each in columns), strict=True))


def read_table(path: Location) -> dict[str, NDArray[Any]]:
    """Read a CSV table that `write_table` wrote."""
    names, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
    columns = dict(zip(names, np.reshape(np.array(rows, str), (-1, len(names))).T, strict=True))
    kinds = {"label": int, "frame": int, "channel": int, "unit": str}
    table = {k: v.astype(kinds.get(k, float)) for k, v in columns.items() if k != "touches_border"}
    return table | {"touches_border": columns["touches_border"] == "True"}


def as_text(cell: str) -> str:
    """Escape a cell with an apostrophe if a spreadsheet might take it for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) or cell[:1].isspace() else cell
