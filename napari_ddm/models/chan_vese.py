"""Chan and Vese's two-class segmentation, in its convex form."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from ddm_kernels import norms
from ddm_kernels.fidelities import ClassSums, TwoClasses
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.estimation.class_means import (
    are_two_classes,
    have_an_edge,
    means_without_objects,
    otsu_means,
)
from napari_ddm.estimation.noise import coarse_noise, noise_level
from napari_ddm.estimation.sample import Sample, Sampling
from napari_ddm.models.base import (
    Solve,
    Weight,
    WeightedModel,
    described,
    isotropic_field,
    strength_field,
    weight_field,
)
from napari_ddm.models.capabilities import Mosaic, ResultKind
from napari_ddm.models.channels import value_of
from napari_ddm.models.energy import Energy, Objective, Structure, Sums
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.tiling.geometry import Geometry

Pair: TypeAlias = tuple[float, float]

_MOST_MISFIT = 4  # of a pixel on average, in squared contrasts, that the gap is relative to
_NO_EDGE = (
    "In at least one frame the brighter and the darker part meet at no edge, as with shading or "
    "mottle, so all of it is taken for background. For objects under uneven light, use Objects."
)


@dataclass(frozen=True, repr=False)
class ChanVese(WeightedModel):
    """Segmentation into a dark and a bright class, with short borders between them.

    Minimises ``Σ u (f − bright)² + (1 − u)(f − dark)² + weight · Σ |∇u|`` over ``0 ≤ u ≤ 1`` for
    the image ``f``. The result's `image` is ``u``, and its `labels` are 1 where ``u > ½``.

    Parameters
    ----------
    weight : float or sequence of float, optional
        Larger gives smoother borders and drops smaller objects. It is in squared intensity units.
        A sequence gives one weight to each channel. By default it is chosen from the contrast and
        the noise.
    means : (dark, bright), or a sequence of such pairs, optional
        The intensities of the two classes: for all channels and times, or for each in turn. By
        default they are found from the image, but for its hot pixels and margins. A frame that
        holds only noise or shading gets means with which all of it is background.
    isotropic : bool, optional
        Whether ``|∇u|`` is the Euclidean length, or else the sum of absolute values.
    strength : float, optional
        A multiple of the automatic weight, in place of `weight`. Above 1 is smoother.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> noisy[:, 32:] += 100
    >>> ddm.solve(noisy, ddm.ChanVese()).labels[0, 30:34].tolist()
    [0, 0, 1, 1]

    References
    ----------
    T. F. Chan, S. Esedoglu and M. Nikolova (2006). Algorithms for finding global minimizers of
    image segmentation and denoising models. SIAM Journal on Applied Mathematics 66, 1632-1648.
    """

    title = "Segment (Chan-Vese)"
    _result_kind = ResultKind(labels=True)

    weight: Weight = weight_field()
    means: Pair | tuple[Pair, ...] | None = described(
        None,
        "Means",
        "The typical intensity of the background and of the objects, such as 100 450. Leave it "
        "empty to have them found.",
        "numbers",
    )
    isotropic: bool = isotropic_field()
    strength: float = strength_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.means is not None:
            given = np.array(self.means, object)
            self._set(
                "means",
                tuple(map(_checked_means, given)) if given.ndim == 2 else _checked_means(given),
            )

    def _check_counts(self, count: int, problems: int) -> None:
        super()._check_counts(count, problems)
        if self.means is not None and np.ndim(self.means) == 2 and len(self.means) != problems:
            raise ValueError(
                f"means has {len(self.means)} pairs, but the image has {problems} channel(s) and "
                "time(s). Give one pair, or one for each."
            )

    def _sampling(self) -> Sampling | None:
        return Sampling() if self.weight is None or self.means is None else None

    @property
    def _follows_iterate(self) -> bool:
        return self.means is None

    def _of_part(self, channels: list[int], problems: list[int]) -> Self:
        part = super()._of_part(channels, problems)
        if self.means is None or np.ndim(self.means) == 1:
            return part
        return part._replace(means=[self.means[number] for number in problems])

    def _automatic_weight(self, sample: Sample) -> float:
        means = [otsu_means(sample.values)] if self.means is None else self._pairs(sample.problems)
        contrast = float(np.diff(means).mean())
        # The labels are ROF's result for weight ÷ (2 · contrast), cut halfway between the means.
        # The multiples give the best overlap with the truth on simulated spots and blobs.
        noise = noise_level(sample.patches) and sample.usual_noise  # a drawing's edges are none
        smoothing = math.hypot(1.7 * noise, 0.1 * contrast)
        return 2 * contrast * smoothing / GRADIENT.norm(sample.geometry)

    def _pairs(self, problems: Sequence[int]) -> list[Pair]:
        pairs = np.reshape(self.means or (), (-1, 2)).tolist()
        return [pairs[number % len(pairs)] for number in problems]

    def _estimate_class_means(self, mosaics: Iterable[Mosaic], solve: Solve) -> Self:
        pairs = []
        for pixels, mask, channel, warn in mosaics:
            own = self._with_weight(value_of(self.weight, channel))._with_mask(mask)
            field, solved = solve(pixels, own)
            has_objects = are_two_classes(pixels, field > 0.5, coarse_noise(pixels))
            if has_objects and not (has_objects := have_an_edge(pixels, field > 0.5)):
                warn(_NO_EDGE)
            pairs.append(solved.means if has_objects else means_without_objects(pixels))
        return self._replace(means=pairs[0] if len(pairs) == 1 else pairs)

    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure:
        return Structure(geometry, GRADIENT, usual_steps=70)

    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        if self.means is None:
            flat = not np.ptp(survey.values)  # the sample may miss a few small objects
            dark, bright = (survey.low, survey.high) if flat else otsu_means(survey.values)
            if dark == bright:
                bright += max(abs(dark), 1)  # a constant image is all background
        else:
            [(dark, bright)] = self._pairs([survey.number])
        low, high = min(survey.low, dark), max(survey.high, bright)
        units = Units.fitted_to(dataclasses.replace(survey, low=low, high=high))
        means = units.working(dark), units.working(bright)
        weight = units.parameter("weight", self._weight_of(survey), power=2)
        energy = fixed_means_energy(structure, units, means, weight, isotropic=self.isotropic)
        is_fixed = self.means is not None or survey.low == survey.high
        return energy if is_fixed else _UpdatedMeans(**vars(energy))

    def _as_solved(self, energies: Sequence[Energy]) -> Self:
        if self.means is not None:
            return self
        pairs = [
            [energy.units.offset + energy.units.scale * mean for mean in energy.terms.fidelity]
            for energy in energies
        ]
        return self._replace(means=pairs[0] if len(pairs) == 1 else pairs)


def fixed_means_energy(
    structure: Structure,
    units: Units,
    means: Pair,
    weight: float,
    *,
    isotropic: bool = True,
    power: int = 2,
) -> Energy:
    """Chan and Vese's energy for given means. The means and the weight are in working units."""
    norm = norms.Euclidean() if isotropic else norms.Manhattan()
    terms = Terms(TwoClasses(*means), GRADIENT.kernel(structure.geometry), norm, weight)
    return _FixedMeans(structure, terms, units, power=power, span=1.0)


