"""The optical models: PSFs of a Gaussian blur, a widefield microscope and a confocal."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_ddm.checks import positive_integer, real_number
from napari_ddm.operators.open_border import WIDEST_CONE
from napari_ddm.operators.psf_arrays import check_fits, checked_spacing, for_each_axis
from napari_ddm.psf.lens import Array, Lens

_FWHM = math.sqrt(8 * math.log(2))  # in standard deviations
_GAUSSIAN_REACH = 4  # standard deviations, as in SciPy
_RADII_IN_A_PERIOD = 16  # of the finest detail that the objective passes
_ROUGH_IN_A_PIXEL, _FEWEST_RADII = 8, 3  # of a rough PSF: in a pixel, but so many in a period
_WIDEST_VOXEL = 40  # in such periods; beyond it the PSF is a single voxel, or the unit is wrong
_COARSE = 1.5  # times Nyquist's step. Common cameras and objectives are just above 1
# By default a PSF reaches this many Airy radii sideways, and axial minima deep.
_WIDEFIELD_REACH, _CONFOCAL_REACH = (12, 4), (4, 3)
_SHEET_REACH = 1.5  # FWHMs, where 0.2% of its light is left


_warn: ContextVar[Callable[[str], object]] = ContextVar("warn")


@contextlib.contextmanager
def warnings_to(warn: Callable[[str], object]) -> Iterator[None]:
    """Hand this thread's warnings about a PSF to a function, in place of Python's warnings."""
    token = _warn.set(warn)
    try:
        yield
    finally:
        _warn.reset(token)


def gaussian(
    sigma: Sequence[float] | None = None,
    *,
    fwhm: Sequence[float] | None = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    """A Gaussian blur, as that of `scipy.ndimage.gaussian_filter`.

    Parameters
    ----------
    sigma, fwhm : sequence of float
        For each axis, the standard deviation or else the full width at half maximum. 0 is no blur.
    spacing : sequence of float, optional
        The voxel size, in the unit of the widths. By default they are in pixels.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> psf = ddm.psf.gaussian(fwhm=(0.3, 0.3), spacing=(0.1, 0.1))
    >>> psf.ndim, round(psf.sum())
    (2, 1)
    """
    if (sigma is None) == (fwhm is None):
        raise ValueError("Give the Gaussian's widths as either sigma or fwhm.")
    name, given, unit = ("sigma", sigma, 1.0) if fwhm is None else ("fwhm", fwhm, _FWHM)
    widths = np.array(for_each_axis(name, given, real_number)) / unit
    if spacing is not None:
        widths /= checked_spacing("spacing", spacing, len(widths))
    radii = np.floor(_GAUSSIAN_REACH * widths + 0.5)
    check_fits((2 * radii + 1).tolist())
    profiles = [
        np.exp(-0.5 * (np.arange(-radius, radius + 1) / (width or 1)) ** 2)
        for width, radius in zip(widths, radii, strict=True)
    ]
    return np.asarray(reduce(np.multiply.outer, [each / each.sum() for each in profiles]))


def widefield(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    *,
    planes: int | None = None,
    shape: Sequence[int] | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    sheet: float | None = None,
    aberration: float = 0.0,
) -> Array:
    """The PSF of a widefield or a light-sheet microscope.

    It is Richards and Wolf's vectorial model for unpolarised light, averaged over each pixel's
    area. A warning says if the voxels are too coarse for the objective.

    Parameters
    ----------
    numerical_aperture : float
    wavelength : float
        Of the emitted light in vacuum, in µm: 0.52 for green.
    refractive_index : float
        Of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
    spacing : sequence of float
        The image's voxel size in µm. With two values, the result is the focal plane.
    planes : int, optional
        How many planes it has. It then widens with its cone, to at most 129 pixels. Twice the
        stack's planes reach from each of them to all the others; `Deconvolution` continues fewer.
    shape : sequence of int, optional
        By default it reaches 12 Airy radii sideways, and 4 axial minima up and down.
    sample_index : float, optional
        The refractive index of the sample, if it is not the immersion medium's: about 1.35 for
        living cells, 1.47 in glycerol.
    depth : float, optional
        With `sample_index`, the specimen's distance from the coverslip in µm. The PSF is then
        lopsided along z, for a stack whose first plane is nearest the coverslip; `psf[::-1]` is
        for the other order. It is centred on its brightest plane.
    sheet : float, optional
        For a light-sheet microscope, the sheet's thickness in µm, as a Gaussian's FWHM. The stack
        must have been deskewed, with z along the detecting objective.
    aberration : float, optional
        Further spherical aberration in waves RMS, as `fitted` reports it. Positive is that of a
        sample whose index is below the immersion's, in a stack that goes into the sample.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> psf = ddm.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), planes=21)
    >>> psf.ndim, round(psf.sum())
    (3, 1)

    References
    ----------
    S. F. Gibson and F. Lanni (1992). Experimental test of an analytical model of aberration in an
    oil-immersion objective lens used in three-dimensional light microscopy. Journal of the Optical
    Society of America A 9, 154-166.
    """
    optics = numerical_aperture, wavelength, refractive_index, sample_index, depth, aberration
    lens = Lens.checked(*optics)
    psf = widefield_of(lens, steps := checked_spacing("spacing", spacing), planes, shape, sheet)
    _check_sampling(steps, lens.period, min(lens.axial_minimum, sheet or math.inf))
    return psf


def widefield_of(
    lens: Lens,
    steps: tuple[float, ...],
    planes: int | None = None,
    shape: Sequence[int] | None = None,
    sheet: float | None = None,
    *,
    is_rough: bool = False,
) -> Array:
    """The PSF that `widefield` gives, for a lens and a voxel size that are checked already.

    A rough one takes fewer samples of a coarse pixel, which is several times as fast.
    """
    focus = lens.focus
    sideways, deep = _extents(lens, _WIDEFIELD_REACH)
    if sheet is not None:
        sheet = real_number("sheet", sheet, positive=True)
        deep, planes = _SHEET_REACH * sheet, 2 * round(_SHEET_REACH * sheet / steps[0]) + 1
    if planes is not None and shape is None and len(steps) == 3:
        half = positive_integer("planes", planes) // 2
        cone = half * steps[0] * math.tan(lens.half_angle)
        radii = (round(max(min(cone / step, WIDEST_CONE), sideways / step)) for step in steps[1:])
        shape = [2 * n + 1 for n in (half, *radii)]

    def intensity(depths: Array, radii: Array) -> Array:
        lit = np.exp(-0.5 * (_FWHM * depths / sheet) ** 2)[:, None] if sheet else 1.0
        return lit * lens.intensity(depths + focus, radii)

    return _sample_on_voxels(intensity, lens, (sideways, deep), steps, shape, is_rough)


def confocal(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    *,
    excitation: float | None = None,
    pinhole: float | None = 1.0,
    shape: Sequence[int] | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    photons: int = 1,
) -> Array:
    """The PSF of a confocal or a two-photon microscope.

    It is the laser's focus, times what the pinhole lets through.

    Parameters
    ----------
    numerical_aperture, wavelength, refractive_index, spacing, sample_index, depth
        As in `widefield`.
    excitation : float, optional
        The laser's wavelength in µm. By default 0.93 of the emitted one for each photon, as is
        usual for dyes.
    pinhole : float or None, optional
        Its diameter in Airy units of the emitted light. None is no pinhole, as in most two-photon
        microscopes.
    shape : sequence of int, optional
        By default it reaches 4 Airy radii sideways, and 3 axial minima up and down.
    photons : int, optional
        How many it takes to excite the dye: 2 for a two-photon microscope.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> laser = {"excitation": 0.92, "photons": 2, "pinhole": None}
    >>> ddm.psf.confocal(1.0, 0.52, 1.33, (0.5, 0.15, 0.15), **laser).ndim
    3

    References
    ----------
    S. F. Gibson and F. Lanni (1992). Experimental test of an analytical model of aberration in an
    oil-immersion objective lens used in three-dimensional light microscopy. Journal of the Optical
    Society of America A 9, 154-166.
    """
    lens = Lens.checked(numerical_aperture, wavelength, refractive_index, sample_index, depth)
    photons = positive_integer("photons", photons)
    usual = 0.93 * photons * lens.wavelength
    laser = lens.at("excitation", usual if excitation is None else excitation)
    if photons == 1 and laser.wavelength > lens.wavelength:
        raise ValueError(
            f"excitation ({laser.wavelength:g} µm) is longer than the emitted wavelength "
            f"({lens.wavelength:g} µm), which one photon cannot do. Are they swapped, or is it "
            "a two-photon microscope?"
        )
    if photons > 1 and laser.wavelength < lens.wavelength:
        raise ValueError(
            f"excitation ({laser.wavelength:g} µm) is shorter than the emitted wavelength "
            f"({lens.wavelength:g} µm), but {photons} photons take infrared, such as 0.92."
        )
    if pinhole is None and photons == 1:
        raise ValueError("With one photon and no pinhole, the PSF is that of widefield().")
    opening = None if pinhole is None else real_number("pinhole", pinhole, positive=True)
    if opening and opening > 20:
        raise ValueError(f"pinhole is {opening:g}, but is in Airy units, and usually near 1.")
    focus = laser.focus

    def intensity(depths: Array, radii: Array) -> Array:
        excited = laser.intensity(depths + focus, radii) ** photons
        if opening is None:
            return excited
        points = _disc(opening * lens.airy_radius, radii[1])
        wider = np.arange(0, radii[-1] + opening * lens.airy_radius + 2 * radii[1], radii[1])
        through = _averaging_matrix(np.abs(radii[:, None] - points), wider)
        return np.asarray(excited * (through @ lens.intensity(depths + focus, wider).T).T)

    steps, sharpening = checked_spacing("spacing", spacing), math.sqrt(photons)
    extents = _extents(lens if photons == 1 else laser, _CONFOCAL_REACH)
    psf = _sample_on_voxels(intensity, lens, extents, steps, shape)
    _check_sampling(steps, laser.period / sharpening, laser.axial_minimum / sharpening)
    return psf


def _extents(lens: Lens, reach: tuple[int, int]) -> tuple[float, float]:
    """How far a PSF reaches by default, sideways and along the axis."""
    return reach[0] * lens.airy_radius, reach[1] * lens.axial_minimum + lens.axial_spread


def _check_sampling(steps: tuple[float, ...], sideways: float, along: float) -> None:
    """Warn of coarse voxels. `sideways` and `along` are the periods of the finest detail."""
    found = {"pixels are": (max(steps[-2:]), sideways / 2)}
    found |= {"z step is": (steps[0], along / 2)} if len(steps) == 3 else {}
    coarse = [
        f"the {name} {step:.3g} µm, where {wanted:.2g} would be needed"
        for name, (step, wanted) in found.items()
        if step > _COARSE * wanted
    ]
    if coarse:
        _warn.get(partial(warnings.warn, stacklevel=3))(
            f"The voxels are too coarse for all the detail that these optics show: "
            f"{', and '.join(coarse)}. Deconvolution still removes haze, but cannot bring that "
            "detail back. "
            "Check the voxel size, or record finer voxels."
        )


def _sample_on_voxels(
    intensity: Callable[[Array, Array], Array],
    lens: Lens,
    extents: tuple[float, float],
    steps: tuple[float, ...],
    shape: Sequence[int] | None,
    is_rough: bool = False,
) -> Array:
    if max(steps[-2:]) > _WIDEST_VOXEL * lens.period:
        raise ValueError(
            f"spacing is {steps}, far coarser than the {lens.period:.2g} µm that this objective "
            "resolves. Give it in µm."
        )
    if shape is None:
        sides = zip((extents[1], extents[0], extents[0])[-len(steps) :], steps, strict=True)
        shape = [2 * round(extent / step) + 1 for extent, step in sides]
    lengths = for_each_axis("shape", shape, positive_integer, len(steps))
    check_fits(lengths)

    # One octant is computed and mirrored, which keeps the symmetry exact.
    places = [np.abs(np.arange(n) - n // 2) for n in lengths]
    *z, y, x = (np.arange(n // 2 + 1) * step for n, step in zip(lengths, steps, strict=True))
    if z and lens.axial_spread:
        places[0] = np.arange(lengths[0])
        z = [(places[0] - lengths[0] // 2) * steps[0]]
    fine = lens.period / _RADII_IN_A_PERIOD
    if is_rough:
        fine = float(
            np.clip(min(steps[-2:]) / _ROUGH_IN_A_PIXEL, fine, lens.period / _FEWEST_RADII)
        )
    dy, dx = (step * _midpoints(math.ceil(step / (2 * fine))) for step in steps[-2:])
    pixels, within = np.add.outer(1j * y, x).ravel(), np.add.outer(1j * dy, dx).ravel()
    distances = np.abs(np.add.outer(pixels, within))
    radii = np.arange(0, distances.max() + 2 * fine, fine)
    profiles = intensity(np.array(z[0] if z else [0], np.float64), radii)
    octant = (_averaging_matrix(distances, radii) @ profiles.T).T.reshape(*map(len, [*z, y, x]))
    psf: Array = octant[np.ix_(*places)]
    return psf / float(psf.sum())


def _midpoints(count: int) -> Array:
    return (np.arange(count, dtype=np.float64) + 0.5) / count - 0.5


def _disc(radius: float, step: float) -> NDArray[np.complex128]:
    """Points spread evenly over a disc in a sunflower's pattern, as complex numbers."""
    count = min(max(round((radius / step) ** 2), 256), 4096)
    turns = np.arange(count) * (3 - math.sqrt(5)) / 2
    return np.asarray(radius * np.sqrt(_midpoints(count) + 0.5) * np.exp(2j * math.pi * turns))


def _averaging_matrix(distances: Array, radii: Array) -> sparse.csr_array:
    """The matrix that averages a radial profile over each row of distances."""
    part, whole = np.modf(distances.ravel() / radii[1])
    rows = np.repeat(np.arange(len(distances)), distances.shape[1])
    places = np.tile(rows, 2), np.concatenate([whole, whole + 1]).astype(np.intp)
    weights = np.concatenate([1 - part, part]) / distances.shape[1]
    return sparse.csr_array((weights, places), (len(distances), len(radii)))
