"""Files on other computers: addresses on the web and in S3, and folders that workers share."""

from typing import Any

REMOTE_MODULES = "zarr", "botocore", "urllib3"
ZARR_FILES = ("zarr.json", ".zattrs", ".zarray", ".zgroup")
OWN_PREFIX = ".ddm-"  # of the objects in S3 that are no part of a result


class StoreError(OSError):
    """The error for a failed or refused server request, less its text, which may hold secrets."""


def is_unfinished(attributes: dict[str, Any]) -> bool:
    """Whether these are the attributes of a zarr group that is still being written."""
    notes = attributes.get("napari_ddm")
    return isinstance(notes, dict) and notes.get("finished") is False and "ome" not in attributes
