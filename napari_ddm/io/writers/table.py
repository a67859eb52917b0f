"""A table of objects, as CSV."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROWS_AT_ONCE = 2**16


def write_table(path: Path, table: Mapping[str, NDArray[Any]]) -> None:
    """The mark at its start tells Excel that it is UTF-8."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        for start in range(0, len(table["label"]), _ROWS_AT_ONCE):
            columns = (np.asarray(each[start : start + _ROWS_AT_ONCE]) for each in table.values())
            writer.writerows(zip(*(each.tolist() for each in columns), strict=True))
