"""The parameters of `Objects`, and its energy. The package `objects` has its other stages."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_ddm.models.base import Model, Pipeline, described
from napari_ddm.models.capabilities import ResultKind
from napari_ddm.models.chan_vese import ChanVese, fixed_means_energy
from napari_ddm.models.channels import PerChannel, checked
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry

# Relative contrast is kept in a byte, as ZERO + UNIT · (image − dark) ÷ (bright − dark).
ZERO, UNIT = 79.5, 64


def _diameter_field(label: str, side: str) -> Any:
    words = f"Drop objects whose diameter is {side} this: in µm, or in pixels without a voxel size."
    return described(None, label, words, "numbers", per_channel=True, unit="µm or px")


@dataclass(frozen=True, repr=False)
class Objects(Pipeline):
    """Counted and measured objects, such as nuclei, whatever the shading or haze.

    Minimises ``Σ [u (f − bright)² + (1 − u)(f − dark)²] ÷ (bright − dark)² + weight · Σ |∇u|`` over
    ``0 ≤ u ≤ 1``, where the means ``dark`` and ``bright`` vary smoothly in space. Where ``u > ½``,
    small holes are filled, touching objects are split, and specks are dropped. The result's
    `labels` number the objects, and its `table` measures them.

    Parameters
    ----------
    size : float or sequence of float, optional
        The objects' typical diameter: in the unit of `spacing`, which for a file is µm, and
        otherwise in pixels. A sequence gives one to each channel. By default it is estimated.
        Up to 5 pixels or 0.6 µm it finds spots, such as foci, and is their width at half height.
    dark : bool, optional
        Whether the objects are darker than their surroundings.
    split : bool, optional
        Whether to part objects that touch.
    smallest, largest : float or sequence of float, optional
        Keep only objects whose diameter, as that of a disc or ball of their size, is within these.
        They are in the unit of `size`. By default only specks are dropped, below a tenth of a
        typical object's area or volume.
    keep_border : bool, optional
        Whether to keep objects that the image's edge, or a stack's first or last plane, cuts.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> y, x = np.indices((60, 90))
    >>> pair = (np.hypot(y - 30, x - 35) < 12) | (np.hypot(y - 30, x - 56) < 12)
    >>> result = ddm.solve(np.random.default_rng(0).normal(100 * pair + x, 10), ddm.Objects())
    >>> result.table["label"].tolist(), result.labels[30, [35, 56]].tolist()
    ([1, 2], [1, 2])

    See Also
    --------
    ChanVese : Two classes of pixels, with one mean for each.

    References
    ----------
    T. F. Chan, S. Esedoglu and M. Nikolova (2006). Algorithms for finding global minimizers of
    image segmentation and denoising models. SIAM Journal on Applied Mathematics 66, 1632-1648.
    """

    title = "Find objects"
    _result_kind = ResultKind(labels=True, numbered=True)
    _quiet_fields = ("smallest", "largest")

    size: PerChannel | None = described(
        None,
        "Size",
        "The objects' typical diameter: in µm, or in pixels if the image has no voxel size. Larger "
        "splits fewer objects. Leave it empty to have it estimated. For foci, give their width.",
        "numbers",
        per_channel=True,
        unit="µm or px",
    )
    dark: bool = described(
        False, "Objects are dark", "Find objects that are darker than their surroundings."
    )
    split: bool = described(
        True, "Split touching objects", "Part objects at necks, and at dark seams between them."
    )
    smallest: PerChannel | None = _diameter_field("Smallest", "below")
    largest: PerChannel | None = _diameter_field("Largest", "above")
    keep_border: bool = described(
        True,
        "Keep objects at the border",
        "Keep those that the image's edge cuts, and so are not whole.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("size", "smallest", "largest"):
            if (value := getattr(self, name)) is not None:
                self._set(name, value := checked(name, value))
                if name != "smallest" and not np.all(value):
                    raise ValueError(f"{name} must be above 0.")
        if self.smallest and self.largest and np.min(self.smallest) > np.max(self.largest):
            raise ValueError("smallest is above largest, so no object would be kept.")

    @property
    def _model(self) -> Model:
        return Foreground(means=(0, 1))

    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        return "finds the objects of each frame alone, and takes no time_step"


@dataclass(frozen=True, repr=False)
class Foreground(ChanVese):
    """The model that `Objects` solves: Chan and Vese's, on the image's relative contrast."""

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, GRADIENT, usual_steps=500, same_on_disk=True)  # with splitting

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, weight = Units(ZERO, UNIT, survey.dtype), self._weight_of(survey)
        return fixed_means_energy(structure, units, (0.0, 1.0), weight, power=0)
