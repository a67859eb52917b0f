"""Rudin, Osher and Fatemi's denoising model."""

import math
from dataclasses import dataclass

from ddm_kernels import fidelities, gradients, norms
from ddm_kernels.rows import Terms

from napari_ddm.checks import real_number
from napari_ddm.models.base import Model, Weight, described, weight_field
from napari_ddm.models.energy import Energy, Structure, Units
from napari_ddm.models.noise import noise_level
from napari_ddm.models.survey import Sample, Survey
from napari_ddm.tiling.boxes import Reach


@dataclass(frozen=True)
class ROF(Model):
    """Total-variation denoising, which flattens noise and keeps edges.

    Minimises ``½ Σ (u − f)² + weight · Σ √(|∇u|² + beta)`` for the image ``f``, where ``∇`` takes
    forward differences.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger is smoother; 0 returns the image. It is in the image's intensity units, and means
        what it does in `skimage.restoration.denoise_tv_chambolle` on a float image. A sequence
        gives one weight to each channel. By default it is chosen from each channel's noise.
    isotropic : bool, optional
        Whether ``|∇u|`` is the Euclidean length. Otherwise it is the sum of absolute values, which
        favours edges along the axes.
    beta : float, optional
        Rounds the penalty off for gradients below ``√beta``, so that ramps do not become steps.
    """

    title = "Denoise (ROF)"

    weight: Weight = weight_field()
    isotropic: bool = described(
        True,
        "Isotropic",
        "Treat edges in all directions alike. Off, edges along the axes are favoured.",
        advanced=True,
    )
    beta: float = described(
        0.0,
        "Beta",
        "Gradients below the square root of this, in grey levels a pixel, stay ramps rather than "
        "becoming steps.",
        advanced=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("beta", real_number("beta", self.beta))

    def _automatic_weight(self, sample: Sample) -> float:
        # Close to the best weight for photographs, nuclei and stacks at moderate noise.
        multiple = 1.2 if self.isotropic else 0.95
        return multiple * noise_level(sample.patches) / math.hypot(*(1 / h for h in sample.spacing))

    def _structure(self, ndim: int) -> Structure:
        return Structure(Reach.forward_difference(ndim), duals=ndim + (self.beta > 0))

    def _energy(self, survey: Survey) -> Energy:
        weight, root_beta = self._weight_of(survey.channel), math.sqrt(self.beta)
        # With no weight there is no shift either, so that the image comes back bit for bit.
        units = Units.fitted_to(survey, fallback=max(weight, root_beta), shift=weight > 0)
        if self.beta:
            smooth = norms.SmoothEuclidean if self.isotropic else norms.SmoothManhattan
            norm: object = smooth(units.parameter("√beta", root_beta))
        else:
            norm = norms.Euclidean() if self.isotropic else norms.Manhattan()
        slopes = [1 / step for step in survey.spacing]
        gradient = (gradients.Gradient2D if len(slopes) == 2 else gradients.Gradient3D)(*slopes)
        return Energy(
            Terms(fidelities.Quadratic(), gradient, norm, units.parameter("weight", weight)),
            self._structure(len(slopes)),
            units,
            operator_norm_squared=4 * sum(slope**2 for slope in slopes),
            convexity=1.0,
            factor=units.scale * units.scale,
        )
