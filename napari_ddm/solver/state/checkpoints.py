"""Checkpoints: saving a run, and recognising a saved one. The manual gives the format."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from napari_ddm.io.tile_files import TileFile, TileFiles, find_tile_file
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.models.base import Model
from napari_ddm.models.channels import collapsed
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.models.survey import Survey
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Record
from napari_ddm.solver.state.first_release import working_weight
from napari_ddm.tiling.boxes import Box

_VERSION = 1
# Their values in checkpoints that do not name them.
_ADDED_OPTIONS = {"strength": 1.0, "border": None, "offset": None}


class NotInheritedError(Exception):
    """The checkpoint whose model a run took on is of other pixels, and is to be overwritten."""


class SavedProblem(NamedTuple):
    """One problem in a checkpoint: each round's steps and sums, its stepper's notes, its state."""

    log: list[tuple[int, Sums]]
    notes: dict[str, float]
    state: TileFiles


class Saved(NamedTuple):
    """The contents of a checkpoint. It is stale if its automatic values may not be this run's."""

    problems: list[SavedProblem]
    history: list[Record]
    is_stale: bool = False


class Checkpoints:
    """A run's checkpoints. One for other options is refused at once, before any pixel is read."""

    def __init__(self, request: Request, folder: WorkFolder) -> None:
        self._request, self._folder, self._extent = request, folder, request.structure.extent
        self._identity = {"options": _options(request)}
        self._found: Any = None
        try:
            self._found = folder.read_checkpoint()
            if self._found is not None and self._found["version"] != _VERSION:
                self._reject("was made by a later version of napari-ddm")
            if self._found is not None:
                theirs = _ADDED_OPTIONS | self._found["options"]
                if other := [k for k, v in self._identity["options"].items() if theirs.get(k) != v]:
                    self._reject(f"is of a run with another {' and '.join(other)}")
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            self._reject(f"is damaged ({error!r})")

    def inherited_model(self) -> Model | None:
        """The model of the saved run, if the request's now stands for another energy."""
        request, found = self._request, self._found
        if not found or not found.get("problems") or not (model := request.model._first_released):
            return None
        if "border" in found["options"]:  # which that release did not have
            weight = found["automatic"]["weight"] if found.get("inherited") else None
            return (
                None if weight is None else model._with_weight(collapsed(np.ravel(weight).tolist()))
            )
        structure = model._structure(request.structure.geometry, request.dtype)
        weights: dict[Any, float] = {}
        self._extent = structure.extent
        if not (problems := self._saved_problems()):
            return None
        for where, problem, units in zip(
            request.axes.solved_slices(), problems, found["units"], strict=True
        ):
            if not weights.get(where.channel):
                working = working_weight(
                    structure, problem.state, problem.log[-1][1], request.dtype
                )
                weights[where.channel] = model._weight_from(working, scale=units[1])
        return model._with_weight(collapsed([weights[channel] for channel in sorted(weights)]))

    def load(self, surveys: list[Survey], energies: list[Energy], model: Model) -> Saved | None:
        """What was saved of this very run, if anything. `model` has its automatic values."""
        self._identity["data"] = [f"{survey.checksum:016x}" for survey in surveys]
        self._identity["units"] = [[each.units.offset, each.units.scale] for each in energies]
        given = _fields(self._request.model)
        self._identity["automatic"] = {k: v for k, v in _fields(model).items() if v != given[k]}
        is_stale = (self._found or {}).get("automatic", {}) != self._identity["automatic"]
        if self._request.inherited:
            self._identity["inherited"], is_stale = True, False
        fixed = ("data",) if is_stale else ("data", "units")  # an automatic offset is in the units
        if self._found is not None and any(self._found.get(k) != self._identity[k] for k in fixed):
            self._reject("is of a run on other pixels")
        problems = self._saved_problems()
        if problems is None and self._request.inherited:
            raise NotInheritedError
        return None if problems is None else Saved(problems, self._history, is_stale)

    def _saved_problems(self) -> list[SavedProblem] | None:
        if self._found is None:
            return None
        fresh = self._folder.state
        try:
            self._folder.adopt(self._found["folder"])
            self._history = [Record(*record) for record in self._found["history"]]
            return list(map(self._saved_problem, self._found["problems"]))
        except (OSError, KeyError, TypeError, ValueError) as error:
            self._folder.state = fresh
            self._reject(f"is damaged: {error}")
        return None

    def save(self, saved: Saved) -> None:
        """With no problems, it only says whose the files in the folder are."""
        problems = [
            {
                "rounds": [[steps, sums.numbers] for steps, sums in log],
                "notes": notes,
                "pieces": [[file.name, file.box.start, file.box.stop] for file in state.members],
            }
            for log, notes, state in saved.problems
        ]
        self._folder.write_checkpoint(
            {"version": _VERSION, **self._identity, "problems": problems, "history": saved.history},
            (file.name for problem in saved.problems for file in problem.state.members),
        )

    def _saved_problem(self, described: dict[str, Any]) -> SavedProblem:
        files: list[TileFile] = []
        for name, start, stop in described["pieces"]:
            box, is_plain = Box(tuple(start), tuple(stop)), name.replace("-", "").isalnum()
            if not (found := is_plain and find_tile_file(self._folder.state, name, box)):
                raise OSError(f"its file {name!r} is missing or incomplete")
            files.append(found)
        if sum(file.box.size for file in files) != self._extent.size:
            raise ValueError("its files do not cover the image")
        log = [(int(steps), Sums.of(sums)) for steps, sums in described["rounds"]]
        return SavedProblem(log, described["notes"], TileFiles(self._folder.state, tuple(files)))

    def _reject(self, reason: str) -> None:
        output, self._found = self._request.output, None
        if output and not output.overwrite:
            raise ValueError(
                f"The unfinished work in {str(self._folder.path)!r} {reason}. Choose another path, "
                "or allow overwrite to discard it."
            )


def _options(request: Request) -> Any:
    """All that decides the result. Per-pixel inputs count with the pixels, by their checksum.

    Tiles, workers, memory and the backend may change.
    """
    options = {
        "model": type(request.model).__name__,
        **_fields(request.model),
        "shape": request.axes.shape,
        "axes": request.axes.names,
        "spacing": request.structure.geometry.spacing,
        "method": request.method.name,
        "tol": request.tol,
        "max_iter": request.max_iter,
        "dtype": request.dtype.name,
    }
    return json.loads(json.dumps(options))


def _fields(model: Model) -> Any:
    with_pixels = model._input_fields().values()
    fields = {k: _digested(value) for k, value in model._values().items() if k not in with_pixels}
    return json.loads(json.dumps(fields))


def _digested(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_digested, value))
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()]
    return value.item() if isinstance(value, np.generic) else value
