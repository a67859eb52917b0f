"""What a CZI's directory of blocks tells: which planes it has, and whether they are alike."""

import math
import struct
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray, MappedFile
from napari_ddm.io.arrays.views import RawPlanes
from napari_ddm.io.readers.formats import HOW_TO_CONVERT

_SEGMENT_BYTES, _LEAST_HEADER_BYTES = 32, 256
_HEADER_BYTES, _BYTES_FOR_AN_AXIS = 48, 20


@dataclass(frozen=True, eq=False)
class CziPlanes(RawPlanes):
    """Uncompressed grey planes of one block each. openreadout would search all blocks for each."""

    def _first_pixel(self, file: MappedFile, offset: int) -> int:
        plane_bytes = math.prod(self.shape[self.outer :]) * self.dtype.itemsize
        name, text_bytes, size, axes = struct.unpack_from("<16s16xi4xq28xi", file.bytes, offset)
        if not name.startswith(b"ZISRAWSUBBLOCK") or size < plane_bytes:
            raise OSError("a block is not as the file's directory describes it")
        header = max(_HEADER_BYTES + _BYTES_FOR_AN_AXIS * axes, _LEAST_HEADER_BYTES)
        return int(offset + _SEGMENT_BYTES + header + text_bytes)


class CziBlocks:
    """The blocks of pixels at full resolution in each image of a CZI, from its list of entries."""

    def __init__(self, entries: list[Any], images: list[Any]) -> None:
        # A block names the first image of its scene, which may have one for each view or phase.
        scenes = {
            e["image"]: e["details"].get("scene_index") for e in entries if e["kind"] == "image"
        }
        views = {each["index"]: each.get("extra", {}).get("dimension_index", {}) for each in images}
        numbers = {(scenes.get(n), *view.values()): n for n, view in views.items()}
        self._of_image: dict[int | None, list[Any]] = {}
        self._starts: dict[object, list[int]] = {}  # of each scene, along T, C and Z
        for entry in entries:
            if entry["kind"] == "subblock" and entry["details"].get("scale", 1) == 1:
                first = entry.get("image")
                key = scenes.get(first), *_place(entry, views.get(first, ()))
                self._of_image.setdefault(numbers.get(key), []).append(entry)
                place = _place(entry)
                start = self._starts.setdefault(first, list(place))
                start[:] = map(min, start, place)

    def check_one_type(self, image: int) -> None:
        """Refuse an image whose planes differ in their type of pixel."""
        types = sorted({each["name"].split()[0] for each in self._of_image.get(image, ())})
        if len(types) > 1:
            raise ValueError(
                f"its planes have different types of pixel ({' and '.join(types)}), which "
                f"openreadout cannot read as one image. {HOW_TO_CONVERT}"
            )

    def planes(self, image: int, lengths: tuple[int, ...]) -> tuple[NDArray[np.bool_], list[str]]:
        """A mask of the planes that an image has along T, C and Z, and any warning on them."""
        areas = Counter[tuple[int, ...]]()
        for block in (blocks := self._of_image.get(image, [])):
            spans = block["details"]["dims"]
            areas[_place(block)] += spans["X"]["size"] * spans["Y"]["size"]
        present = np.full(lengths, not blocks or len(areas) == math.prod(lengths))
        if not present.any():
            present[self._indices(blocks, lengths)] = True
        largest = max(areas.values(), default=0)
        if not (partial := sum(area < largest for area in areas.values())):
            return present, []
        warning = f"has {partial} plane(s) that cover less than the others. The rest reads as 0"
        return present, [warning]

    def fastest(self, image: int, decoded: FileArray) -> FileArray:
        """An image's finest level, mapped into memory if it can be, and else as `decoded`."""
        blocks, shape = self._of_image.get(image, []), decoded.shape
        kinds = {_layout(block["details"]) for block in blocks}
        if len(kinds) != 1 or kinds.pop()[:4] != ("uncompressed", 0, *shape[3:]):
            return decoded
        places = np.full((*shape[:3], 2), -1, np.int64)
        places[self._indices(blocks, shape[:3])] = [(0, block["offset"]) for block in blocks]
        if len(shape) > 5 or (places[..., 0] == 0).sum() < len(blocks):  # colours, or repeats
            return decoded
        path = decoded.path
        return CziPlanes(path, shape, decoded.dtype, (1,) * len(shape), 3, (path,), places)

    def _indices(self, blocks: list[Any], lengths: tuple[int, ...]) -> tuple[Any, ...]:
        """The indices of an image's blocks along T, C and Z."""
        places = np.array(list(map(_place, blocks)))
        # Channels keep their numbers if the first ones are absent.
        starts = np.multiply(self._starts[blocks[0]["image"]], [1, 0, 1])
        return tuple((places - np.maximum(starts, places.max(0) + 1 - lengths)).T)


def _layout(details: Any) -> tuple[Any, ...]:
    """A block's compression, the number of its file, its height and width, and its corner."""
    y, x = details["dims"]["Y"], details["dims"]["X"]
    stored = details["compression"], details["file_part"], y["stored"], x["stored"]
    return *stored, y["start"], x["start"]


def _place(block: Any, letters: Iterable[str] = "TCZ") -> tuple[int, ...]:
    spans = block["details"]["dims"]
    return tuple(spans[letter]["start"] if letter in spans else 0 for letter in letters)
