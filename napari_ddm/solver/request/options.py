"""Validating the options of `solve` before any work starts, and launching small helper solves."""

import contextlib
import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import SPACE, default_axes
from napari_ddm.backends.base import Backend
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import cluster_address
from napari_ddm.backends.ray.backend import RayBackend
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.checks import positive_integer, real_number, truth
from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.source import Source
from napari_ddm.io.writers.output import Output, storable
from napari_ddm.local_solvers.selection import solver_kind
from napari_ddm.machine import usable_cores
from napari_ddm.methods.base import Method
from napari_ddm.methods.registry import choose_method
from napari_ddm.models.base import Model, Pipeline
from napari_ddm.models.energy import Structure
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.axes import Axes, InputArray, ProblemSlice
from napari_ddm.tiling.geometry import Geometry

USUAL_TOL = 1e-3
_LONGEST_TIME_STEP = 1e4  # beyond it, or below its inverse, float32 loses one axis's differences

TimeStep: TypeAlias = float | Literal["auto"] | None


class Companions(NamedTuple):
    """Further channels of the image's shape, in which objects are only measured."""

    channels: tuple[tuple[str | None, Source], ...] = ()  # each with its name
    before: int = 0  # how many of them precede the image's own


@dataclass(frozen=True)
class Request:
    """The validated arguments of a call to `solve`, in fields of the same names."""

    source: Source
    operation: Operation  # what was asked for
    model: Model  # whose energy is minimised: the operation itself, unless that is a pipeline
    mask: InputArray | None
    axes: Axes
    structure: Structure
    tile: tuple[int, ...] | None
    method: Method
    backend: Callable[[RunMonitor], Backend]
    workers: int | None
    tol: float
    max_iter: int | None
    dtype: np.dtype[Any]
    memory: int | None
    progress: bool
    spacing: tuple[float, ...] | None
    metadata: Metadata  # that goes into the result
    output: Output | None
    time_step: TimeStep = None
    follows_iterate: bool = False  # values such as class means are not settled ahead
    companions: Companions = Companions()
    earlier_warnings: tuple[str, ...] = ()  # from making its PSF, mask and metadata
    earlier_messages: tuple[str, ...] = ()  # likewise
    # For the notes: the links of the runs that made the image, and what was given for this one.
    chain: tuple[dict[str, Any], ...] = ()
    link: dict[str, Any] = field(default_factory=dict)
    raw: OpenedImage | None = None  # before earlier steps; objects are measured in it too
    titles: tuple[str, ...] = ()  # of the layers in which objects are measured, raw ones last
    # A colour picture whose objects are sought. `source` and `axes` then lack its colours' axis.
    colour: tuple[Source, Axes] | None = None

    @property
    def is_small(self) -> bool:
        """Whether a copy of the image in memory costs next to nothing."""
        return math.prod(self.axes.shape) <= 2**20

    @property
    def warnings(self) -> list[str]:
        """The warnings that are known before any pixel is read."""
        written = self.output.warnings if self.output else []
        of_model = [*self.operation._warnings(), *self.structure.warnings]
        return [*self.earlier_warnings, *of_model, *written]

    @property
    def pixel_type(self) -> np.dtype[Any]:
        """The type in which tiles hold the pixels: a float if masked ones are to be NaN."""
        own = self.source.dtype.newbyteorder("=")
        return np.result_type(own, np.float32) if self.mask else own

    @property
    def sources(self) -> list[Source]:
        return [self.source, self.mask.source] if self.mask else [self.source]

    @property
    def field_count(self) -> int:
        """How many numbers a subdomain keeps for each pixel."""
        return self.method._field_count(self.structure)

    @property
    def mutable_fields(self) -> int:
        """How many numbers a checkpoint keeps for each pixel."""
        return solver_kind(self.structure).mutable_fields(self.structure)

    def writing(self, **changes: Any) -> "Request":
        """A copy of the request with these changes to its output, if it has one."""
        return replace(self, output=self.output and replace(self.output, **changes))

    def stored_type(self, choice: str | None) -> np.dtype[Any]:
        """The output's dtype: the one named, the input's for "same", or else the usual one."""
        if choice == "same":
            return storable(self.source.dtype)
        return np.dtype(choice or (self.output.dtype if self.output else self.dtype))

    def describing(self, metadata: Metadata) -> "Request":
        """A copy of the request whose result gets this metadata, whatever spacing is solved."""
        metadata = metadata.part(_one_colour(self.colour[1])) if self.colour else metadata
        return replace(self.writing(metadata=metadata), metadata=metadata)

    def with_frames_apart(self, step: float | None) -> "Request":
        """A copy of the request with `time_step="auto"` resolved to this step between frames."""
        axes = replace(self.axes, joins_frames=step is not None)
        old, time = self.structure.geometry, self.structure.geometry.time
        assert time is not None
        if step is None:
            spacing = _without_nth(old.spacing, time)
            geometry = Geometry(axes.spatial_shape, spacing, old.dropped, _across(axes))
            tile = self.tile and _without_nth(self.tile, time)
        else:
            geometry, tile = old.stretched(step), self.tile
        structure = self.model._structure(geometry, self.dtype)
        return replace(self, axes=axes, structure=structure, tile=tile, time_step=step)

    def copied_slices(self) -> list[ProblemSlice]:
        """The slices of an alpha channel, which go into the result as they are."""
        if self.model._result_kind.labels:
            return []
        return [each for each in self.axes.slices() if each.channel is None]


