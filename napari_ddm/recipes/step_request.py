"""The request for one file, from the command's flags or from a recipe's step in their form."""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np

from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.opening import open_auxiliary
from napari_ddm.io.remote import Location
from napari_ddm.io.source import Source
from napari_ddm.models.catalogue import MODELS
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.psf import stated_optics
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf, Notify, PsfGrid
from napari_ddm.psf.stated_optics import FLAGS, optics_used, overrides_from
from napari_ddm.recipes.recipe import changed
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.request.regions import cropped, problems_in, restricted
from napari_ddm.tiling.boxes import Box

# The flags that have a meaning with each kind of PSF.
_OPTICS = {"na", "emission", "medium", "sample", "depth"}
_DETAILS = {
    "widefield": _OPTICS,
    "confocal": _OPTICS | {"pinhole", "excitation"},
    "two-photon": _OPTICS | {"excitation"},
    "light-sheet": _OPTICS | {"sheet"},
    "gaussian": {"fwhm"},
}


def request_for(
    flags: argparse.Namespace,
    image: OpenedImage,
    target: Location,
    place: dict[str, Any],
    tell: Notify,
    warn: Notify = warnings.warn,
) -> Request:
    """`place` has the backend, workers and memory. `tell` is given the optics that are used."""
    kind, stored = MODELS[flags.name], getattr(flags, "dtype", None)
    axes = Axes.parse(flags.axes or image.axes, image._shape)
    region, metadata = _region(flags, axes), image._metadata.with_axes(axes.names)
    whole = dataclasses.replace(image, _metadata=metadata)
    if flags.in_pixels:
        image = dataclasses.replace(image, _metadata=Metadata.of(axes.names))
    fields = {
        each.name: vars(flags)[each.name] for each in kind._described_fields() if each.name in flags
    }
    for name in fields.keys() & kind._input_fields().values():
        fields[name] = open_auxiliary(fields[name]).data
    from_optics: list[Channel] = []
    if "psf" in fields:
        spacing = flags.spacing or image._metadata.with_axes(axes.names).spacing
        sketch = kind(**fields | {"psf": stand_in_psf()})
        grid = PsfGrid.of(axes.names, axes.shape, spacing, sketch)
        if _is_optical(flags):
            from_optics = _channels(flags, metadata, axes, region, grid, warn)
        fields["psf"] = stand_in_psf() if from_optics else _other_psf(flags, grid)
    model, metadata = restricted(kind(**fields), axes, region), metadata.part(region.slices)
    if from_optics:
        _tell_optics(from_optics, tell)
        found = stated_optics.made(from_optics, grid, warn)
        is_shared = len({each.optics for each in from_optics}) == 1
        model = model._replace(psf=found[0] if is_shared else found)
        metadata = stated_optics.recorded(
            metadata, [each.optics for each in from_optics], region.shape
        )
    request = make_request(
        cropped(image, region) if flags.region else image,
        model,
        **{name: vars(flags)[name] for name in ("axes", "spacing", "tile", "method")},
        **{name: vars(flags)[name] for name in ("tol", "max_iter", "overwrite")},
        **place,
        time_step=flags.time_step,
        dtype=flags.precision or ("float64" if stored == "float64" else "float32"),
        out=target,
        progress=not flags.quiet,
    )
    assert request.output
    if kind._result_kind.numbered:
        others = _other_channels(whole, axes, region)
        own = region.start[axes.names.index("C")] if others else 0
        request = dataclasses.replace(request, companions=others, channels_before=own)
    if flags.spacing:
        if whole.spacing and not np.allclose(whole.spacing, flags.spacing, 0.01, 0):
            warn(f"--spacing overrules the file's voxel size, {whole.spacing}.")
        metadata = metadata.with_steps(dict(zip(axes.named_space, flags.spacing, strict=True)))
    link = {"given": changed(kind, vars(flags))} | optics_used(each.optics for each in from_optics)
    link |= {"job": flags.job} if "job" in flags else {}
    return (
        dataclasses.replace(request, link=link)
        .describing(metadata)
        .writing(dtype=request.stored_type(stored), inverts=getattr(flags, "invert", False))
    )


