"""Publishing an OME-Zarr in S3, which cannot rename, so that it opens as the old or the new result.

Only the root's zarr.json says where the levels are, and writing one object is atomic. So a new
result is written beside an old one, under names of its own, and the root then switches to it.
"""

import contextlib
import json
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_ddm.io.remote import ZARR_FILES
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.remote.retries import RefusedError
from napari_ddm.io.writers.output import is_whole
from napari_ddm.io.writers.pyramid import UNFINISHED, Pyramid
from napari_ddm.io.writers.small_files import move

_ROOT = "zarr.json"


def begin_remote(pyramid: Pyramid, url: Url) -> Pyramid:
    """Mark a new address as unfinished, and return the pyramid with names that are free there."""
    pyramid.output.check_still_free()
    store = url.store(writable=True)
    is_used = any(key != _ROOT for key, _, _ in store.listing())
    if not url.is_zarr():
        _write_root(url, UNFINISHED)
    return replace(pyramid, suffix=f"-{secrets.token_hex(4)}") if is_used else pyramid


def publish_remote(
    pyramid: Pyramid,
    url: Url,
    notes: dict[str, Any],
    tables: Mapping[Path, Location],
    warn: Callable[[str], object],
) -> None:
    """Switch an address to its new levels. `tables` maps the drafts of tables to their places."""
    is_replacing = is_whole(url)
    for draft, place in tables.items():
        if place.exists() and place.read_bytes() != draft.read_bytes():
            if not pyramid.output.overwrite:
                raise ValueError(
                    f"{str(place)!r} exists already. Move it away, and repeat the run."
                )
            with contextlib.suppress(RefusedError):
                place.unlink()
    # A kill must leave no table beside other labels than its own.
    for draft, place in () if is_replacing else tables.items():
        move(draft, place)
    _write_root(url, pyramid.attributes(notes))
    for draft, place in tables.items() if is_replacing else ():
        move(draft, place)
    if pyramid.suffix:
        _take_usual_names(pyramid, url, notes, warn)


def _take_usual_names(
    pyramid: Pyramid, url: Url, notes: dict[str, Any], warn: Callable[[str], object]
) -> None:
    """Remove the old levels, and copy the new ones to 0, 1 and so on, as scripts expect."""
    store = url.store(writable=True)
    keys = [key for key, _, _ in store.listing() if key != _ROOT]
    new = [key for key in keys if key.partition("/")[0].endswith(pyramid.suffix)]
    try:
        # Descriptions go first and come last, so that no level opens with chunks missing.
        old = set(keys) - set(new)
        store.remove(*(key for key in old if key.endswith(ZARR_FILES)))
        store.remove(*(key for key in old if not key.endswith(ZARR_FILES)))
    except RefusedError:
        if ".zattrs" in keys:  # or a reader of zarr 2 would still find the old image
            store.write(".zattrs", b"{}")
        warn(
            f"There is no right to delete at {str(url)!r}, so what was there before still takes "
            "room. The address opens as the new result."
        )
        return
    for is_description in False, True:
        chosen = (key for key in new if key.endswith(_ROOT) == is_description)
        store.copy((key, key.replace(pyramid.suffix, "", 1)) for key in chosen)
    _write_root(url, replace(pyramid, suffix="").attributes(notes))
    store.remove(*sorted(new, key=lambda key: not key.endswith(_ROOT)))


def _write_root(url: Url, attributes: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (url / _ROOT).write_bytes(json.dumps(group).encode())