def make_request(
    image: object,
    model: object,
    *,
    axes: object = None,
    spacing: object = None,
    tile: object = None,
    method: object = "overlap",
    backend: object = "threads",
    workers: object = None,
    tol: object = USUAL_TOL,
    max_iter: object = None,
    dtype: Any = np.float32,
    out: object = None,
    overwrite: object = False,
    memory: object = None,
    progress: object = False,
    time_step: object = None,
) -> Request:
    """Validate the arguments of `solve`, and return them as a `Request`."""
    source, operation = Source(image), checked_operation(model)
    model = operation._model if isinstance(operation, Pipeline) else operation
    opened = source.opened
    roles = Axes.parse(opened.axes if opened and axes is None else axes, source.shape)
    metadata = opened._metadata.with_axes(roles.names) if opened else Metadata.of(roles.names)
    chain, colour = tuple(opened._notes.get("chain", ())) if opened else (), None
    if operation._result_kind.numbered and dict(zip(roles.names, roles.shape, strict=True)).get(
        "S"
    ) in (3, 4):
        colour, index = (source, roles), _one_colour(roles)
        source, metadata = Source(indexed(source.array, index)), metadata.part(index)
        roles = Axes(roles.names.replace("S", ""), source.shape)
    if spacing is None:
        spacing = metadata.spacing
    if (between_frames := _time_step(time_step, roles, operation)) is not None:
        roles = replace(roles, joins_frames=True)
    geometry = _geometry(spacing, roles, between_frames)
    if spacing is not None:
        metadata = metadata.with_steps(along_space("spacing", spacing, roles))
    mask = InputArray.of(operation._mask, "mask", roles)
    operation._check_counts(roles.channels, roles.problems)
    precision, output = _float_type(dtype), None
    if out is not None:
        is_labels, has_table = operation._result_kind.labels, operation._result_kind.numbered
        stored = np.dtype(np.uint8) if is_labels else precision
        replaces = truth("overwrite", overwrite)
        output = Output.of(out, replaces, roles.shape, stored, metadata, is_labels)
        output = output.numbering(0) if has_table else output
    tolerance = real_number("tol", tol)
    if tolerance == 0 and max_iter is None:
        raise ValueError("tol=0 would never stop. Give max_iter too.")
    request = Request(
        source,
        operation,
        model,
        mask,
        roles,
        model._structure(geometry, precision),
        _tile_edges(tile, roles),
        choose_method(method, operation, len(geometry.shape)),
        choose_backend(backend),
        None if workers is None else positive_integer("workers", workers),
        tolerance,
        None if max_iter is None else positive_integer("max_iter", max_iter),
        precision,
        None if memory is None else bytes_in(memory),
        bool(progress),
        metadata.spacing,
        metadata,
        output,
        between_frames,
        chain=chain,
        colour=colour,
    )
    request = replace(request, link={"given": _given_settings(request)})
    if output:
        inputs = *request.sources, *(colour or ())[:1]
        output.check_path([path for each in inputs for path in each.paths()])
    return request


