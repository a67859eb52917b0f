"""Resuming the unfinished runs of version 0.1.0 whose settings now stand for another energy.

A deconvolution with an automatic weight may have had a mirrored border, and its checkpoint may name
no weight. But it holds the iterate, and the regulariser's share of the energy, whose ratio is that
weight. The run goes on with both.

The checkpoint of `Objects` knows only the normalised image, which today's sample may change a
little. The energy is convex, so the run goes on from that iterate to today's minimum.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from ddm_kernels import norms
from ddm_kernels.fidelities import RegulariserSums, Unconstrained
from ddm_kernels.layout import DUAL, PRIMAL, fields_of, new_state
from ddm_kernels.rows import Coupling, Terms
from ddm_kernels.sweep import Sweep

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.work_folder.tile_files import TileFiles
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.models.base import Model
from napari_ddm.models.channels import collapsed
from napari_ddm.models.counted_objects import Foreground
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.models.survey import Survey
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.stores.checkpoints import Checkpoints, Saved

Started = TypeVar("Started")
OpenCheckpoints: TypeAlias = Callable[[WorkFolder], Checkpoints]

_MIRRORED = (
    "The unfinished work is from napari-ddm 0.1.0, and goes on with its mirrored border and its "
    "weight. A new run would be better."
)


class _OtherPixelsError(Exception):
    """The error for a checkpoint that supplied a run's model but is of another image."""


def start_or_resume(
    request: Request,
    folder: WorkFolder,
    monitor: RunMonitor,
    start: Callable[[Request, OpenCheckpoints], Started],
) -> Started:
    """Call `start` with the request and checkpoint class that suit any saved run, even 0.1.0's."""
    if request.output and (mirrored := _as_mirrored(request.model)):
        folder.open()
        if model := _MirroredCheckpoints(request, mirrored, folder).saved_model():
            structure = model._structure(request.structure.geometry, request.dtype)
            resumed = replace(request, operation=model, model=model, structure=structure)
            with contextlib.suppress(_OtherPixelsError):
                run = start(resumed, partial(_MirroredCheckpoints, request, model))
                monitor.warn(_MIRRORED)
                return run
    kind = _ObjectCheckpoints if isinstance(request.model, Foreground) else Checkpoints
    return start(request, partial(kind, request))


def _as_mirrored(model: Model) -> Deconvolution | None:
    """The mirror-border model that 0.1.0 used for a default deconvolution, at weight 1; or None."""
    if not isinstance(model, Deconvolution) or model.regularizer == "adaptive":
        return None
    if (model.weight, model.border, model.offset, model.strength) != (None, None, None, 1):
        return None
    return replace(model, weight=1.0, border="mirror")


class _MirroredCheckpoints(Checkpoints):
    """Checkpoints of a 0.1.0 mirror-border deconvolution, which solves `model` for `request`."""

    def __init__(self, request: Request, model: Deconvolution, folder: WorkFolder) -> None:
        super().__init__(request, folder)
        self._model = model
        self._structure = model._structure(request.structure.geometry, request.dtype)
        self._extent, self._identity["inherited"] = self._structure.extent, True

    def saved_model(self) -> Deconvolution | None:
        """The model with the saved run's weights, or None if that run had an open border."""
        found, request = self._found, self._request
        if not found or not found.get("problems"):
            return None
        if found.get("inherited"):
            saved_weights = np.ravel(found["automatic"]["weight"]).tolist()
            return self._model._with_weight(collapsed(saved_weights))
        if "border" in found["options"] or not (problems := self._saved_problems()):
            return None
        weights: dict[Any, float] = {}
        saved = zip(request.axes.solved_slices(), problems, found["units"], strict=True)
        for where, (log, _, state), (_, scale) in saved:
            if not weights.get(where.channel):
                working = _working_weight(self._structure, state, log[-1][1], request.dtype)
                weights[where.channel] = working * (1 if self._model.noise == "poisson" else scale)
        by_channel = [weights[channel] for channel in sorted(weights)]
        return self._model._with_weight(collapsed(by_channel))

    def load(self, surveys: list[Survey], energies: list[Energy], model: Model) -> Saved:
        if (saved := super().load(surveys, energies, model)) is None:
            raise _OtherPixelsError
        return saved

    def _compare(self, found: dict[str, Any]) -> bool:
        return super()._compare(found | {"automatic": self._identity["automatic"]})


class _ObjectCheckpoints(Checkpoints):
    """The checkpoints of `Objects`. One of 0.1.0 may have another weight and normalised image."""

    def _check_options(self, theirs: dict[str, Any]) -> None:
        own = {} if "software" in self._found else {"weight": self._identity["options"]["weight"]}
        super()._check_options(theirs | own)

    def _compare(self, found: dict[str, Any]) -> bool:
        weight, data = self._identity["options"]["weight"], self._identity["data"]
        if "software" in found or (found["options"]["weight"], found.get("data")) == (weight, data):
            return super()._compare(found)
        return True


def _working_weight(
    structure: Structure, state: TileFiles, sums: Sums, dtype: np.dtype[Any]
) -> float:
    """Recover a saved run's weight, in normalised units, from its iterate and energy sums."""
    kernel, total = structure.derivative.kernel(structure.geometry), 0.0
    terms = Terms(Unconstrained(), kernel, norms.Euclidean(), 1.0)
    for file in state.members:
        box = file.box.essential_domain(structure.derivative_reach, structure.image)
        fields = new_state(box.shape, DUAL + structure.duals, dtype)
        state.read(box, fields_of(fields, box.shape)[PRIMAL][None])
        sweep = Sweep(fields, box.shape[-1], file.box.within(box), 0.0)
        total += Sums.of(sweep.run(terms, Coupling(), NO_STEPS)).named(RegulariserSums).penalty
    return sums.named(RegulariserSums).penalty / (total or 1)
