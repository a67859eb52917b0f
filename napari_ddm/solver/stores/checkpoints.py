"""Checkpoints: saving a run, and recognising a saved one by its options and pixel checksum.

The manual gives the format.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm import __version__
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles, find_tile_file
from napari_ddm.models.base import Model
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.models.survey import Survey
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Record
from napari_ddm.solver.stores.repacking import repacked
from napari_ddm.tiling.boxes import Box

_VERSION = 2  # in version 1, deconvolution had more fields
# Their values in checkpoints that do not name them.
_ADDED_OPTIONS = {"strength": 1.0, "border": None, "offset": None, "normalize": "sum"}
_SLAB_PIXELS = 2**16  # fits the cache; thinner slabs cost more calls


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
    """The reader and writer of a run's checkpoints. It rejects other options before reading pixels.

    `released_checkpoints` has subclasses for those that version 0.1.0 left.
    """

    def __init__(self, request: Request, folder: WorkFolder) -> None:
        self._request, self._folder, self._extent = request, folder, request.structure.extent
        self._identity = {"options": _options(request)}
        self._found: Any = None
        try:
            self._found = folder.read_checkpoint()
            if self._found is not None and self._found["version"] not in (1, _VERSION):
                self._reject("was made by a later version of napari-ddm")
            if self._found is not None:
                self._check_options(_ADDED_OPTIONS | self._found["options"])
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            self._reject(f"is damaged ({error!r})")

    def load(self, surveys: list[Survey], energies: list[Energy], model: Model) -> Saved | None:
        """Return what was saved of this very run, if anything. `model` has its automatic values."""
        self._identity["data"] = [f"{survey.checksum:016x}" for survey in surveys]
        self._identity["units"] = [[each.units.offset, each.units.scale] for each in energies]
        given = _fields(self._request.model)
        self._identity["automatic"] = {k: v for k, v in _fields(model).items() if v != given[k]}
        is_stale = self._found is not None and self._compare(self._found)
        if (problems := self._saved_problems()) is None:
            return None
        saved = Saved(problems, self._history, is_stale)
        if self._found["version"] == 1 and energies[0].structure.scaled:
            return self._migrated(saved, energies[0])
        return saved

    def _migrated(self, saved: Saved, energy: Energy) -> Saved:
        """Rewrite a deconvolution's checkpoint of version 1. Until that is done, the old stands."""
        problems = [each._replace(state=repacked(each.state, energy)) for each in saved.problems]
        saved = saved._replace(problems=problems)
        self.save(
            saved,
            {key: self._found.get(key, {}) for key in ("automatic", "units")}
            if saved.is_stale
            else {},
        )
        self._folder.keep_only({file.name for each in problems for file in each.state.members})
        return saved

    def _check_options(self, theirs: dict[str, Any]) -> None:
        ours = self._identity["options"]
        if other := [key for key in ours if not _is_same(theirs.get(key), ours[key])]:
            self._reject(f"is of a run with another {' and '.join(other)}")

    def _compare(self, found: dict[str, Any]) -> bool:
        """Reject a checkpoint of other pixels, and return whether its automatic values differ."""
        is_stale = bool(found.get("automatic", {}) != self._identity["automatic"])
        fixed = ("data",) if is_stale else ("data", "units")  # an automatic offset is in the units
        if any(found.get(key) != self._identity[key] for key in fixed):
            self._reject("is of a run on other pixels")
        return is_stale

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

    def save(self, saved: Saved, identity: Mapping[str, Any] = {}) -> None:
        """Write a checkpoint. One with no problems only marks which run owns the folder's files.

        `identity` has any values that are still those of an earlier run.
        """
        problems = [
            {
                "rounds": [[steps, sums.numbers] for steps, sums in log],
                "notes": notes,
                "pieces": [[file.name, file.box.start, file.box.stop] for file in state.members],
            }
            for log, notes, state in saved.problems
        ]
        self._folder.write_checkpoint(
            {
                "version": _VERSION,
                "software": __version__,
                **self._identity,
                **identity,
                "problems": problems,
                "history": saved.history,
            },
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


def _is_same(theirs: Any, ours: Any) -> bool:
    """Whether two options agree. The viewer of 0.1.0 listed a shared PSF once for each channel."""
    if isinstance(theirs, list) and isinstance(ours, list) and ours in theirs:
        return all(each == ours for each in theirs)
    return bool(theirs == ours)


def _options(request: Request) -> Any:
    """The options that decide a run's result, as JSON. A mask counts in the pixels' checksum.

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
    mask = model._field_of_kind("mask")
    fields = {k: _with_arrays_hashed(v) for k, v in model._values().items() if k != mask}
    return json.loads(json.dumps(fields))


def _with_arrays_hashed(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_with_arrays_hashed, value))
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()]
    return value.item() if isinstance(value, np.generic) else value


def checksum(pixels: NDArray[Any], start: tuple[int, ...]) -> int:
    """Checksum Σ bits(pixel) · Π key(axis, index) mod 2⁶⁴ of pixels that begin at `start`.

    Keys are odd, so a change to any one pixel changes it. It is no defence against forgery.
    """
    keys = [_checksum_keys(axis, at, pixels.shape[axis]) for axis, at in enumerate(start)]
    total, rows = 0, max(_SLAB_PIXELS // pixels.shape[-1], 1)
    for plane in np.ndindex(pixels.shape[:-2]):
        plane_key = math.prod(int(keys[axis][at]) for axis, at in enumerate(plane))
        for y in range(0, pixels.shape[-2], rows):
            bits = pixels[plane][y : y + rows].astype(np.float64).view(np.uint64)
            bits ^= bits >> np.uint64(32)  # or whole numbers would have no low bits
            total += plane_key * int(np.einsum("yx,x->y", bits, keys[-1]) @ keys[-2][y : y + rows])
    return total % 2**64


def _checksum_keys(axis: int, first: int, count: int) -> NDArray[Any]:
    """The checksum's odd keys for a run of indices along an axis, from SplitMix64."""
    keys: NDArray[Any] = np.arange(first, first + count, dtype=np.uint64)
    keys = (keys * 4 + axis + 1) * 0x9E3779B97F4A7C15
    keys = (keys ^ (keys >> 30)) * 0xBF58476D1CE4E5B9
    keys = (keys ^ (keys >> 27)) * 0x94D049BB133111EB
    return np.asarray((keys ^ (keys >> 31)) | 1)
