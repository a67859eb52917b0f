"""The parameters of `Background`. The package `objects` has the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ddm_kernels import fidelities, norms
from ddm_kernels.rows import Terms

from napari_ddm.models.base import Model, Pipeline, described
from napari_ddm.models.capabilities import ResultKind
from napari_ddm.models.channels import PerChannel, checked
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry


@dataclass(frozen=True, repr=False)
class Background(Pipeline):
    """The image less its smooth background, such as the camera's offset, shading and haze.

    A smooth surface is fitted to each plane, whatever stands above it is left out, and it is fitted
    again. What is left of the background is 0 on average, so its noise goes below 0. This is a
    filter, and its result's `energy` and `gap` are 0.

    Parameters
    ----------
    size : float or sequence of float, optional
        The diameter of the largest object or clump: in the unit of `spacing`, which for a file is
        µm, and otherwise in pixels. Anything wider is taken for background. A sequence gives one
        to each channel. By default it is estimated.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> y, x = np.indices((120, 160))
    >>> cell = np.hypot(y - 60, x - 70) < 12
    >>> image = np.random.default_rng(0).normal(100 + x + 50 * cell, 2)
    >>> round(float(ddm.solve(image, ddm.Background()).image[cell].mean()))
    50

    See Also
    --------
    measure : Takes each object's own local background off its intensities.

    References
    ----------
    H. Knutsson and C.-F. Westin (1993). Normalized and differential convolution. Proceedings of
    IEEE Conference on Computer Vision and Pattern Recognition, 515-523.
    """

    title = "Subtract background"
    _result_kind = ResultKind(sharpened=True)
    _is_filter = True

    size: PerChannel | None = described(
        None,
        "Largest object",
        "The diameter of the largest object or clump: in µm, or in pixels if the image has no "
        "voxel size. Anything wider is taken for background. Leave it empty to have it "
        "estimated.",
        "numbers",
        per_channel=True,
        unit="µm or px",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is not None:
            self._set("size", checked("size", self.size))
            if not np.all(self.size):
                raise ValueError("size must be above 0.")

    @property
    def _model(self) -> Model:
        return Subtracted()

    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        return "works on each frame alone, and takes no time_step"


@dataclass(frozen=True)
class Subtracted(Model):
    """The model that `Background` solves, on the image less its background. It changes nothing."""

    title = Background.title
    _is_filter = True

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, GRADIENT, usual_steps=16)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        units, gradient = Units.fitted_to(survey), GRADIENT.kernel(survey.geometry)
        terms = Terms(fidelities.Quadratic(), gradient, norms.Euclidean(), 0.0)
        return Energy(structure, terms, units, 2, units.span(survey), convexity=1.0)
