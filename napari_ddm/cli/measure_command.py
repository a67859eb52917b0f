"""The command `napari-ddm measure`: a table for any labels."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli.flags import placement_of
from napari_ddm.io.editions import ChangeWatch
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location, located
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import overlap
from napari_ddm.io.writers.rois import write_rois
from napari_ddm.io.writers.small_files import move
from napari_ddm.io.writers.table import write_table
from napari_ddm.objects.channels import aligned, leading_axes
from napari_ddm.workflows.report import DONE, Console


def measure(flags: argparse.Namespace, console: Console) -> int:
    """Measure a file of labels, and write its table, its parents' table and its ROIs."""
    monitor = RunMonitor()
    labels = _open_series(flags.labels, flags.series, monitor)
    within = _open_series(flags.within, flags.series, monitor) if flags.within else None
    image = _open_series(flags.image, flags.series, monitor) if flags.image else None
    read = [path for each in (labels, image, within) if each for path in Source(each).paths()]
    watch, outputs = ChangeWatch(read), _outputs(flags, read)
    options: dict[str, Any] = {"axes": flags.axes, "spacing": flags.spacing, "monitor": monitor}
    options |= {"background": flags.background, **placement_of(flags)._asdict()}
    tables = {"table": measurement_table(labels, image, ring=flags.ring, within=within, **options)}
    if within:
        children = {without_ending(located(flags.labels).name): labels}
        tables["parents"] = measurement_table(within, image, children=children, **options)
    for message in monitor.messages:
        console.report(message)
    with tempfile.TemporaryDirectory() as folder:
        drafts = {kind: Path(folder, path.name) for kind, path in outputs.items()}
        for kind, table in tables.items():
            write_table(drafts[kind], table)
        if flags.rois:
            leading = leading_axes(Source(labels), Source(image) if image else None, flags.axes)
            axes = aligned(Source(labels), "labels", leading).names
            is_bottom_up = (image or labels)._metadata.is_bottom_up
            write_rois(drafts["rois"], labels, axes, is_bottom_up=is_bottom_up)
        watch.check()
        for kind, path in outputs.items():
            move(drafts[kind], path)
            count = len(tables.get(kind, tables["table"])["label"])
            console.write(f"{path}: {count} objects")
    return DONE


def _open_series(path: str, series: str | None, monitor: RunMonitor) -> OpenedImage:
    """Open a file's only image, or else the chosen one."""
    if not (file := ImageFile(path)).names[1:]:
        image = file.open()
    elif series is None:
        raise ValueError(file.sentence(f"holds {len(file.names)} images. Choose one with --series"))
    else:
        image = file.open(int(series) if series.isdecimal() else series)
    for warning in image._warnings:
        monitor.warn(file.sentence(warning))
    return image


def _outputs(flags: argparse.Namespace, read: list[Any]) -> dict[str, Location]:
    """Where the "table", and any "parents" and "rois", go. None may replace a file unasked."""
    labels = located(flags.labels)
    usual = labels.with_name(f"{without_ending(labels.name)}-measured.csv")
    if (table := located(flags.out) if flags.out else usual).suffix.lower() != ".csv":
        raise ValueError(f"--out must end in .csv, unlike {table.name!r}.")
    outputs, stem = {"table": table}, table.name[: -len(".csv")]
    if flags.within:
        outputs["parents"] = table.with_name(f"{stem}-parents.csv")
    if flags.rois:
        outputs["rois"] = table.with_name(f"{stem}-rois.zip")
    for path in outputs.values():
        if any(overlap(path, each) for each in read):
            raise ValueError(f"{str(path)!r} would write over an input. Choose another --out.")
        if path.exists() and not flags.overwrite:
            raise ValueError(f"{str(path)!r} exists already. Choose another --out, or --overwrite.")
    return outputs
