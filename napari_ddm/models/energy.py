"""An energy as the methods see it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.models.survey import Geometry
from napari_ddm.models.units import Units
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.derivatives import Derivative
from napari_ddm.tiling.boxes import Reach

# Over the image, in working units: the energy, the duality gap, then the fidelity's tallies.
Sums: TypeAlias = Sequence[float]


@dataclass(frozen=True)
class Structure:
    """What can be said of an energy before any pixel is read."""

    geometry: Geometry
    derivative: Derivative
    blurs: tuple[Blur, ...] = ()  # none, one, or one for each channel, all of one shape
    smoothed: bool = False  # the norm has a constant component, and the dual one more
    scaled: bool = False  # the data term is smooth, and steps are scaled by the intensity

    @property
    def blur(self) -> Blur | None:
        return self.blurs[0] if self.blurs else None

    def of_channel(self, channel: int) -> "Structure":
        return dataclasses.replace(self, blurs=self.blurs[channel : channel + 1] or self.blurs)

    @property
    def ndim(self) -> int:
        return len(self.geometry.shape)

    @property
    def duals(self) -> int:
        return self.derivative.components(self.ndim) + self.smoothed

    @property
    def derivative_reach(self) -> Reach:
        return self.derivative.reach(self.ndim)

    @property
    def reach(self) -> Reach:
        """What the energy's term at one pixel reads."""
        return self.derivative_reach | self.blur.reach if self.blur else self.derivative_reach


class Objective(NamedTuple):
    """How near the minimum an iterate is, in working units."""

    energy: float
    gap: float | None  # None where no useful bound is known
    reference: float  # the energy to which the gap is relative


@dataclass(frozen=True)
class Energy:
    """Σ F(u) + ‖Au − f‖₁ + weight · N(Ku) for one problem; the middle term only with a blur.

    If the structure is `scaled`, the fidelity is instead the data term behind the blur.

    A model whose energy needs more than these defaults overrides them.
    """

    structure: Structure
    terms: Terms
    units: Units
    power: int  # the energy scales with this power of the intensity
    span: float  # about how far apart the minimiser's values lie, in working units
    convexity: float = 0.0  # F − convexity · u²/2 is convex

    @property
    def result_units(self) -> Units:
        return self.units

    @property
    def rounding_level(self) -> float:
        """An energy this small is 0 but for rounding."""
        return 0.0

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the first iterate, pixel by pixel. `out` holds any guess from a coarser grid."""
        out[...] = data

    def constrain(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        """Put back any values that must hold exactly."""

    def free_pixels(self, data: NDArray[Any]) -> NDArray[Any] | None:
        """Where the iterate can change, or None for everywhere."""
        return None

    def objective(self, sums: Sums) -> Objective:
        return Objective(sums[0], None if self.structure.blur else sums[1], sums[0])

    def local_gap(self, sums: Sums) -> float | None:
        """A tile's gap relative to its own energy: a sign of progress, and no bound."""
        _, gap, reference = self.objective(sums)
        return gap and gap / max(reference, abs(gap))

    def primal_scale(self, sums: Sums) -> float:
        """About how far a pixel moves while its duals cross their range: it balances the steps.

        Not used where the energy is strongly convex. With scaled steps, it is in units of the
        metric, and 0 if the start is the minimiser.
        """
        raise NotImplementedError

    def refitted(self, sums: Sums) -> "Energy":
        """The energy for the next round, where it has parameters that follow the iterate."""
        return self
