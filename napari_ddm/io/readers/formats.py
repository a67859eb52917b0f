"""Telling formats apart. First bytes decide, for endings are often wrong."""

import importlib
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from napari_ddm.io.opened import Series
from napari_ddm.io.remote import ZARR_FILES, StoreError
from napari_ddm.io.zipped import Zipped


class Format(NamedTuple):
    """A kind of file, and the function in this folder that lists its series."""

    name: str
    reader: str
    endings: str  # without their dots
    signature: bytes | None = None  # a pattern for the first bytes; without one the ending decides
    library: str | None = None  # one that only the extra "formats" installs


TIFF = Format(
    "TIFF",
    "tiff:read_tiff",
    "tif tiff btf tf2 tf8 lsm stk svs ndpi qptiff scn bif",
    rb"II[*+]\0|MM\0[*+]",
)
_COMPANION = Format("OME-XML", "tiff:read_companion", "companion.ome")
_NDTIFF = Format("NDTiff", "micromanager:read_ndtiff", "index")
_ZARR = Format("zarr", "ome_zarr:read_zarr", "zarr")
ZIPPED_ZARR = Format("zipped zarr", "ome_zarr:read_zipped", "zarr.zip ozx")
PLAIN = (
    Format(".npy", "plain:read_npy", "npy", rb"\x93NUMPY"),
    Format("PNG or JPEG", "plain:read_picture", "png jpg jpeg", rb"\x89PNG|\xff\xd8\xff"),
)
FORMATS = (
    TIFF,
    *PLAIN,
    Format("ND2", "nikon:read_nd2", "nd2", rb"\xda\xce\xbe\x0a", "nd2"),
    Format("ND2", "nikon:read_nd2", "nd2", None, "nd2"),  # old ones begin as JPEG 2000 does
    Format("CZI", "zeiss_olympus:read_czi", "czi", rb"ZISRAWFILE", "openreadout"),
    Format("LIF", "leica:read_lif", "lif", rb"\x70\0\0\0.{4}\x2a"),
    Format("OIB", "zeiss_olympus:read_fluoview", "oib oif", None, "openreadout"),
    Format("Imaris", "imaris:read_imaris", "ims", None, "h5py"),
    Format("DV", "mrc_family:read_dv", "dv r3d", rb".{96}(\xa0\xc0|\xc0\xa0)"),
    Format("MRC", "mrc_family:read_mrc", "mrc mrcs map rec st ali", rb".{208}MAP[ \0]"),
    Format("MRC", "mrc_family:read_mrc", "mrc mrcs rec"),  # old ones have no stamp
    _COMPANION,
    _NDTIFF,
    _ZARR,
    ZIPPED_ZARR,
)
ENDINGS = tuple(dict.fromkeys(f".{word}" for each in FORMATS for word in each.endings.split()))
PICTURE_ENDINGS = ".png", ".jpg", ".jpeg"

HOW_TO_CONVERT = (
    "To convert it, open it in Fiji and use Plugins > Bio-Formats > Exporter for an .ome.tif, or "
    "run bioformats2raw"
)

_ENDING = re.compile(rf"(\.ome)?({'|'.join(map(re.escape, ENDINGS))})$", re.IGNORECASE)


def without_ending(name: str) -> str:
    return _ENDING.sub("", name) or name


def format_of(path: Path) -> Format | None:
    """The format of a file or folder; None if it is unknown, or the folder is an ordinary one."""
    if path.is_dir():
        if any((path / name).exists() for name in ZARR_FILES):
            return _ZARR
        return _NDTIFF if ndtiff_index(path) else None
    if Zipped.at(path):
        return ZIPPED_ZARR
    if path.exists() and not path.is_file():
        raise ValueError("it is no regular file")
    with path.open("rb") as file:
        if not (start := file.read(256)):
            raise ValueError("it is empty")
    name = path.name.lower()
    signed = [f for f in FORMATS if f.signature and re.match(f.signature, start, re.DOTALL)]
    named = [f for f in FORMATS if name.endswith(tuple(f".{w}" for w in f.endings.split()))]
    unsigned = [f for f in named if not f.signature and f is not _ZARR]
    return next(iter(signed + unsigned), None)


def ndtiff_index(folder: Path) -> Path | None:
    places = folder / "NDTiff.index", folder / "Full resolution/NDTiff.index"
    return next(filter(Path.is_file, places), None)


def read(path: Path, kind: Format | None, **options: bool) -> list[Series]:
    if kind is None:
        return _read_unknown(path)
    module, function = kind.reader.split(":")
    try:
        reader = getattr(importlib.import_module(f"napari_ddm.io.readers.{module}"), function)
    except ModuleNotFoundError as error:
        if error.name != kind.library:
            raise
        raise ValueError(
            f"{kind.name} needs the package {kind.library}, which the extra napari-ddm[formats] "
            f"installs; or run: pip install {kind.library}"
        ) from None
    found: list[Series] = reader(path, **options)
    return found


def _read_unknown(path: Path) -> list[Series]:
    """Read a file that is in none of our formats by bioio, or refuse it with a way forward."""
    refusal = "it is not TIFF, zarr, ND2, CZI, LIF, OIB, DV, MRC, Imaris, NDTiff, .npy, PNG or JPEG"
    if path.name.lower().endswith(ENDINGS):
        raise ValueError(f"{refusal}, whatever its ending says. {HOW_TO_CONVERT}")
    if importlib.util.find_spec("bioio"):
        plugins = importlib.import_module("napari_ddm.io.readers.bioio_plugins")
        if found := plugins.read_by_bioio(path):
            return list(found)
    raise ValueError(
        f"{refusal}. {HOW_TO_CONVERT}. Or install bioio and a plugin that reads it, such as "
        "bioio-bioformats"
    )


def check_version(kind: str, found: object, newest: str) -> None:
    """Refuse a version of a format that is later than the `newest`, in the digits that this has."""
    stated, known = (list(map(int, re.findall(r"\d+", str(each)))) for each in (found, newest))
    if stated[: len(known)] > known:
        raise ValueError(
            f"it has version {found} of {kind}, and the newest that napari-ddm reads is {newest}. "
            "Update napari-ddm, or save it in an earlier version"
        )


def cause_of(error: Exception) -> str:
    """Say why a file won't open. A plain ValueError is a reader's refusal; others mean damage."""
    if said := getattr(error, "strerror", None):
        return str(said)
    cause = str(error).rstrip(".")
    if type(error) in (ValueError, StoreError):
        return cause
    if isinstance(error, NotImplementedError):
        return f"it has a feature that its reader lacks ({cause}). {HOW_TO_CONVERT}"
    return f"it is truncated or damaged ({cause or type(error).__name__})"
