"""What the denoising models with a squared misfit have in common."""

from collections.abc import Sequence
from typing import Self

from napari_ddm.estimation.sample import FOR_TRIALS, Sample, Sampling
from napari_ddm.models.base import WeightedModel
from napari_ddm.models.capabilities import Remark
from napari_ddm.models.energy import Outcome
from napari_ddm.models.remarks import on_change, on_noise


class LeastSquaresModel(WeightedModel):
    """A model whose data term is ½ Σ (u − f)², and whose weight is chosen by trials."""

    def _sampling(self) -> Sampling | None:
        return FOR_TRIALS._replace(sign_free=True) if self.weight is None else None

    def _findings(self, samples: Sequence[Sample]) -> list[Remark]:
        return on_noise(samples)

    def _verdict(self, outcomes: Sequence[Outcome], given: Self) -> list[Remark]:
        return on_change(outcomes, automatic=given.weight is None)
