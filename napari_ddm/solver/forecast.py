"""Rough guesses at what a run will take, before it starts and while it goes on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.solver.plan import disk_needed, make_plan, memory_needed
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Record

# On one core, for a pixel: a step for each of its duals, a step's blur, and all that is not steps.
# These are fitted to benchmarks/hardware.py, deconvolution.py, weights.py and large.py.
_DUAL_SECONDS, _FIXED_SECONDS = 0.6e-9, 10e-9
_BLUR_SECONDS = {
    "direct": 15e-9,
    "separable": 15e-9,
    "planes": 30e-9,
    "cosine": 60e-9,
    "fft": 80e-9,
}
_TRIAL_SECONDS = 0.015  # for each step of a trial, to choose a channel's weight
_ON_DISK = 2.0  # times as long as in memory


class Forecast(NamedTuple):
    """The time, and the bytes of memory and of disk, that a run is expected to take."""

    seconds: float
    memory: int
    disk: int
    on_disk: bool  # the state does not fit in memory


def forecast(request: Request, steps: int | None = None) -> Forecast:
    """Forecast a run on this computer's threads, reading no pixel. `steps` are a preview's."""
    workers, room = request.workers or usable_cores(), usable_memory(request.memory)
    plan, structure = make_plan(request, workers, room, shares_transforms=True), request.structure
    model, step = request.model, _DUAL_SECONDS * structure.duals
    if blur := structure.blur:
        shape = structure.geometry.shape
        sides = zip(blur.pads(shape), shape, strict=True)
        padding = math.prod(1 + sum(pad) / n for pad, n in sides)
        step += padding * _BLUR_SECONDS[blur.way]
        step *= structure.extent.size / structure.geometry.pixels
    each = _FIXED_SECONDS + step * (steps or structure.usual_steps)
    seconds = each * math.prod(request.axes.shape) / workers * (_ON_DISK if plan.exact_steps else 1)
    if model._weight is None and (search := model._weight_search()):
        seconds += _TRIAL_SECONDS * search.steps * request.axes.channels
    disk = disk_needed(request, plan) if plan.exact_steps or request.output else 0
    return Forecast(seconds, memory_needed(request, plan, workers), disk, bool(plan.exact_steps))


def seconds_left(history: Sequence[Record], tol: float) -> float | None:
    """Estimate the seconds to `tol`, fitting the later half of the gaps by a power of the steps."""
    then, now = history[(len(history) - 1) // 2], history[-1]
    if not (then.gap and now.gap and 0 < tol < now.gap < then.gap):
        return None
    if now.iterations <= then.iterations:
        return None
    power = math.log(then.gap / now.gap) / math.log(now.iterations / then.iterations)
    steps = now.iterations * math.expm1(math.log(now.gap / tol) / max(power, 1))
    return steps * (now.seconds - then.seconds) / (now.iterations - then.iterations)


def seconds_to(history: Sequence[Record], steps: int) -> float:
    """Estimate the seconds until so many steps have been taken, at the pace of the last round."""
    now, (before, *_, began) = history[-1], history[-2] if len(history) > 1 else (0, 0.0)
    return (steps - now.iterations) * (now.seconds - began) / max(now.iterations - before, 1)
