"""The actor, and how our code reaches a node that does not have it.

Ray's `py_modules` cannot be added to a connection that the user has made, so the actor itself
carries the sources.
"""

import functools
import hashlib
import importlib.util
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

_PACKAGES = ("napari_ddm", "ddm_kernels")


@functools.cache
def sources() -> dict[str, bytes]:
    """Our source files, by their path from the import root."""
    found = {}
    for package in _PACKAGES:
        spec = importlib.util.find_spec(package)
        assert spec
        assert spec.origin
        folder = Path(spec.origin).parent
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.pyi")]):
            found[path.relative_to(folder.parent).as_posix()] = path.read_bytes()
    return found


def actor_class() -> type:
    """A local class, which is pickled by value. It may use only the standard library."""

    def is_installed(files: dict[str, bytes]) -> bool:
        specs = {package: importlib.util.find_spec(package) for package in _PACKAGES}
        for name, text in files.items():
            spec = specs[name.partition("/")[0]]
            path = Path(spec.origin).parents[1] / name if spec and spec.origin else None
            if not (path and path.is_file() and path.read_bytes() == text):
                return False
        return True

    def install(files: dict[str, bytes]) -> Path:
        # A lasting folder, so that compiled kernels are kept beside the sources.
        root = Path.home() / ".cache" / "napari-ddm"
        folder = root / hashlib.sha256(repr(files).encode()).hexdigest()[:16]
        if folder.is_dir():
            return folder
        try:
            root.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(dir=root))
        except OSError:
            folder = draft = Path(tempfile.mkdtemp())
        for name, text in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(text)
        try:
            draft.rename(folder)
        except OSError:  # another actor was first
            shutil.rmtree(draft)
        return folder

    class SubdomainWorker:
        """The Ray actor, which hands its commands to a `Host`."""

        host: Any = None

        def prepare(self, files: dict[str, bytes]) -> list[str]:
            """Import our code. Returns the packages that this node lacks."""
            needed = ("numba", "numpy", "scipy", "psutil", "lazy_loader")
            missing = [name for name in needed if importlib.util.find_spec(name) is None]
            if not missing:
                if not is_installed(files):
                    sys.path.insert(0, str(install(files)))
                self.reset()
            return missing

        def reset(self) -> None:
            self.host = importlib.import_module("napari_ddm.backends.cluster.host").Host()

        def handle(self, command: Any, mail: list[Any]) -> Any:
            return self.host.handle(command, mail)

    return SubdomainWorker
