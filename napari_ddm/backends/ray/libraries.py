"""The libraries that a node must have installed, and the message for those it lacks."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

# A node's "name" and "id", its "versions" by module, and what is "broken", if anything.
NodeReport: TypeAlias = dict[str, Any]

# By module: its package, the first version that serves, and the first that does not.
LIBRARIES = {
    "numpy": ("numpy", "2.0.0", ""),
    "numba": ("numba", "0.62.0", "0.69"),
    "scipy": ("scipy", "1.14.0", ""),
    "psutil": ("psutil", "5.9.4", ""),
    "lazy_loader": ("lazy-loader", "0.4", ""),
    "dask": ("dask", "2025.1.0", ""),
    "filelock": ("filelock", "3.30.0", ""),
    "natsort": ("natsort", "8.4.0", ""),
    "skimage": ("scikit-image", "0.25.0", ""),
    "zarr": ("zarr", "3.1.6", ""),
    "tifffile": ("tifffile", "2026.3.3", ""),
    "imagecodecs": ("imagecodecs", "2025.11.11", ""),
    "PIL": ("pillow", "10.1.0", ""),
    "liffile": ("liffile", "2026.2.16", ""),
    "h5py": ("h5py", "3.12", ""),
    "hdf5plugin": ("hdf5plugin", "4.0", ""),
    "nd2": ("nd2", "0.12.0", ""),
    "openreadout": ("openreadout", "0.4.0", "0.5"),
    "botocore": ("botocore", "1.36.0", ""),
    "urllib3": ("urllib3", "2.2.1", ""),
}
FOR_TILES = "numpy", "numba", "scipy", "psutil", "lazy_loader"
FOR_WHOLE_RUNS = (
    *FOR_TILES,
    *("dask", "filelock", "natsort", "skimage", "zarr", "tifffile", "imagecodecs"),
)
_MOST_NAMED = 3


def shortfall(reports: Iterable[NodeReport], modules: Iterable[str]) -> str | None:
    """A message that names the nodes which lack libraries, and the remedy. None if all is well."""
    modules, faults, remedies = list(modules), {}, set()
    for report in reports:
        versions = report["versions"]
        unfit = [name for name in modules if not _is_usable(name, versions.get(name))]
        remedies |= set(unfit)
        if unfit:
            each_fault = (_fault(name, versions.get(name)) for name in unfit)
            faults[report["name"]] = " and ".join(each_fault)
        elif report["broken"]:
            remedies |= set(FOR_TILES)
            faults[report["name"]] = f"cannot load its libraries ({report['broken']})"
    if not faults:
        return None
    named = [f"The node {name} {fault}." for name, fault in list(faults.items())[:_MOST_NAMED]]
    if len(faults) > _MOST_NAMED:
        named.append(f"{len(faults) - _MOST_NAMED} more fall short too.")
    packages = " ".join(f'"{requirement(name)}"' for name in sorted(remedies))
    return " ".join([*named, f"Run there: pip install {packages}"])


def requirement(module: str) -> str:
    package, least, below = LIBRARIES[module]
    return f"{package}>={least},<{below}" if below else f"{package}>={least}"


def _fault(module: str, version: str | None) -> str:
    package = LIBRARIES[module][0]
    return f"lacks {package}" if version is None else f"has {package} {version}"


def _is_usable(module: str, version: str | None) -> bool:
    if not version:
        return version is not None  # it is there, but does not say which it is
    found, least, below = map(_parse_version, (version, *LIBRARIES[module][1:]))
    return least <= found and not (any(below) and below <= found)


def _parse_version(version: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", version)), 0, 0, 0][:3]