def _one_colour(axes: Axes) -> tuple[int | slice, ...]:
    """The index of a colour picture's first colour."""
    return tuple(0 if name == "S" else slice(None) for name in axes.names)


def checked_operation(model: object) -> Model | Pipeline:
    """Return what a user passed as `model`, or raise if it is no model or pipeline."""
    if not isinstance(model, Model | Pipeline):
        hint = f"Call it: {model.__name__}()" if isinstance(model, type) else "Try ROF()"
        raise TypeError(f"model must be a model, not {model!r}. {hint}.")
    return model


def _given_settings(request: Request) -> dict[str, Any]:
    """The settings that a recipe would need to repeat a request."""
    own = {"time_step": request.time_step, "max_iter": request.max_iter, "tol": request.tol}
    options = (own | {"method": request.method.name}).items()
    usual = ("tol", 1e-3), ("method", "overlap"), ("time_step", None), ("max_iter", None)
    return request.operation._changes() | dict(each for each in options if each not in usual)


def along_space(name: str, values: Any, axes: Axes) -> dict[int, Any]:
    names = "".join(axes.names[axis] for axis in axes.named_space)
    if not isinstance(values, list | tuple | np.ndarray) or np.ndim(values) != 1:
        raise TypeError(
            f"{name} must list a number for each spatial axis ({names}), not {values!r}."
        )
    if len(values) != len(names):
        raise ValueError(
            f"{name} has {len(values)} values, but needs one for each spatial axis ({names})."
        )
    return dict(zip(axes.named_space, values, strict=True))


def _without_nth(values: tuple[Any, ...], nth: int) -> tuple[Any, ...]:
    return values[:nth] + values[nth + 1 :]


def _time_step(given: object, axes: Axes, model: Operation) -> TimeStep:
    """The checked `time_step`. A single frame gets None, so one call suits movies and stills."""
    if given is None:
        return None
    if isinstance(given, str) and given != "auto":
        raise ValueError(f"time_step must be a number of pixels, 'auto' or None, not {given!r}.")
    step: TimeStep = "auto"
    if not isinstance(given, str):
        step = real_number("time_step", given, positive=True)
        if not 1 / _LONGEST_TIME_STEP <= step <= _LONGEST_TIME_STEP:
            raise ValueError(f"time_step is {step:g}. It is in pixels, and mostly from 0.5 to 4.")
    if len(axes.space) == 3 and "T" not in axes.names:
        raise ValueError(
            f"time_step is for movies, but the axes are {axes.names}. If one of them is time, say "
            "so with axes, such as 'TYX' or 'TZYX'."
        )
    if objection := model._why_frames_stay_apart(automatic=step == "auto"):
        raise ValueError(f"{type(model).__name__} {objection}.")
    return step if "T" in axes.names and axes.shape[axes.names.index("T")] > 1 else None


def _geometry(spacing: object, axes: Axes, time_step: TimeStep) -> Geometry:
    spacing = [1] * len(axes.named_space) if spacing is None else spacing
    given = along_space("spacing", spacing, axes)
    steps = {axis: real_number("spacing", step, positive=True) for axis, step in given.items()}
    relative = {axis: step / min(steps.values()) for axis, step in steps.items()}
    between_frames = time_step if isinstance(time_step, float) else 1.0
    return Geometry(
        axes.spatial_shape,
        tuple(relative.get(axis, between_frames) for axis in axes.space),
        tuple(nth for nth, axis in enumerate(axes.named_space) if axis not in axes.space),
        _across(axes),
        axes.space.index(axes.names.index("T")) if axes.joins_frames else None,
    )


def _across(axes: Axes) -> int:
    """The index, among the solved axes, of the one along which planes are stacked; 0 in 2D."""
    names = [axes.names[axis] for axis in axes.space]
    if len(names) == 4:
        return names.index("Z")
    return next(n for n, name in enumerate(names) if name not in "YX") if len(names) == 3 else 0


