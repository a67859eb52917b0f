"""What other runs have left in a results folder, and which of it the summaries still count."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from napari_ddm.io.editions import edition_of_pixels
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import located
from napari_ddm.io.source import Source
from napari_ddm.workflows.chain import is_short
from napari_ddm.workflows.records import Origin, Record, Records
from napari_ddm.workflows.rows import FileRow
from napari_ddm.workflows.selection import at_level


def is_gone(origin: Origin) -> bool:
    """Whether an input's file is no longer where it was."""
    return isinstance(source := located(origin.source), Path) and not source.exists()


def earlier_rows(
    records: Records,
    recipe: str,
    rows: Sequence[FileRow],
    check: Callable[[], None],
    *,
    overwrite: bool,
) -> list[FileRow]:
    """A row for each result in the folder that is none of this run's `rows`.

    Those that still hold are "earlier". With `overwrite`, one whose input is gone no longer does.
    """
    finished = {row.record for row in rows}
    sources = {row.origin.source for row in rows}
    current = {(row.origin.source, row.pixels) for row in rows}
    counted = {(row.origin.source, row.pixels) for row in rows if row.record}
    failed = {(row.origin.source, row.origin.series): row for row in rows if row.state == "failed"}
    titles = {row.pixels: row.title for row in rows if row.record}

    def why_not_counted(record: Record) -> str:
        """The reason, if there is one. Where a later run could not tell it, the record keeps it."""
        source, pixels = image = record.origin.source, record.pixels.digest
        if image not in current and (source in sources or _has_changed(record, check)):
            return f"Its earlier result, {record.name!r}, is out of date, and in no summary."
        if name := _altered_image(record, records):
            return f"Its earlier result, {name!r}, was changed or removed, and is in no summary."
        why, is_lost = record.why_dropped, is_gone(record.origin)
        if record.recipe == recipe and pixels in titles and (is_lost or image in counted):
            why = f"Its earlier result, {record.name!r}, is counted as {titles[pixels]}."
        elif overwrite and is_lost and not why:
            why = f"Its file is gone, so its result, {record.name!r}, is in no summary."
        if why != record.why_dropped:
            records.amend(replace(record, why_dropped=why))
        return why

    found = []
    for record in (each for each in records if each.name not in finished):
        row = FileRow(record.origin.title, record.origin, records.results / record.name)
        if not any(record.is_intact(records.results, name) for name in record.outputs):
            records.remove(record.name)  # nothing of it is left
            continue
        if why := why_not_counted(record):
            row.leave_out(why)
            source, series = record.origin.source, record.origin.series
            if own := failed.get((source, series)) or failed.get((source, "")):
                own.warnings.append(why)
                continue
        else:
            row.state, row.detail = "earlier", _why_earlier(record, recipe, sources)
            row.record, row.objects, row.warnings = record.name, record.objects, record.warnings
            row.is_short = is_short(record.links)
        found.append(row)
    return sorted(found, key=lambda row: (row.title, str(row.target)))


def _altered_image(record: Record, records: Records) -> str | None:
    """The name of an image or labels of a result that are no longer as they were written."""
    images = (name for name in record.outputs if not name.endswith((".csv", ".zip")))
    return next((name for name in images if not record.is_intact(records.results, name)), None)


def _has_changed(record: Record, check: Callable[[], None]) -> bool:
    """Whether a result's input has other pixels now. One that does not open may just be away."""
    with contextlib.suppress(ValueError, OSError):
        image = ImageFile(record.origin.source).open(record.origin.series or 0)
        level = max(link.get("level", 0) for link in record.links)
        pixels = edition_of_pixels(Source(at_level(image, level)), record.pixels, check)
        return pixels.digest != record.pixels.digest
    return False


def _why_earlier(record: Record, recipe: str, sources: set[str]) -> str:
    if record.origin.source in sources:
        return f"{record.name!r} was made from it with other settings."
    where = "is gone" if is_gone(record.origin) else "is not among this run's inputs"
    settings = "" if record.recipe == recipe else ", and it was run with other settings"
    return f"Its file {where}{settings}."
