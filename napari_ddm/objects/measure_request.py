"""The arguments of `measure`: checking them, and running the measurement on a backend."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.backends.base import SlotKey
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.checks import positive_integer, real_number, truth
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import row_order_warnings
from napari_ddm.io.source import Source
from napari_ddm.objects.channels import (
    Channel,
    aligned,
    channels_of_image,
    leading_axes,
    split_channels,
)
from napari_ddm.objects.measuring import Measurement
from napari_ddm.objects.table import Space, Table
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import along_space, bytes_in, choose_backend
from napari_ddm.solver.stores.storage import is_seen

_MOST_RING_PIXELS = 256
_MOST_PIXELS = 2**46  # beyond any disk


def make_measurement(
    labels: Any,
    image: Any,
    monitor: RunMonitor,
    *,
    axes: object = None,
    spacing: object = None,
    background: object = False,
    ring: object = None,
    within: Any = None,
    children: Mapping[str, Any] | None = None,
) -> Measurement:
    """Check the arguments of `measure`. `children` are labels to count in each object, by name."""
    numbered, measured = Source(labels, "labels"), None if image is None else Source(image)
    if np.prod(numbered.shape, dtype=float) > _MOST_PIXELS:
        raise ValueError(f"The labels' shape is {numbered.shape}, which no disk holds.")
    leading = leading_axes(numbered, measured, axes)
    files = [each.opened for each in (measured, numbered) if each and each.opened]
    if axes is None and files and (guess := files[0]._guess):
        monitor.warn(f"{files[0]._path.name!r} {guess}.")
    for companion in (numbered.opened, within if isinstance(within, OpenedImage) else None):
        for warning in row_order_warnings(measured.opened if measured else None, companion):
            monitor.warn(warning)
    space = Space.of(leading, _voxel_size(spacing, files, leading, monitor))

    def channels_of(array: Any, name: str) -> list[Channel]:
        source = Source(array, name)
        return split_channels(source, aligned(source, name, leading))

    own, channels = channels_of(labels, "labels"), []
    if measured:
        channels = channels_of_image(measured, aligned(measured, "image", leading))
    if truth("background", background) and not measured:
        raise ValueError("background needs an image to be measured in.")
    parents = [] if within is None else channels_of(within, "within")
    if len(parents) not in (0, 1, len(own)):
        raise ValueError(f"within has {len(parents)} channels of labels. Give the parents' alone.")
    counted = {}
    for name, array in (children or {}).items():
        for number, channel in enumerate(found := channels_of(array, name)):
            word = re.sub(r"\W+", "_", name).strip("_")
            counted[f"{word}_{number}" if found[1:] else word] = channel
    return Measurement(own, channels, space, bool(background), _ring(ring, space), parents, counted)


def run_measurement(
    measurement: Measurement,
    monitor: RunMonitor,
    backend: object = "threads",
    workers: object = None,
    memory: object = None,
) -> Table:
    """Measure on a backend's workers if they all see the arrays' files, and else on threads."""
    wanted = None if workers is None else positive_integer("workers", workers)
    budget = None if memory is None else bytes_in(memory)
    with contextlib.closing(choose_backend(backend)(monitor)) as pool:
        count = pool.connect(wanted)
        pool.place([SlotKey(number, ()) for number in range(count)])
        if backend == "threads" or all(is_seen(pool, each) for each in measurement.sources):
            return measurement.table(pool, pool.memory(budget) // count)
    monitor.report("The cluster does not see all the files, so this computer measures them.")
    return run_measurement(measurement, monitor, "threads", None, memory)


def _voxel_size(
    given: object, files: Sequence[Any], leading: Axes, monitor: RunMonitor
) -> list[float] | None:
    """The step along each spatial axis: as given, or else from the first file that states it."""
    if given is not None:
        steps = along_space("spacing", given, leading).values()
        return [real_number("spacing", step, positive=True) for step in steps]
    letters, stated = [name for name in leading.names if name in SPACE], []
    for file in files:
        metadata = file._metadata
        if file._shape == leading.shape:
            metadata = metadata.with_axes(leading.names)
        steps = metadata.usable_steps
        if all(own := [steps.get(letter) for letter in letters]):
            stated.append(own)
    if stated and not np.allclose(stated[0], stated[-1], 0.01, 0):
        monitor.warn(
            f"The labels state a voxel size of {stated[1]}, and the image {stated[0]}. The "
            "image's is used. "
            "Check that they belong together."
        )
    return stated[0] if stated else None


def _ring(given: object, space: Space) -> float | None:
    if given is None:
        return None
    width, pixel = real_number("ring", given, positive=True), min(space.steps)
    if not 0.999 <= width / pixel <= _MOST_RING_PIXELS:
        unit = f"µm, where a pixel is {pixel:g}" if space.unit == "µm" else "pixels"
        raise ValueError(
            f"ring is {width:g}, but must be from 1 to {_MOST_RING_PIXELS} pixels. It is in {unit}."
        )
    return max(width, pixel)
