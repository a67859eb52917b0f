"""What other runs have left in a results folder, and which of it the summaries still count."""

from collections.abc import Sequence
from pathlib import Path

from napari_ddm.io.remote.addresses import located
from napari_ddm.workflows.chain import is_short
from napari_ddm.workflows.records import Origin, Record, Records
from napari_ddm.workflows.rows import FileRow

_OUT_OF_DATE = "Its earlier result, {!r}, is out of date, and in no summary."


def is_gone(origin: Origin) -> bool:
    """Whether an input's file is no longer where it was."""
    return isinstance(source := located(origin.source), Path) and not source.exists()


def earlier_rows(
    records: Records, recipe: str, rows: Sequence[FileRow], *, overwrite: bool
) -> list[FileRow]:
    """A row for each result in the folder that is none of this run's `rows`.

    Those that still hold are "earlier". With `overwrite`, the records of the others are deleted.
    """
    finished = {row.record for row in rows}
    sources = {row.origin.source for row in rows}
    current = {(row.origin.source, row.pixels) for row in rows}
    counted = {(row.origin.source, row.pixels) for row in rows if row.record}
    titles = {row.pixels: row.title for row in rows if row.record}

    def why_not_counted(record: Record) -> str:
        image, is_same_recipe = (
            (record.origin.source, record.pixels.digest),
            record.recipe == recipe,
        )
        if image[0] in sources and image not in current:
            return _OUT_OF_DATE.format(record.name)
        if is_same_recipe and image[1] in titles and (image in counted or is_gone(record.origin)):
            return f"Its earlier result, {record.name!r}, is counted as {titles[image[1]]}."
        for name, published in record.outputs.items():
            is_image = not name.endswith((".csv", ".zip"))
            if is_image and not published.is_intact(record.location(records.results, name)):
                return (
                    f"Its earlier result, {name!r}, was changed or removed, and is in no summary."
                )
        if overwrite and is_gone(record.origin):
            return f"Its file is gone, so its result, {record.name!r}, is in no summary."
        return ""

    found = []
    for record in (each for each in records if each.name not in finished):
        row = FileRow(record.origin.title, record.origin, records.results / record.name)
        if why := why_not_counted(record):
            row.leave_out(why)
            locations = (record.location(records.results, name) for name in record.outputs)
            is_there = any(each.exists() for each in locations)
            if not is_there or (overwrite and record.origin.source not in sources):
                records.remove(record.name)
            if is_there:
                found.append(row)
            continue
        row.state, row.detail = "earlier", _why_earlier(record, recipe, sources)
        row.record, row.objects, row.warnings = record.name, record.objects, record.warnings
        row.is_short = is_short(record.links)
        found.append(row)
    return sorted(found, key=lambda row: (row.title, str(row.target)))


def _why_earlier(record: Record, recipe: str, sources: set[str]) -> str:
    if record.origin.source in sources:
        return f"{record.name!r} was made from it with other settings."
    where = "is gone" if is_gone(record.origin) else "is not among this run's inputs"
    settings = "" if record.recipe == recipe else ", and it was run with other settings"
    return f"Its file {where}{settings}."