class _FixedMeans(Energy):
    """Chan and Vese's energy for given class means. Its result is a field from 0 to 1."""

    @property
    def result_units(self) -> Units:
        return Units(0.0, 1.0, self.units.dtype)

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        # A ramp between the means, unlike a threshold, does not jump with rounding.
        dark, bright = self.terms.fidelity
        np.clip((data - dark) / (bright - dark), 0, 1, out=out)

    def objective(self, sums: Sums) -> Objective:
        # A hot pixel's or a margin's misfit is the same whatever u is, and must not hide the gap.
        dark, bright = self.terms.fidelity
        most = _MOST_MISFIT * (bright - dark) ** 2 * self.structure.geometry.pixels
        return Objective(sums.energy, sums.gap, min(sums.energy, most))

    def primal_scale(self, sums: Sums) -> float:
        return 1.0


class _UpdatedMeans(_FixedMeans):
    """The energy whose means follow their classes, weighted by u (Duan, Chang and Tai)."""

    def objective(self, sums: Sums) -> Objective:
        # What better means would gain counts too, so that the run goes on until they have settled.
        return Objective(sums.energy, sums.gap + self._refit_gain(sums), sums.energy)

    def local_gap(self, sums: Sums) -> float | None:
        return sums.gap and sums.gap / max(sums.energy, abs(sums.gap))  # the means are not a tile's

    def refitted(self, sums: Sums) -> Energy:
        if self._refit_gain(sums) < sums.gap / 2:
            return self  # an unsettled u would pull the means together, for good
        fidelity = TwoClasses(*(mean for _, mean in self._sizes_and_means(sums)))
        return dataclasses.replace(self, terms=self.terms._replace(fidelity=fidelity))

    def _refit_gain(self, sums: Sums) -> float:
        changes = zip(self._sizes_and_means(sums), self.terms.fidelity, strict=True)
        return float(sum(size * (new - old) ** 2 for (size, new), old in changes))

    def _sizes_and_means(self, sums: Sums) -> list[tuple[float, float]]:
        """The size and mean of each class. Means stay put if theirs is empty, or if they merge."""
        old, (bright_size, bright_sum, total) = self.terms.fidelity, sums.named(ClassSums)
        sizes = (self.structure.geometry.pixels - bright_size, bright_size)
        new = [
            summed / size if size > 0.5 else mean
            for summed, size, mean in zip((total - bright_sum, bright_sum), sizes, old, strict=True)
        ]
        return list(zip(sizes, new if new[1] - new[0] > 1e-6 else old, strict=True))


def _checked_means(means: NDArray[Any]) -> Pair:
    if means.shape != (2,) or not all(isinstance(mean, numbers.Real) for mean in means):
        raise ValueError(f"means must be two numbers, dark and bright, not {means.tolist()!r}.")
    dark, bright = sorted(map(float, means))
    if not math.isfinite(bright - dark):
        raise ValueError(f"means must be finite, not {means.tolist()!r}.")
    if dark == bright:
        raise ValueError(f"means are equal ({dark:g}), so there are no two classes to tell apart.")
    return dark, bright
