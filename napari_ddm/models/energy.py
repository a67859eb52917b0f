"""An energy as the methods see it: its structure, its terms, and its sums over pixels."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.estimation.not_data import FILL_REACH
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.derivatives import Derivative
from napari_ddm.operators.pilot import Pilot
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.geometry import Geometry

Statistics = TypeVar("Statistics", bound=NamedTuple)


class Sums(NamedTuple):
    """The energy, duality gap and statistics of a tile's core or the image, in working units."""

    energy: float = 0.0
    gap: float = 0.0  # the duality gap
    statistics: tuple[float, ...] = ()  # the fidelity's own, which `named` reads

    @classmethod
    def of(cls, numbers: Iterable[float]) -> "Sums":
        """Build sums from a flat list of numbers, as kernels give it and checkpoints keep it."""
        energy, gap, *statistics = map(float, numbers)
        return cls(energy, gap, tuple(statistics))

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> "Sums":
        columns = list(zip(*(part.numbers for part in parts), strict=True))
        return cls.of(map(sum, columns)) if columns else cls()

    @property
    def numbers(self) -> tuple[float, ...]:
        return self.energy, self.gap, *self.statistics

    def named(self, kind: type[Statistics]) -> Statistics:
        return kind._make(self.statistics[: len(kind._fields)])

    def plus_energy(self, energy: float) -> "Sums":
        return self._replace(energy=self.energy + energy)


@dataclass(frozen=True)
class Structure:
    """The form of an energy: its operators, geometry and other traits that need no pixel data."""

    geometry: Geometry
    derivative: Derivative
    blurs: tuple[Blur, ...] = ()  # none, one, or one for each channel, all of one shape
    smoothed: bool = False  # the norm has a constant component, and the dual one more
    scaled: bool = False  # the data term is smooth, and steps are scaled by the intensity
    accepts_missing: bool = False  # the fidelity takes NaN for a pixel that is not data
    usual_steps: int = 200  # at the automatic weight; only for forecasts
    # With an open border, how far the unknown goes on beyond the image. Its pixels there have
    # negative coordinates, or ones past the image's shape.
    margin: Reach | None = None
    pilots: tuple[Pilot, ...] = ()  # with local weights from a pilot, one for each of `blurs`
    warnings: tuple[str, ...] = ()  # of what was done to make the model suit the image
    same_on_disk: bool = False  # a run from the disk is to take the very steps of one in memory
    starts_cold: bool = False  # never from a coarser grid

    @property
    def is_open(self) -> bool:
        return self.margin is not None

    @functools.cached_property
    def image(self) -> Box:
        return Box.of_shape(self.geometry.shape)

    @property
    def extent(self) -> Box:
        """The box on which the unknown lies: the image, and any margin of an open border."""
        return self.image.grown(self.margin) if self.margin else self.image

    @property
    def blur(self) -> Blur | None:
        return self.blurs[0] if self.blurs else None

    @property
    def fills_holes(self) -> bool:
        """Whether missing pixels start from a guess. Behind a blur, all pixels start alike."""
        return self.accepts_missing and not self.blur

    def of_channel(self, channel: int) -> "Structure":
        own = slice(channel, channel + 1) if len(self.blurs) > channel else slice(None)
        return dataclasses.replace(self, blurs=self.blurs[own], pilots=self.pilots[own])

    @property
    def ndim(self) -> int:
        return len(self.geometry.shape)

    @functools.cached_property
    def duals(self) -> int:
        return self.derivative.components(self.ndim) + self.smoothed

    @property
    def derivative_reach(self) -> Reach:
        return self.derivative.reach(self.ndim)

    @functools.cached_property
    def reach(self) -> Reach:
        """How far around a pixel the energy's term at that pixel reads."""
        return self.derivative_reach | self.blur.reach if self.blur else self.derivative_reach

    @property
    def input_reach(self) -> Reach:
        """How far around a pixel a tile reads to tell whether it is data, and its local weight."""
        axes, across = range(self.ndim), self.geometry.across if self.ndim == 3 else None
        sideways = tuple(FILL_REACH * (self.is_open and axis != across) for axis in axes)
        reaches = (pilot.reach for pilot in self.pilots)
        return functools.reduce(operator.or_, reaches, Reach(sideways, sideways))

    @property
    def measuring_reach(self) -> Reach:
        """How far around a pixel the energy's and the gap's terms at that pixel read."""
        return self.reach | self.derivative_reach.adjoint | self.input_reach


