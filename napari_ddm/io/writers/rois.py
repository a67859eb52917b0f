"""Objects' outlines as a set of ROIs, which Fiji's ROI Manager opens."""

import os
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import SPACE
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.source import Source

if TYPE_CHECKING:
    from roifile import ImagejRoi

_WIDEST = 60_000  # pixels: ImageJ stores a ROI's box in 16 bits
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the commands of a shape's path


def write_rois(path: str | Path, labels: Any, axes: str, *, is_bottom_up: bool = False) -> None:
    """Write a ROI for each object in each plane, named by its label and tied to that plane.

    They lie as Fiji shows the image, which may be an xz scan, or have its bottom row first.
    """
    source, path = Source(labels, "labels"), Path(path)
    space = replace(Metadata.of(axes), is_bottom_up=is_bottom_up).picture_axes
    axes = axes.translate(str.maketrans(space, SPACE[-len(space) :]))
    if path.suffix.lower() != ".zip":
        raise ValueError(f"A set of ROIs must end in .zip, unlike {path.name!r}.")
    lengths = dict(zip(axes, source.shape, strict=True))
    others = [name for name, length in lengths.items() if name not in "YX" and length > 1]
    if not set("YX") <= set(axes) or not set(others) <= set("TCZ"):
        raise ValueError(f"Fiji's ROIs lie in planes of Y and X, along T, C and Z; not in {axes}.")
    if max(lengths["Y"], lengths["X"]) > _WIDEST:
        raise ValueError(f"Fiji's ROIs cannot lie beyond {_WIDEST:,} pixels. Save the labels.")
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with zipfile.ZipFile(draft, "w") as archive:
            for place in np.ndindex(*(lengths[name] for name in others)):
                at = dict(zip(others, place, strict=True))
                plane = source.read(tuple(slice(None) if k in "YX" else at.get(k, 0) for k in axes))
                plane = plane.T if axes.index("X") < axes.index("Y") else plane
                for roi in _rois(plane[::-1] if is_bottom_up else plane, at):
                    # Without a date, the same labels give the same file.
                    entry = zipfile.ZipInfo(f"{roi.name}.roi")
                    archive.writestr(entry, roi.tobytes(), zipfile.ZIP_DEFLATED)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _rois(plane: NDArray[Any], place: dict[str, int]) -> Iterator["ImagejRoi"]:
    from roifile import ROI_TYPE, ImagejRoi
    from scipy import ndimage
    from skimage import measure, segmentation

    numbers, _, labels = segmentation.relabel_sequential(plane.astype(np.int64))
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        (top, bottom), (left, right) = ((each.start, each.stop) for each in box)
        # ImageJ puts a pixel's centre at ½, and fills the pixels whose centres are inside.
        contours = measure.find_contours(np.pad(numbers[box] == number, 1), 0.5)
        paths = [each[:-1, ::-1] + (left - 0.5, top - 0.5) for each in contours]
        if len(paths) == 1:
            roi = ImagejRoi.frompoints(paths[0].astype(np.float32))
            roi.roitype = ROI_TYPE.POLYGON
        else:  # it has holes, or several parts
            roi = ImagejRoi(roitype=ROI_TYPE.RECT, top=top, left=left, bottom=bottom, right=right)
            roi.multi_coordinates = np.concatenate([*map(_commands, paths)], dtype=np.float32)
            roi.shape_roi_size = len(roi.multi_coordinates)
        planes = (f"{name.lower()}{at + 1}" for name, at in place.items())
        roi.name = "-".join([str(labels[number]), *planes])
        roi.c_position, roi.z_position, roi.t_position = (place.get(k, -1) + 1 for k in "CZT")
        yield roi


def _commands(points: NDArray[Any]) -> NDArray[Any]:
    """A closed path through points, as ImageJ stores it."""
    return np.append(np.column_stack([[_MOVE, *[_LINE] * (len(points) - 1)], points]), _CLOSE)
