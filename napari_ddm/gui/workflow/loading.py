"""From a recipe to the open image: its steps' channels and files, and its corrections."""

from dataclasses import replace
from typing import Any

from napari.layers import Image, Labels

from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.controls.image_choice import ImageControls
from napari_ddm.gui.layer_files import stated
from napari_ddm.gui.layers import correct_axes, guess_axes
from napari_ddm.gui.reader import read
from napari_ddm.gui.sources import Sources, channels_of
from napari_ddm.io.opened import OpenedImage
from napari_ddm.workflows.recipe import Recipe, corrected
from napari_ddm.workflows.selection import channel_number
from napari_ddm.workflows.step import Step

_FOR_ANY_LAYER = "name", "multiscale", "scale", "translate", "units", "axis_labels", "metadata"
FOR_FOLDERS = "projection", "scale", "rois"  # a step's settings that have no control


def chosen_layers(step: Step, layers: tuple[Image, ...]) -> tuple[Image, ...]:
    """The channel layers that a step names, or all of them."""
    values = step.values
    if not (names := [values["channel"]] if "channel" in values else values.get("channels", ())):
        return layers
    image = _opened(layers)
    if len(image.channels) != len(layers):
        raise ValueError("To choose a channel, split the layer into its channels first.")
    numbers = [channel_number(image, name) for name in names]
    if numbers != sorted(numbers):
        raise ValueError("The recipe changes the channels' order, which the viewer cannot.")
    return tuple(layers[number] for number in numbers)


def open_files(step: Step, form: Form, viewer: Any) -> None:
    """Open a step's mask or PSF file as a hidden layer, and choose that in its form."""
    for name, path in step.files.items():
        choice = form.fields.psf.layer if name == "psf" and form.fields.psf else form.fields.mask
        if name == "beads" or choice is None:
            continue
        (data, settings, _), *others = read(path)
        if others:
            raise ValueError(f"Its {name} file has several channels or images.")
        own = {key: value for key, value in settings.items() if key in _FOR_ANY_LAYER}
        layer = (Image if name == "psf" else Labels)(data, visible=False, **own)
        selected, follower = list(viewer.layers.selection), form.image.follower
        was_paused, follower.is_paused = follower.is_paused, True
        viewer.add_layer(layer)
        viewer.layers.selection, follower.is_paused = selected, was_paused
        choice.choose(layer)


def apply_corrections(recipe: Recipe, controls: ImageControls, viewer: Any) -> tuple[str, ...]:
    """Give the chosen image a recipe's axes, voxel size and level, and return what was done."""
    layer, said = controls.layer.layer, list[str]()
    layers = channels_of(layer, viewer.layers) or (layer,)
    image = _opened(layers)
    if not ((known := stated(layer)) and known.axes):
        image = replace(image, _guess="has no stated axes")
    axes = recipe.axes
    if axes and layers[1:] and "C" in axes:  # the layers have their channels first
        moved = {
            k: v and "C" + v.replace("C", "")
            for k in ("axes", "wrong_axes")
            if (v := getattr(recipe, k))
        }
        recipe = replace(recipe, **moved)
    own = corrected(image, replace(recipe, level=None))
    if own.axes and own.axes != image.axes:
        for each in layers:
            correct_axes(each, own.axes[len(layers) > 1 :])
        controls.axes.forget()
        said.append(f"The recipe has set the axes to {axes}.")
    controls.show_layer()
    if own.spacing and own.spacing != image.spacing:
        controls.voxel.write(own.spacing)
        controls.apply_voxel()
        said.append("The recipe has set the voxel size.")
    if recipe.level:
        if recipe.level not in controls.level.choices:
            raise ValueError(f"The recipe is for level {recipe.level}, which the image lacks.")
        controls.level.value = recipe.level
    return (*said, *(f"The image {each}." for each in own._warnings))


def _opened(layers: tuple[Image, ...]) -> OpenedImage:
    sources = Sources(layers[0], layers if layers[1:] else ())
    return sources.opened("C" * bool(layers[1:]) + guess_axes(layers[0]))
