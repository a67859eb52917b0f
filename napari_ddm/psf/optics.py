"""The one table of a microscope's optics. Flags, recipes, widgets and messages are made from it."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_ddm.io.metadata import STACK_DIRECTIONS, Optics
from napari_ddm.typed import Unit

MICROSCOPES = "widefield", "confocal", "two-photon", "light-sheet"
INTO_SAMPLE, TOWARDS_COVERSLIP = DIRECTIONS = STACK_DIRECTIONS


class OpticalSetting(NamedTuple):
    """One of the numbers that a PSF is computed from."""

    name: str  # in Python and in `Optics`, where lengths are in µm
    flag: str  # in the command and in recipes
    label: str  # in the viewer
    unit: Unit  # of the flag and of the control. Those in nm may list a value for each channel
    words: str  # a format for its value
    hint: str  # in its empty control
    help: str
    used_by: tuple[str, ...] = MICROSCOPES  # those for which it has a meaning
    needed_by: tuple[str, ...] = MICROSCOPES  # those that cannot do without it


OPTICS = (
    OpticalSetting(
        "numerical_aperture",
        "na",
        "NA",
        "",
        "NA {:.4g}",
        "such as 1.4",
        "The numerical aperture, which is written on the objective.",
    ),
    OpticalSetting(
        "refractive_index",
        "medium",
        "Medium",
        "index",
        "medium {:.4g}",
        "air 1, oil 1.515",
        "The immersion's refractive index: air 1, water 1.33, oil 1.515.",
    ),
    OpticalSetting(
        "wavelength",
        "emission",
        "Emission",
        "nm",
        "emission {:.0f} nm",
        "nm, such as 520",
        "The wavelength of the light, in nm. Several numbers give one to each channel.",
    ),
    OpticalSetting(
        "excitation",
        "excitation",
        "Excitation",
        "nm",
        "excitation {:.0f} nm",
        "nm, such as 488",
        "The laser's wavelength, in nm. Several numbers give one to each channel. A confocal's is "
        "otherwise 0.93 of the emission.",
        used_by=("confocal", "two-photon"),
        needed_by=("two-photon",),
    ),
    OpticalSetting(
        "pinhole",
        "pinhole",
        "Pinhole",
        "AU",
        "pinhole {:.2g} AU",
        "Airy units",
        "The diameter of a confocal's pinhole, in Airy units. It is 1 if it is not stated.",
        used_by=("confocal",),
        needed_by=(),
    ),
    OpticalSetting(
        "sheet",
        "sheet",
        "Sheet",
        "µm",
        "sheet {:g} µm",
        "µm, such as 2",
        "The light sheet's thickness (FWHM), in µm.",
        used_by=("light-sheet",),
        needed_by=("light-sheet",),
    ),
    OpticalSetting(
        "sample_index",
        "sample",
        "Mounted in",
        "index",
        "sample {:g}",
        "as the medium",
        "The sample's refractive index, if it is not the immersion's: living cells 1.35, glycerol "
        "1.47.",
        needed_by=(),
    ),
    OpticalSetting(
        "depth",
        "depth",
        "Depth",
        "µm",
        "depth {:g} µm",
        "µm",
        "With a sample's index: the specimen's distance from the coverslip, in µm.",
        needed_by=(),
    ),
    OpticalSetting(
        "aberration",
        "aberration",
        "Aberration",
        "",
        "spherical aberration {:+g} waves",
        "none",
        "Spherical aberration in waves RMS, with its sign, as a fit of the PSF reports it.",
        used_by=("widefield",),
        needed_by=(),
    ),
)
# What else a message about a PSF may name: by its name in Python, its flag and its label.
_OTHER_NAMES = {
    "microscope": ("psf", "the kind of PSF"),
    "spacing": ("spacing", "Voxel"),
    "beads": ("beads", "beads"),
    "fwhm": ("fwhm", "FWHM"),
    "direction": ("direction", "Direction"),
    "fit": ("fit-psf", "Fit to the stack"),
}


class Spelling(enum.Enum):
    """How the user's interface names the optical settings, so that errors use the same names."""

    PYTHON = enum.auto()
    COMMAND = enum.auto()
    RECIPE = enum.auto()
    WIDGET = enum.auto()

    def of(self, name: str) -> str:
        """The user's word for the setting that has this name in Python."""
        flag, label = ({each.name: (each.flag, each.label) for each in OPTICS} | _OTHER_NAMES)[name]
        if self is Spelling.RECIPE:
            return "voxel" if name == "spacing" else flag
        return {Spelling.PYTHON: name, Spelling.COMMAND: f"--{flag}", Spelling.WIDGET: label}[self]


def overrides_from(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The optics among a step's settings, by their names in Python, and with lengths in µm."""
    given = {"microscope": flags.get("psf"), "direction": flags.get("direction")}
    for setting in OPTICS:
        value = flags.get(setting.flag)
        if value and setting.unit == "nm":
            value = np.divide(value, 1000).tolist()
        given[setting.name] = value
    return {name: value for name, value in given.items() if value is not None}


def missing(optics: Optics) -> list[str]:
    """The names of what a channel's PSF needs, and its optics lack."""
    if optics.microscope == "transmitted":
        return []
    needed = (each.name for each in OPTICS if (optics.microscope or "widefield") in each.needed_by)
    return [name for name in ("microscope", *needed) if getattr(optics, name) is None]


def in_words(optics: Optics) -> str:
    """A channel's optics as a phrase, without those that play no part in its PSF."""
    known, kind = optics.known(), optics.microscope
    words = [kind] if kind else []
    for setting in OPTICS:
        is_used = kind is None or kind in setting.used_by or setting.used_by == MICROSCOPES
        if setting.name in known and is_used:
            factor = 1000 if setting.unit == "nm" else 1
            words.append(setting.words.format(known[setting.name] * factor))
    if optics.direction and is_lopsided(optics):
        words.append(direction_in_words(optics.direction))
    return ", ".join(words)


def is_lopsided(optics: Optics) -> bool:
    """Whether a channel's PSF depends on the direction of its stack."""
    return bool(optics.depth or optics.aberration)


def direction_in_words(direction: str) -> str:
    way = "towards the coverslip" if direction == TOWARDS_COVERSLIP else "into the sample"
    return f"planes going {way}"
