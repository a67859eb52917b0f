"""The costly kernels that a request needs, and whether numba's cache has them already."""

import contextlib
import inspect
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from ddm_kernels import compilation, scaled, wavefronts
from ddm_kernels.rows import Terms
from numba.core.caching import FunctionCache

from napari_ddm.models.survey import Survey
from napari_ddm.solver.request.options import Request

# To compile on one core. Scaled steps bring several smaller kernels with them.
_SWEEP_SECONDS, _SCALED_SECONDS = 3.0, 7.0
_SWEEPS: dict[int, Any] = {2: wavefronts.sweep_2d, 3: wavefronts.sweep_3d, 4: wavefronts.sweep_4d}
_OPEN_NUMBERS = "weight", "offset", "noise", "background", "gain"


class Kernel(NamedTuple):
    """One compiled variant of a kernel, as far as it can be told before any pixel is read."""

    source: Path
    name: str
    types: tuple[str, ...]  # parts of numba's names for its arguments' types
    seconds: float  # to compile it, and the kernels that come with it

    def was_cached(self, moment: float = math.inf) -> bool:
        """Whether numba had it at a `time.time()`, or has it now, for this source and Python."""
        python = f"py{sys.version_info.major}{sys.version_info.minor}"
        wanted = [each.encode() for each in (numba.__version__, *self.types)]
        for index in _indexes(f"{self.source.stem}.{self.name}_*.{python}*.nbi"):
            with contextlib.suppress(OSError):
                is_current = self.source.stat().st_mtime <= index.stat().st_mtime < moment
                if is_current and all(map(index.read_bytes().__contains__, wanted)):
                    return True
        return False


def main_kernel(request: Request) -> Kernel:
    """The kernel that takes a request's steps, and most of its time to compile."""
    structure = request.structure
    sweep = _SWEEPS[structure.ndim]
    function = inspect.unwrap(scaled.step_bands if structure.scaled else sweep)
    terms = _stand_in_terms(request)
    names = (str(numba.typeof(each)) for each in (terms.fidelity, terms.operator, terms.norm))
    types = f"Terms({', '.join(names)}, ", f"array({request.dtype.name}, 4d"
    seconds = _SCALED_SECONDS if structure.scaled else _SWEEP_SECONDS
    return Kernel(Path(inspect.getfile(function)), function.__name__, types, seconds)


def seconds_compiling(start: float, end: float) -> float:
    """How long this process compiled the kernels that it cached between two `time.time()`s."""
    seconds = 0.0
    dispatchers: list[Any] = list(compilation._dispatchers)
    for each in dispatchers:
        with contextlib.suppress(OSError):
            indexes = _indexes(f"*.{each.py_func.__qualname__}-*.nbi")
            if any(start <= index.stat().st_mtime <= end for index in indexes):
                found = each.get_metadata().values()  # None for one that came from the cache
                seconds += sum(own["timers"].get("compiler_lock", 0) for own in found if own)
    return seconds


def cache_folder() -> Path | None:
    """Where numba keeps our kernels, or None if no folder is writable."""
    try:
        return Path(FunctionCache(inspect.unwrap(wavefronts.sweep_2d)).cache_path)
    except RuntimeError:
        return None


def _indexes(pattern: str) -> list[Path]:
    return list(folder.glob(pattern)) if (folder := cache_folder()) else []


def _stand_in_terms(request: Request) -> Terms:
    """A request's terms for a made-up image: their types are those of the run, their values not."""
    model, structure = request.model, request.structure
    model = model._replace(
        **{name: 1.0 for name in _OPEN_NUMBERS if getattr(model, name, 0) is None}
    )
    survey = Survey(0, 0, 0, 100, 0, np.linspace(0, 100), structure.geometry, request.dtype)
    return model._energy(structure, survey).terms
