"""The base classes of models and of pipelines, and the fields that many models share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from napari_ddm.checks import real_number
from napari_ddm.estimation.sample import FOR_TRIALS, Sample, Sampling
from napari_ddm.models.capabilities import Message, Mosaic, ReadWindow, WeightSearch
from napari_ddm.models.channels import checked, collapsed, value_of
from napari_ddm.models.energy import Energy, Outcome, Structure
from napari_ddm.models.messages import on_change, on_noise
from napari_ddm.models.operation import Operation
from napari_ddm.models.operation import Weight as Weight
from napari_ddm.models.operation import described as described
from napari_ddm.models.survey import Survey
from napari_ddm.tiling.geometry import Geometry

Solve: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]  # from pixels and a model to such a pair

_LARGEST_UNITLESS_WEIGHT = 1e8  # beyond it, squares overflow float32
# Models written for 0.1.0 have other names for two methods.
_RELEASED_NAMES = {"_findings": "_messages_on_samples", "_verdict": "_messages_on_result"}


def weight_field() -> Any:
    return described(
        None,
        "Weight",
        "How strongly to smooth: larger is smoother. Leave it empty to have it chosen from the "
        "image. Several numbers give one to each channel.",
        "numbers",
        per_channel=True,
    )


def strength_field() -> Any:
    return described(
        1.0,
        "Strength",
        "A multiple of the automatic weight: 1.5 is a little smoother, 0.7 a little sharper. "
        "Unlike a weight, it carries over from one image to the next.",
        "number",
    )


def offset_field(*, advanced: bool = False) -> Any:
    return described(
        None,
        "Offset",
        "The camera's value for no light. Leave it empty to have it estimated from the noise.",
        "numbers",
        per_channel=True,
        advanced=advanced,
    )


def regulariser_field() -> Any:
    return described(
        "hessian",
        "Structures",
        "hessian keeps spots, filaments and slopes smooth. tv keeps flat areas and sharp edges.",
    )


def isotropic_field() -> Any:
    return described(
        True,
        "Isotropic",
        "Treat edges in all directions alike. Off, edges along the axes are favoured.",
        advanced=True,
    )


class Model(Operation):
    """An energy to minimise, with its parameters: the interface that the solver calls."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for released, name in _RELEASED_NAMES.items():
            if released in vars(cls):
                setattr(cls, name, vars(cls)[released])

    @abstractmethod
    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure: ...

    @abstractmethod
    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        """The energy of one problem. Automatic values have been filled in."""

    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        if (psf := self._field_of_kind("psf")) and getattr(self, psf) is not None:
            return "with a PSF solves each frame alone, and takes no time_step"
        if self._is_filter:
            return "works on each frame alone, and takes no time_step"
        if automatic and self._weight_search() is None:
            return "has no estimate of its error, so time_step must be a number, not 'auto'"
        return None

    def _floors(self, channel: int) -> tuple[float, float]:
        """The background level, which is not blurred: in the result, and in the input image."""
        return 0.0, 0.0

    def _messages_on_result(self, outcomes: Sequence[Outcome], given: Self) -> list[Message]:
        """Messages on a finished run. `given` is the model before it was filled in."""
        return []

    # Automatic values.

    def _sampling(self) -> Sampling | None:
        """The sample that `_filled_in` and `_energy` need, if any."""
        return None

    def _psf_misfit(self, structure: Structure, read_window: ReadWindow) -> float | None:
        """The `psf_misfit` of a channel's sample, if `_filled_in` needs it."""
        return None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        """This model with its automatic values chosen, from a sample of each channel."""
        return self

    def _messages_on_samples(self, samples: Sequence[Sample]) -> list[Message]:
        """Messages on the samples from which this model was filled in."""
        return []

    def _weight_search(self) -> WeightSearch | None:
        """The search, if any, that refines the automatic weight which `_filled_in` chooses."""
        return None

    @property
    def _follows_iterate(self) -> bool:
        """Whether the model estimates values, such as class means, from the iterate."""
        return False

    def _as_solved(self, energies: Sequence[Energy]) -> Self:
        """This model with the values that follow the iterate, from each problem's energy."""
        return self

    def _estimate_class_means(self, mosaics: Iterable[Mosaic], solve: Solve) -> Self:
        """A copy with class means and the like estimated before the run, by solving `mosaics`.

        `solve` gives a mosaic's result, and its model `_as_solved`.
        """
        return self

    # A start from a coarser grid.

    def _coarsened(self, survey: Survey, intensity: float, pixel: float) -> Self | None:
        """The model for a coarser grid: `intensity` grey levels a unit, `pixel` times as wide.

        None if it cannot start from that problem's result, and the duals of its derivative.
        """
        return None


class Pipeline(Operation):
    """An operation that prepares the image, solves a model for it, and works on the solution.

    Those stages lie above the solver, which sees only the model.
    """

    @property
    @abstractmethod
    def _model(self) -> Model:
        """The model that the pipeline solves, before the image has set any of its values."""


class WeightedModel(Model):
    """A model whose regulariser has a weight: one, one for each channel, or automatic."""

    weight: Weight
    strength: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight is not None:
            self._set("weight", checked("weight", self.weight))
        self._set("strength", real_number("strength", self.strength, positive=True))
        if self.weight is not None and self.strength != 1:
            raise ValueError(
                "strength is a multiple of the automatic weight. Give weight or strength, not both."
            )

    @abstractmethod
    def _automatic_weight(self, sample: Sample) -> float:
        """The automatic weight for a channel's sample, or the first guess of a search for it."""

    def _sampling(self) -> Sampling | None:
        return Sampling() if self.weight is None else None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.weight is not None:
            return self
        return self._with_weight(collapsed([*map(self._automatic_weight, samples)]))

    @property
    def _weight(self) -> Weight:
        return self.weight

    def _with_weight(self, weight: Weight) -> Self:
        plain = {} if self.strength == 1 else {"strength": 1.0}
        return self._replace(weight=weight, **plain)

    def _strengthened(self, given: Self) -> Self:
        if given.strength == 1:
            return self
        return self._with_weight(collapsed((given.strength * np.ravel(self.weight or 0)).tolist()))

    def _weight_of(self, survey: Survey) -> float:
        return value_of(self.weight, survey.channel)

    def _check_unitless_weight(self) -> None:
        if self.weight is not None and np.max(self.weight) > _LARGEST_UNITLESS_WEIGHT:
            raise ValueError("weight is far too large. It has no unit here, and is seldom above 1.")


class LeastSquaresModel(WeightedModel):
    """A model whose data term is ½ Σ (u − f)², and whose weight is chosen by trials."""

    def _sampling(self) -> Sampling | None:
        return FOR_TRIALS._replace(sign_free=True) if self.weight is None else None

    def _messages_on_samples(self, samples: Sequence[Sample]) -> list[Message]:
        return on_noise(samples)

    def _messages_on_result(self, outcomes: Sequence[Outcome], given: Self) -> list[Message]:
        return on_change(outcomes, automatic=given.weight is None)
