"""What a results folder remembers of each image, in a hidden subfolder. The manual has the format.

Summaries are made from these records, and never from files that a user may have saved anew.
"""

import contextlib
import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

from napari_ddm.io.editions import Edition, digest_of, edition_of_file
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.writers.small_files import writing

RECORDS = ".napari-ddm"
THUMBNAILS = "thumbnails.png"
VERSION = 1
_DESCRIPTION = "record.json"
# The names of a plate's fields in OME-Zarr, and in Micro-Manager.
_WELL = re.compile(r"([A-Z]{1,2})/(\d+)(?:/(\w+))?|([A-Z]{1,2})(\d+)-Site_(\d+)")


class Published(NamedTuple):
    """One file of an image's result, as it was written."""

    key: str  # a digest of the pixels, settings and further files that it was made from
    edition: Edition

    def is_intact(self, location: Location) -> bool:
        """Whether the file at a location still has these contents."""
        is_there = location.exists()
        return is_there and edition_of_file(location, self.edition).digest == self.edition.digest


@dataclass(frozen=True)
class Origin:
    """Where an image of a recipe's run comes from."""

    file: str  # as it is shown
    series: str  # empty if the file has only one, and is no plate
    source: str  # the file's full path

    @property
    def title(self) -> str:
        return f"{self.file} · {self.series}" if self.series else self.file

    @property
    def well(self) -> dict[str, str]:
        """The "well" and "field" that the series's name tells; empty if it is not from a plate."""
        if not (found := _WELL.fullmatch(self.series)):
            return {}
        row, column, field = found.groups()[:3] if found[1] else found.groups()[3:]
        return {"well": row + column, "field": field or ""}


@dataclass(frozen=True)
class Record:
    """The record of one image's result. Its tables and thumbnails are stored with it."""

    name: str  # of its first output, from the results folder on
    origin: Origin
    recipe: str  # a digest of the recipe, which the images of one run share
    pixels: Edition  # of the input
    outputs: dict[str, Published]  # by their names
    links: list[dict[str, Any]]  # each step's entry in the notes, with its warnings
    warnings: list[str]
    objects: list[int | None]  # counted by each segmentation
    notes: dict[str, Any]  # the version of the software, and the input's metadata
    why_dropped: str = ""  # from the summaries: its input was renamed, or is gone

    def is_intact(self, folder: Location, output: str) -> bool:
        """Whether one of the outputs lies in a results folder as it was written."""
        return self.outputs[output].is_intact((folder / self.name).with_name(output))


def table_name(nth: int) -> str:
    """The name under which a record keeps the table of a segmentation, numbered from 0."""
    return f"table-{nth}.csv"


@dataclass(frozen=True)
class Records:
    """The records of a results folder: a ZIP file for each image, which is replaced at once."""

    results: Location

    @property
    def folder(self) -> Location:
        return self.results / RECORDS

    def read(self, name: str) -> Record | None:
        """The record of a result; None if it has none, or a damaged one."""
        return _read(self._path(name))

    def __iter__(self) -> Iterator[Record]:
        if isinstance(self.folder, Url):
            names = [key for key, _, _ in self.folder.store().listing()]
        else:
            names = [path.name for path in self.folder.glob("*.zip")]
        paths = (self.folder / name for name in names if name.endswith(".zip"))
        return filter(None, map(_read, paths))

    def write(self, record: Record, attached: Mapping[str, Path | bytes]) -> None:
        with writing(self._path(record.name)) as file, zipfile.ZipFile(file, "w") as archive:
            description = json.dumps({"version": VERSION, **asdict(record)})
            for name, content in {_DESCRIPTION: description.encode(), **attached}.items():
                if isinstance(content, Path):
                    archive.write(content, name, zipfile.ZIP_DEFLATED, 1)
                else:
                    archive.writestr(name, content, zipfile.ZIP_DEFLATED, 1)

    def amend(self, record: Record) -> None:
        """Write a record anew, with the tables and thumbnails that it has."""
        with _archive(self._path(record.name)) as archive:
            names = (name for name in archive.namelist() if name != _DESCRIPTION)
            attached = {name: archive.read(name) for name in names}
        self.write(record, attached)

    def remove(self, name: str) -> None:
        self._path(name).unlink()

    @contextlib.contextmanager
    def attached(self, name: str, member: str) -> Iterator[IO[bytes]]:
        """Open a table or the thumbnails of a record."""
        with _archive(self._path(name)) as archive, archive.open(member) as file:
            yield file

    def _path(self, name: str) -> Location:
        return self.folder / f"{id_of(name)}.zip"


def id_of(name: str) -> str:
    """The short name of a result's own files among the records."""
    return digest_of(name.encode("utf-8", "surrogateescape"))[:16]


def check_version(described: dict[str, Any], path: Location) -> None:
    if described["version"] > VERSION:
        raise ValueError(
            f"{str(path.parent.parent)!r} holds results of a later version of napari-ddm. Update, "
            "or choose another folder."
        )


def _archive(path: Location) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(path.read_bytes()) if isinstance(path, Url) else path)


def _read(path: Location) -> Record | None:
    if not path.exists():
        return None
    try:
        with _archive(path) as archive:
            found = json.loads(archive.read(_DESCRIPTION))
    except (zipfile.BadZipFile, zlib.error, KeyError):
        return None
    check_version(found, path)
    del found["version"]
    outputs = {name: Published(k, Edition(*e)) for name, (k, e) in found["outputs"].items()}
    parts = {"origin": Origin(**found["origin"]), "pixels": Edition(*found["pixels"])}
    return Record(**found | parts | {"outputs": outputs})
