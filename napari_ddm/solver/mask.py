"""A model's mask, lined up with the image."""

from dataclasses import dataclass

from napari_ddm.axis_names import CHANNELS
from napari_ddm.io.source import Source
from napari_ddm.models.base import Model
from napari_ddm.solver.axes import Axes


@dataclass(frozen=True)
class Mask:
    source: Source
    axes: list[int]  # the image's axes that the mask has

    @classmethod
    def of(cls, model: Model, axes: Axes) -> "Mask | None":
        if (given := getattr(model, "mask", None)) is None:
            return None
        source, every = Source(given, "mask"), list(range(len(axes.shape)))
        without_channels = [axis for axis in every if axes.names[axis] not in CHANNELS]
        choices = {
            tuple(axes.shape[axis] for axis in choice): choice
            for choice in (every, without_channels, axes.named_space, axes.space)
        }
        if source.shape not in choices:
            needed = " or ".join(map(str, choices))
            raise ValueError(f"mask has shape {source.shape}, but this image needs {needed}.")
        return cls(source, choices[source.shape])

    def index(self, in_image: tuple[int | slice, ...]) -> tuple[int | slice, ...]:
        return tuple(in_image[axis] for axis in self.axes)
