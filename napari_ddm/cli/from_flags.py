"""The request for one file, made from the command's flags."""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.io.opened import Calibration, OpenedImage
from napari_ddm.io.opening import open_image
from napari_ddm.models.base import Model
from napari_ddm.models.catalogue import MODELS
from napari_ddm.psf.specifications import (
    GaussianPsf,
    MeasuredPsf,
    OpticalPsf,
    PsfGrid,
    PsfSpecification,
)
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.request.regions import cropped, restricted
from napari_ddm.tiling.boxes import Box

# The flags that each kind of PSF needs, and those that it may have.
_OPTICS, _MISMATCH = {"na", "emission", "medium"}, {"sample", "depth"}
_DETAILS = {
    "widefield": (_OPTICS, _MISMATCH),
    "confocal": (_OPTICS, _MISMATCH | {"pinhole", "excitation"}),
    "two-photon": (_OPTICS | {"excitation"}, _MISMATCH),
    "light-sheet": (_OPTICS | {"sheet"}, _MISMATCH),
    "gaussian": ({"fwhm"}, set[str]()),
}


def request_for(flags: argparse.Namespace, source: str, target: Path, backend: str) -> Request:
    image, stored = open_image(source), getattr(flags, "dtype", None)
    kind, calibration = MODELS[flags.name], image._calibration
    if flags.in_pixels:
        unknown = Calibration((None,) * len(calibration.steps))
        image = dataclasses.replace(image, _calibration=unknown)
    fields = {
        each.name: vars(flags)[each.name] for each in kind._described_fields() if each.name in flags
    }
    for name in fields.keys() & kind._input_fields().values():
        fields[name] = open_image(fields[name]).data
    if "psf" in fields:
        fields["psf"] = _psf(flags, image, kind(**fields | {"psf": np.ones((1, 1))}))
    model = kind(**fields)
    if flags.region:
        axes, region = _region(flags, image)
        image, model = cropped(image, region), restricted(model, axes, region)
        calibration = calibration.from_pixel(region.start)
    request = make_request(
        image,
        model,
        **{name: vars(flags)[name] for name in ("axes", "spacing", "tile", "method", "workers")},
        **{name: vars(flags)[name] for name in ("tol", "max_iter", "overwrite", "memory")},
        backend=backend,
        time_step=flags.time_step,
        dtype=flags.precision or ("float64" if stored == "float64" else "float32"),
        out=target,
        progress=not flags.quiet,
    )
    assert request.output
    if stored == "same":
        own = request.source.dtype
        stored = np.uint8 if own.kind == "b" else own.newbyteorder("=")
    return request.writing(
        dtype=np.dtype(stored or request.output.dtype),
        calibration=request.calibration if flags.spacing else calibration,
        inverts=getattr(flags, "invert", False),
    )


def _region(flags: argparse.Namespace, image: OpenedImage) -> tuple[Axes, Box]:
    axes = Axes.parse(flags.axes or image.axes, image._levels[0].shape)
    if len(flags.region) != len(axes.shape):
        raise ValueError(f"--region needs a part for each of the axes {axes.names}.")
    if not (region := Box.of_shape(axes.shape).part(flags.region)):
        raise ValueError(f"--region holds no pixel of the image, whose shape is {axes.shape}.")
    return axes, region


def _psf(flags: argparse.Namespace, image: OpenedImage, sketch: Model) -> Any:
    if (specification := _specification(flags)) is None:
        if flags.name == "deconvolution":
            raise ValueError("Deconvolution needs --psf or --beads.")
        return None
    axes = Axes.parse(flags.axes or image.axes, image._levels[0].shape)
    spacing = flags.spacing or image._calibration.along(axes.named_space)
    found = specification.make(PsfGrid.of(axes.names, axes.shape, spacing, sketch), warnings.warn)
    return found if len(found) > 1 else found[0]


def _specification(flags: argparse.Namespace) -> PsfSpecification | None:
    needed, optional = _DETAILS.get(flags.psf, (set(), set()))
    details = {name for kind in _DETAILS.values() for names in kind for name in names}
    given = {name for name in details if vars(flags)[name] is not None}
    if missing := sorted(needed - given):
        raise ValueError(f"--psf {flags.psf} needs --{' and --'.join(missing)}.")
    if unused := sorted(given - needed - optional):
        raise ValueError(f"--{unused[0]} has no meaning with this --psf.")
    if flags.psf == "gaussian":
        return GaussianPsf(flags.fwhm)
    if needed:
        values: dict[str, Any] = {"pinhole": 1.0} if "pinhole" in optional else {}
        return OpticalPsf(flags.psf, **values | {name: vars(flags)[name] for name in given})
    if (path := flags.beads or flags.psf) is None:
        return None
    return MeasuredPsf.from_file(path, is_beads=flags.beads is not None)