def _region(flags: argparse.Namespace, axes: Axes) -> Box:
    if not flags.region:
        return Box.of_shape(axes.shape)
    if len(flags.region) != len(axes.shape):
        raise ValueError(f"--region needs a part for each of the axes {axes.names}.")
    if not (region := Box.of_shape(axes.shape).part(flags.region)):
        raise ValueError(f"--region holds no pixel of the image, whose shape is {axes.shape}.")
    return region


def _other_channels(
    image: OpenedImage, axes: Axes, region: Box
) -> tuple[tuple[str | None, Source], ...]:
    """Those that a region of one channel leaves out."""
    if (axis := axes.names.find("C")) < 0 or region.shape[axis] > 1:
        return ()
    return tuple(
        (channel.name, Source(cropped(image, region.layer(axis, number))))
        for number, channel in enumerate(image.channels)
        if number != region.start[axis]
    )


def _details(flags: argparse.Namespace) -> set[str]:
    return {name for names in _DETAILS.values() for name in names if vars(flags)[name] is not None}


def _is_optical(flags: argparse.Namespace) -> bool:
    if flags.psf or flags.beads:
        return flags.psf in _DETAILS and flags.psf != "gaussian"
    return flags.name == "deconvolution" or bool(_details(flags))


def _check_meaningful(flags: argparse.Namespace, kinds: set[str | None]) -> None:
    if unused := _details(flags).difference(*(_DETAILS.get(kind or "", ()) for kind in kinds)):
        raise ValueError(f"{flags.prefix}{min(unused)} has no meaning with this {flags.prefix}psf.")


def _channels(
    flags: argparse.Namespace,
    metadata: Metadata,
    axes: Axes,
    region: Box,
    grid: PsfGrid,
    warn: Notify,
) -> list[Channel]:
    """Those of the region, with the file's optics as the flags complete or correct them."""
    stated = stated_optics.solved_channels(metadata, axes)
    given = overrides_from(vars(flags))
    if {each.optics for each in stated} == {Optics()}:
        if not flags.psf:
            either = f"{flags.prefix}psf or {flags.prefix}beads"
            raise ValueError(f"The PSF needs {either}, for the file states no optics.")
        if flags.psf == "confocal" and flags.pinhole is None:
            given["pinhole"] = 1.0

    def spelled(name: str) -> str:
        return str(flags.prefix) + FLAGS.get(name, name).replace(
            "spacing", "spacing" if flags.prefix else "voxel"
        )

    every = stated_optics.overridden(stated, given, spelled)
    own = [every[number] for number in problems_in(axes, region)[0]]
    channels = stated_optics.completed(own, grid, spelled, warn)
    pairs = zip(stated, every, strict=True)
    changes = (old.optics.known().items() - new.optics.known().items() for old, new in pairs)
    if overruled := sorted({spelled(name) for each in changes for name, _ in each}):
        warn(f"What was given for {', '.join(overruled)} overrules what the file states.")
    _check_meaningful(flags, {each.optics.microscope for each in channels})
    return channels


def _tell_optics(channels: list[Channel], tell: Notify) -> None:
    lines = (
        f"PSF{f' of {each.name!r}' * bool(each.name)}: {stated_optics.in_words(each.optics)}"
        for each in channels
    )
    for line in dict.fromkeys(lines):
        tell(line)


def _other_psf(flags: argparse.Namespace, grid: PsfGrid) -> Any:
    if flags.psf == "gaussian" and flags.fwhm is None:
        raise ValueError(f"{flags.prefix}psf gaussian needs {flags.prefix}fwhm.")
    _check_meaningful(flags, {flags.psf})
    if flags.psf == "gaussian":
        return GaussianPsf(flags.fwhm).make(grid, warnings.warn)[0]
    if (path := flags.beads or flags.psf) is None:
        return None
    found = MeasuredPsf.from_file(path, is_beads=flags.beads is not None).make(grid, warnings.warn)
    return found if len(found) > 1 else found[0]
