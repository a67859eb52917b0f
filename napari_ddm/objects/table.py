"""The columns of a table of objects, from their sums."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.objects.channels import Channel
from napari_ddm.objects.sums import ObjectSums
from napari_ddm.solver.request.axes import Axes

Table: TypeAlias = dict[str, NDArray[Any]]

_CAMERA_TOPS = [2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)]
_LEAST_FILL = 0.35  # two discs fill less than that if they are 2.5 diameters apart


class Space(NamedTuple):
    """The two or three axes in which objects lie."""

    letters: str
    shape: tuple[int, ...]
    steps: tuple[float, ...]
    unit: str

    @classmethod
    def of(cls, axes: Axes, spacing: Sequence[float] | None) -> Self:
        along = dict(zip(axes.named_space, spacing or (), strict=False))
        letters = "".join(axes.names[axis] for axis in axes.space)
        steps = tuple(float(along.get(axis, 1)) for axis in axes.space)
        return cls(letters, axes.spatial_shape, steps, "µm" if spacing else "pixel")

    @property
    def size_name(self) -> str:
        return "area" if len(self.shape) == 2 else "volume"

    def diameters(self, pixels: NDArray[Any]) -> NDArray[np.float64]:
        """The diameters of discs or balls of so many pixels, or of discs through a thin stack."""
        sizes = pixels * math.prod(self.steps)
        if len(self.shape) == 2:
            return np.asarray(np.sqrt(4 / math.pi * sizes))
        depth = np.multiply(self.shape, self.steps).min()
        balls, discs = np.cbrt(6 / math.pi * sizes), np.sqrt(4 / math.pi * sizes / depth)
        return np.asarray(np.maximum(balls, discs))


def table_of(
    objects: ObjectSums, frame: int, channel: int, space: Space, channels: Sequence[Channel]
) -> Table:
    """The table of the objects of one frame and channel."""
    count, pixels = len(objects.labels), objects.pixels
    table: Table = {"label": objects.labels}
    table |= {"frame": np.full(count, frame), "channel": np.full(count, channel)}
    for letter, centres, step in zip(space.letters, objects.centres.T, space.steps, strict=True):
        table[f"centre_{letter.lower()}"] = centres * step
    table[space.size_name] = pixels * math.prod(space.steps)
    table["unit"] = np.full(count, space.unit)
    means = objects.totals / pixels[:, None]
    for n, each in enumerate(channels):
        table[f"mean_intensity{each.suffix}"] = means[:, n]
        table[f"total_intensity{each.suffix}"] = objects.totals[:, n]
    table["touches_border"] = objects.touches_border(space.shape)
    minor, *_, major = objects.axis_lengths(space.steps).T
    table |= {"major_axis": major, "minor_axis": minor}
    table["roundness"] = np.divide(minor, major, out=np.ones(count), where=major > 0)
    if len(space.shape) == 2:
        table["solidity"] = pixels / objects.convex_pixels()
    with np.errstate(invalid="ignore"):
        deviations = np.sqrt((objects.squares / pixels[:, None] - means**2).clip(0))
    for n, each in enumerate(channels):
        table[f"min_intensity{each.suffix}"] = objects.least[:, n]
        table[f"max_intensity{each.suffix}"] = objects.greatest[:, n]
        table[f"std_intensity{each.suffix}"] = deviations[:, n]
    return table


def joined(tables: Sequence[Table], channels: Sequence[Channel]) -> Table:
    """The frames' tables as one, with columns that say where each channel's values are from."""
    table = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    count = len(table["label"])
    return table | {f"source{each.suffix}": np.full(count, each.title) for each in channels}


def saturation_warnings(table: Table, channels: Sequence[Channel]) -> list[str]:
    """A warning for each channel in which objects reach the top of its type, or of a camera's."""
    warnings = []
    for each in (each for each in channels if each.source.dtype.kind in "iu"):
        peaks = table[f"max_intensity{each.suffix}"]
        count = np.count_nonzero(peaks == (top := peaks.max(initial=0)))
        if top == np.iinfo(each.source.dtype).max or (top in _CAMERA_TOPS and count > 1):
            warnings.append(
                f"{count} of {len(peaks)} objects have saturated pixels ({top:.0f}) in "
                f"{each.title!r}, so their intensities are too low. Leave them out, or record "
                "with less light."
            )
    return warnings


def scatter_warnings(objects: ObjectSums) -> list[str]:
    """A warning if labels fill so little of their ellipses that they must be in separate pieces."""
    ndim = objects.starts.shape[1]
    axes = np.hypot(objects.axis_lengths((1,) * ndim), 1)
    scattered = objects.labels[objects.pixels < _LEAST_FILL * math.pi / (2 * ndim) * axes.prod(1)]
    if not len(scattered):
        return []
    listed = ", ".join(map(str, scattered[:3])) + ("…" if len(scattered) > 3 else "")
    return [
        f"{len(scattered)} of {len(objects.labels)} labels are in separate pieces, or branched: "
        f"{listed}. Each label is measured as one object. "
        "If that is wrong, give the pieces labels of their own."
    ]