def _tile_edges(tile: object, axes: Axes) -> tuple[int, ...] | None:
    if tile is None:
        return None
    if not isinstance(tile, list | tuple | np.ndarray):
        return (positive_integer("tile", tile),) * len(axes.space)
    with_time = [axis for axis, name in enumerate(axes.names) if name in "T" + SPACE]
    if axes.joins_frames and len(tile) == len(with_time):
        given = dict(zip(with_time, tile, strict=True))
    else:
        given = along_space("tile", tile, axes)
    edges = {axis: positive_integer("tile", edge) for axis, edge in given.items()}
    return tuple(edges.get(axis, axes.shape[axis]) for axis in axes.space)


def _float_type(dtype: Any) -> np.dtype[Any]:
    try:
        chosen: np.dtype[Any] | None = np.dtype(dtype)
    except TypeError:
        chosen = None
    if dtype is None or chosen is None or chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")
    return chosen


def bytes_in(memory: object) -> int:
    if not isinstance(memory, str):
        return math.ceil(real_number("memory", memory, positive=True))

    from dask.utils import parse_bytes  # here, as dask takes a while to load

    with contextlib.suppress(ValueError, OverflowError):
        if memory.strip()[:1] in tuple("0123456789."):  # a unit alone would count as one of it
            return bytes_in(parse_bytes(memory))
    raise ValueError(f"memory must be a number of bytes or a size like '4GB', not {memory!r}.")


def choose_backend(backend: object) -> Callable[[RunMonitor], Backend]:
    """Check the `backend` option and return the backend's maker, without contacting anything."""
    if backend == "threads":
        return ThreadBackend
    return functools.partial(RayBackend, address=cluster_address(backend))


def _as_movie(spacing: tuple[float, ...]) -> dict[str, Any]:
    """The options with which four axes are solved together, at these steps over the finest.

    The energy treats all axes alike, so any may pass for time but the finest, which sets the unit.
    """
    finest, time = np.argsort(spacing)[:2].tolist()
    return {
        "axes": f"{SPACE[:time]}T{SPACE[time:]}",
        "spacing": _without_nth(spacing, time),
        "time_step": spacing[time] / spacing[finest],
    }


class AuxiliaryResult(NamedTuple):
    """The result of a small helper solve, such as a weight trial or a coarse initial guess."""

    image: NDArray[Any]  # if it was given its energy: in working units, and with any margin
    depth: float  # of its holes, as in `Survey`
    duals: NDArray[Any] | None  # of a run with a tolerance
    model: Operation


class AuxiliaryRuns(NamedTuple):
    """A launcher of small helper solves for the request `parent`, run locally and in its dtype."""

    parent: Request
    run: Callable[..., AuxiliaryResult]  # of a request, and of its one energy if that is known
    # Of a request: a context that gives a function from a weight and steps to their result.
    trials: Callable[[Request], AbstractContextManager[Callable[[float, int], NDArray[Any]]]]

    def request(self, image: NDArray[Any], model: Model, **options: Any) -> Request:
        usual = {"axes": default_axes(image.ndim), "tol": 0, "dtype": self.parent.dtype}
        if image.ndim == 4 and "axes" not in options:
            options |= _as_movie(options["spacing"])
        return make_request(image, model, workers=self._workers, **usual | options)

    def request_for(self, image: NDArray[Any], structure: Structure, max_iter: int) -> Request:
        """A request for one tile whose energy will be given, to the usual tolerance."""
        parent, axes = self.parent, Axes.parse(default_axes(image.ndim), image.shape)
        return Request(
            source=Source(image),
            operation=parent.model,
            model=parent.model,
            mask=None,
            axes=axes,
            structure=structure,
            tile=image.shape,
            method=choose_method("overlap", parent.model),
            backend=choose_backend("threads"),
            workers=self._workers,
            tol=USUAL_TOL,
            max_iter=max_iter,
            dtype=parent.dtype,
            memory=parent.memory,
            progress=False,
            spacing=None,
            metadata=Metadata.of(axes.names),
            output=None,
        )

    @property
    def _workers(self) -> int:
        return min(self.parent.workers or usable_cores(), usable_cores())

    def solve(self, image: NDArray[Any], model: Model, **options: Any) -> AuxiliaryResult:
        return self.run(self.request(image, model, **options))
