"""The tables of a results folder: a row for each file and series, and a row for each object."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from napari_ddm.io.writers.table import as_text
from napari_ddm.workflows.methods_text import automatic_values, value_text
from napari_ddm.workflows.records import Records, table_name
from napari_ddm.workflows.rows import FileRow

_OUTCOMES = "done", "skipped", "fell short", "failed", "left out", "earlier run"


def outcome_of(row: FileRow) -> str:
    """A row's outcome in a word or two, as the summary and the viewer give it."""
    if row.state == "earlier":
        return "earlier run"
    return "fell short" if row.is_short else row.state


def tally(rows: Sequence[FileRow]) -> str:
    """How many rows have each outcome, as in "18 done, 1 failed, 2 left out"."""
    counts = Counter(map(outcome_of, rows))
    return ", ".join(f"{counts[each]} {each}" for each in _OUTCOMES if counts[each]) + "."


def reason_of(row: FileRow) -> str:
    """Why a row has its outcome; empty if it was simply done."""
    words = {"done": "", "skipped": "It was finished before."}.get(row.state, row.detail)
    short = "A step reached its limit, or stalled, before its tolerance." if row.is_short else ""
    return f"{words} {short}".strip()


def write_summary(file: IO[bytes], rows: Sequence[FileRow], records: Records) -> None:
    """Write the table that accounts for every input."""
    names = ["file", "series", *["well", "field"] * any(row.origin.well for row in rows)]
    counts = max((len(row.objects) for row in rows if set(row.objects) - {None}), default=0)
    counted = ["objects", *(f"objects_{nth + 1}" for nth in range(1, counts))][:counts]
    names += ["outcome", "reason", *counted, "warnings", "result"]

    def lines() -> Iterator[dict[str, Any]]:
        for row in rows:
            texts = {"file": row.origin.file, "series": row.origin.series, **row.origin.well}
            texts |= {"outcome": outcome_of(row), "reason": reason_of(row), "result": row.record}
            texts["warnings"] = " ".join(" ".join(row.warnings).splitlines())
            cells: dict[str, Any] = {name: as_text(text) for name, text in texts.items()}
            if record := row.record and records.read(row.record):
                cells |= automatic_cells(record.links)
            yield cells | dict(zip(counted, row.objects, strict=False))

    _write(file, dict.fromkeys([*names, *(name for line in lines() for name in line)]), lines())


def automatic_cells(links: Sequence[dict[str, Any]]) -> dict[str, str]:
    """The values that were chosen for an image, in columns such as "step2_weight"."""
    held = next((link["held_from"] for link in links if "held_from" in link), None)
    cells = {
        f"step{number}_{name}": value_text(value, digits=6, separator="; ")
        for number, link in enumerate(links, 1)
        for name, value in automatic_values(link, given_too=bool(held)).items()
    }
    for number, link in enumerate(links, 1):
        for name in dict.fromkeys(name for fit in link.get("fit", ()) for name in fit):
            fitted = [value_text(fit.get(name, ""), digits=6) for fit in link["fit"]]
            cells[f"step{number}_fitted_{name}"] = "; ".join(fitted)
        if "scale" in link:
            cells[f"step{number}_scale"] = f"{link['scale']:g}"
    return cells | ({"values_held_from": as_text(held)} if held else {})


def write_objects(file: IO[bytes], rows: Sequence[FileRow], records: Records, nth: int) -> None:
    """Write the tables of one segmentation as one, each row led by its file and any well."""
    names = dict.fromkeys(["file", *["well", "field"] * any(row.origin.well for row in rows)])

    def tables() -> Iterator[tuple[FileRow, "csv.DictReader[str]"]]:
        for row in rows:
            with records.attached(row.record, table_name(nth)) as table:
                yield row, csv.DictReader(io.TextIOWrapper(table, "utf-8-sig", newline=""))

    for _, table in tables():
        names |= dict.fromkeys(table.fieldnames or ())
    leads = (({"file": as_text(row.title), **row.origin.well}, own) for row, own in tables())
    _write(file, names, (lead | line for lead, table in leads for line in table))


def _write(file: IO[bytes], names: Iterable[str], lines: Iterable[dict[str, Any]]) -> None:
    """Write CSV with the byte order mark that tells Excel it is UTF-8. Missing cells stay empty."""
    text = io.TextIOWrapper(file, "utf-8-sig", "replace", newline="")
    writer = csv.DictWriter(text, list(names))
    writer.writeheader()
    writer.writerows(lines)
    text.detach()
