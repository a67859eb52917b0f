"""The public functions that give PSFs from an image: from its optics, its haze or its beads."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.backends.monitor import warn_caller
from napari_ddm.checks import truth
from napari_ddm.io.metadata import Channel, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.source import Source
from napari_ddm.operators.psf_arrays import checked_one, checked_spacing
from napari_ddm.psf.fitted_optics import FittedPsf
from napari_ddm.psf.lens import Array, Lens
from napari_ddm.psf.measured_psf import MeasuredPsf
from napari_ddm.psf.optics import OPTICS, Spelling
from napari_ddm.psf.specifications import PsfGrid
from napari_ddm.psf.stated_optics import StatedPsf, overridden, solved_channels, validate_optics
from napari_ddm.solver.request.axes import Axes

_LONGEST_WAVELENGTH = 3.0  # µm


def for_image(image: OpenedImage, fit: bool = False, **overrides: Any) -> list[Array]:
    """The PSF of each channel, from the optics and the voxel size that the image's file states.

    Parameters
    ----------
    image
        From `open_image`. Its `optics` show what the file states.
    fit : bool, optional
        Fit each widefield channel's PSF to its first stack, as `fitted` does.
    **overrides
        Whatever the file lacks or has wrong, for all channels or as a list for each: `microscope`
        (``"widefield"``, ``"confocal"``, ``"two-photon"`` or ``"light-sheet"``),
        `numerical_aperture`, `wavelength`, `refractive_index`, `excitation`, `pinhole`, `sheet`,
        `sample_index`, `depth` and `aberration`, as in `widefield` and `confocal`, with lengths in
        µm, and `direction`, as in `fitted`. Also `spacing`, for the whole image.

    Returns
    -------
    list of ndarray
        What a model's `psf` wants. A channel of transmitted light gets one that does not blur, and
        an xz scan one that is summed along y.

    Raises
    ------
    ValueError
        If something is neither stated nor given. The message names all that is missing.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> lacking = {"microscope": "confocal", "numerical_aperture": 1.4, "refractive_index": 1.515}
    >>> [psf] = ddm.psf.for_image(ddm.open_image("cells.tif"), wavelength=0.52, **lacking)
    >>> psf.ndim
    3
    """
    if not isinstance(image, OpenedImage):
        raise TypeError(
            f"image must come from open_image, not be a {type(image).__name__}. For an array, use "
            "psf.widefield or psf.confocal."
        )
    spacing = overrides.pop("spacing", None)
    names = ["microscope", *(each.name for each in OPTICS), "direction"]
    if odd := sorted(overrides.keys() - set(names)):
        raise TypeError(f"{odd[0]} is none of the optics, which are {', '.join(names)}, spacing.")
    steps = image.spacing if spacing is None else tuple(spacing)
    for name in ("wavelength", "excitation"):
        if any(each and each > _LONGEST_WAVELENGTH for each in np.ravel(overrides.get(name, 0))):
            raise ValueError(f"{name} is in µm: green light is 0.52.")
    axes = Axes.parse(image.axes, image._shape)
    grid = PsfGrid.of(axes.names, axes.shape, steps, is_open=True)
    channels = overridden(solved_channels(image._metadata, axes), overrides, Spelling.PYTHON)
    psf = validate_optics(channels, grid, Spelling.PYTHON)
    if truth("fit", fit):
        psf = FittedPsf(psf.channels, psf.warnings, source=Source(image), axes=axes, grid=grid)
    return _make(psf, grid)


def fitted(
    image: Any,
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    *,
    sample_index: float | None = None,
    depth: float = 0.0,
    aberration: float = 0.0,
    direction: str | None = None,
) -> Array:
    """The widefield PSF that explains a stack best, starting from the stated one.

    It fits the aperture with which the objective really works, and the spherical aberration with
    its sign. A warning says what was found. If the stack gives no clear evidence, the stated PSF is
    kept. Only a small window of the stack is read, and it takes some seconds at any size.

    Parameters
    ----------
    image : array
        One stack as it was recorded, with the axes z, y and x. It may be lazy.
    numerical_aperture, wavelength, refractive_index, spacing, sample_index, depth, aberration
        As in `widefield`.
    direction : {"into-sample", "towards-coverslip"}, optional
        The way in which the planes follow each other. It matters with a `depth`, and by default
        it is found from the stack.

    Returns
    -------
    ndarray
        As from `widefield`, and deep enough for this stack.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> stack = ddm.open_image("cells.tif").data
    >>> ddm.psf.fitted(stack, 1.4, 0.52, 1.515, (0.2, 0.08, 0.08)).ndim
    3
    """
    if len((source := Source(image)).shape) != 3:
        raise ValueError(
            f"image must be one stack with the axes z, y and x, but its shape is {source.shape}. "
            "For a file with channels or times, use psf.for_image(image, fit=True)."
        )
    Lens.checked(numerical_aperture, wavelength, refractive_index, sample_index, depth, aberration)
    optics = Optics(
        "widefield",
        numerical_aperture,
        refractive_index,
        wavelength,
        sample_index=sample_index,
        depth=None if sample_index is None else depth,
        aberration=aberration or None,
        direction=direction,
    )
    axes = Axes("ZYX", source.shape)
    grid = PsfGrid.of(axes.names, axes.shape, checked_spacing("spacing", spacing, 3), is_open=True)
    stated = validate_optics([Channel(optics=optics)], grid, Spelling.PYTHON)
    return _make(FittedPsf(stated.channels, source=source, axes=axes, grid=grid), grid)[0]


def measured(
    beads: Any,
    spacing: Sequence[float] | None = None,
    *,
    bead_spacing: Sequence[float] | None = None,
) -> Any:
    """A PSF from an image of one or several beads. A warning says what was done.

    Camera faults are mended, and beads that are saturated, clumped or crowded are left out. The
    rest are centred to a fraction of a pixel and averaged. The average loses its background, and is
    resampled and cropped to where its light is.

    Parameters
    ----------
    beads : array, or the path of a file that `open_image` reads
        An array is one channel, in 2D or 3D. A file has its own axes. A PSF that was distilled
        elsewhere will do too.
    spacing : sequence of float, optional
        The voxel size of the image to be deconvolved, in µm. By default it is that of the beads.
        With two values, a stack of beads gives its focal plane.
    bead_spacing : sequence of float, optional
        The voxel size of `beads`, in µm. By default it is read from the file, or else `spacing`.

    Returns
    -------
    ndarray
        Or a list with one for each channel, if a file has several.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> from scipy.ndimage import gaussian_filter
    >>> beads = np.zeros((128, 128))
    >>> beads[32::64, 32::64] = 1e5
    >>> image = np.random.default_rng(0).poisson(100 + gaussian_filter(beads, 2))
    >>> round(ddm.psf.measured(image).sum())
    1
    """
    if isinstance(beads, str | PathLike):
        given = MeasuredPsf.from_file(fspath(beads), is_beads=True)
    else:
        image = checked_one(beads, "beads")
        given = MeasuredPsf(image, None, {}, True, "beads", str, axes=SPACE[-image.ndim :])
    own = "".join(name for name in given.axes or SPACE[-len(given.data.shape) :] if name in SPACE)
    if bead_spacing is not None:
        steps = checked_spacing("bead_spacing", bead_spacing, len(own))
        given = replace(given, steps=dict(zip(own, steps, strict=True)))
    wanted = None if spacing is None else checked_spacing("spacing", spacing)
    if wanted and len(wanted) > len(own):
        raise ValueError(f"spacing has {len(wanted)} values, but needs {len(own)}.")
    space = own if wanted is None or len(wanted) == len(own) else SPACE[-len(wanted) :]
    found = given.make(PsfGrid(space, wanted, None), warn_caller)
    if len(space) < len(own):
        found = [plane / plane.sum() for plane in found]
    return found if found[1:] else found[0]


def _make(psf: StatedPsf, grid: PsfGrid) -> list[Array]:
    """Make the PSFs, and give all that is to be said of them as Python's warnings."""
    found = psf.make(grid, warn_caller)
    for message in psf.messages:
        warn_caller(message)
    return found