class Objective(NamedTuple):
    """The energy of an iterate, and how near the minimum it is, in working units."""

    energy: float
    gap: float | None  # None where no useful bound is known
    reference: float  # the energy to which the gap is relative
    change: float | None = None  # of the picture in the last round, over its contrast, if known


@dataclass(frozen=True)
class Energy:
    """One problem's energy, Σ F(u) + ‖Au − f‖₁ + weight · N(Ku).

    The middle term is there only with a blur. If the structure is `scaled`, the fidelity is instead
    the data term behind the blur. A model whose energy needs more overrides these defaults.
    """

    structure: Structure
    terms: Terms
    units: Units
    power: int  # the energy scales with this power of the intensity
    span: float  # about how far apart the minimiser's values lie, in working units
    convexity: float = 0.0  # F − convexity · u²/2 is convex
    # Brighter pixels count as this in deconvolution's `Statistics`.
    cap: float = field(default=math.inf, kw_only=True)
    # After the first round, the iterate is corrected by the result of its `coarser_level`.
    by_levels: bool = field(default=False, kw_only=True)

    @property
    def result_units(self) -> Units:
        return self.units

    @property
    def rounding_level(self) -> float:
        """The energy below which a value is 0 but for rounding."""
        return 0.0

    @property
    def blank(self) -> float | None:
        """The result's value, in working units, where the data is −∞; None if it never is."""
        return None

    def data_on(self, domain: Box, pixels: NDArray[Any]) -> NDArray[Any]:
        """The data on a part of the extent, from the image's pixels there."""
        return pixels

    def local_weights(self, pilot: NDArray[Any], sums: Sums, out: NDArray[Any]) -> None:
        """Write local weights from part of the pilot and all its sums, if there are `pilots`."""
        raise NotImplementedError

    def coarser_level(self) -> tuple["Energy", tuple[int, ...]] | None:
        """The energy of the means of blocks, in these working units, and a block's edges.

        It is None unless solving that first saves time.
        """
        return None

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the first iterate, pixel by pixel. `out` holds any guess from a coarser grid."""
        out[...] = data

    def mend(self, data: NDArray[Any], first: NDArray[Any]) -> None:
        """Repair a whole tile's image or first iterate in place, from pixels at most 2 away."""

    def constrain(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        """Put back into the iterate `out` any values that must hold exactly."""

    def free_pixels(self, data: NDArray[Any]) -> NDArray[Any] | None:
        """A mask of the pixels where the iterate can change, or None for everywhere."""
        return None

    def objective(self, sums: Sums) -> Objective:
        return Objective(sums.energy, None if self.structure.blur else sums.gap, sums.energy)

    def local_gap(self, sums: Sums) -> float | None:
        """A tile's gap relative to its own energy: a sign of progress, and no bound."""
        _, gap, reference, _ = self.objective(sums)
        return gap and gap / max(reference, abs(gap))

    def primal_scale(self, sums: Sums) -> float:
        """The iterate's typical change while its duals cross their range, to balance step sizes.

        Not used where the energy is strongly convex. With scaled steps, it is in units of the
        metric, and 0 if the start is the minimiser.
        """
        raise NotImplementedError

    def refitted(self, sums: Sums) -> "Energy":
        """The energy for the next round, where it has parameters that follow the iterate."""
        return self


class Outcome(NamedTuple):
    """One problem's survey, energy and sums at the end of a run."""

    survey: Survey
    energy: Energy
    sums: Sums
