"""The actors' classes, and how our code reaches a node that does not have it.

Ray's `py_modules` cannot be added to a connection that the user has made, so the actors themselves
unpack the sources.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import pickle
import re
import shutil
import socket
import sys
import tempfile
import threading
import time
import zlib
from pathlib import Path
from typing import Any

from napari_ddm.backends.ray.libraries import LIBRARIES

ON_THE_HEAD: dict[str, Any] = {"num_cpus": 0, "resources": {"node:__internal_head__": 0.001}}
NAMESPACE = "napari-ddm"

_PACKAGES = ("napari_ddm", "ddm_kernels")
_UNUSED_SECONDS = 30 * 86400  # after which a node removes its copy of another version


@functools.cache
def sources() -> bytes:
    """Compress this package's source files, by import path, and its library list for Ray nodes."""
    found = {}
    for package in _PACKAGES:
        spec = importlib.util.find_spec(package)
        assert spec
        assert spec.origin
        folder = Path(spec.origin).parent
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.pyi")]):
            found[path.relative_to(folder.parent).as_posix()] = path.read_bytes()
    return zlib.compress(pickle.dumps((found, LIBRARIES)), 1)


def actor_classes() -> tuple[type, type, type]:
    """Define the worker, director and job actors locally, so that Ray pickles them by value.

    They may use only Ray and the standard library.
    """
    import ray

    def is_installed(files: dict[str, bytes]) -> bool:
        """Whether these very sources can be imported, and numba has a place for their kernels."""
        specs = {package: importlib.util.find_spec(package) for package in _PACKAGES}
        places = [Path.home(), *(Path(s.origin).parent for s in specs.values() if s and s.origin)]
        if not (os.environ.get("NUMBA_CACHE_DIR") or any(os.access(p, os.W_OK) for p in places)):
            return False
        for name, text in files.items():
            spec = specs[name.partition("/")[0]]
            path = Path(spec.origin).parents[1] / name if spec and spec.origin else None
            if not (path and path.is_file() and path.read_bytes() == text):
                return False
        return True

    def lasting_root() -> Path:
        """A folder that outlasts the run: in the home, or if that is read-only, on the node."""
        with contextlib.suppress(OSError):
            (root := Path.home() / ".cache" / "napari-ddm").mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK):
                return root
        user = getattr(os, "getuid", int)()
        (root := Path(tempfile.gettempdir(), f"napari-ddm-code-{user}")).mkdir(0o700, exist_ok=True)
        if root.lstat().st_uid != user or root.is_symlink():  # its code would be run
            raise PermissionError(f"{root} belongs to another user")
        return root

    def install(files: dict[str, bytes]) -> Path:
        """Unpack the sources once, so that compiled kernels are kept beside them."""
        root = lasting_root()
        folder = root / hashlib.sha256(repr(files).encode()).hexdigest()[:16]
        if folder.is_dir():
            os.utime(folder)
            return folder
        for old in root.iterdir():  # other versions, and the drafts of killed actors
            with contextlib.suppress(OSError):
                is_code = re.fullmatch(r"[0-9a-f]{16}|draft-.*", old.name)
                if is_code and old.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                    shutil.rmtree(old)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=root))
        for name, text in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(text)
        try:
            draft.rename(folder)
        except OSError:  # another actor was first
            shutil.rmtree(draft)
        return folder

    def version_of(module: str, package: str) -> str | None:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return "" if importlib.util.find_spec(module) else None

    def load_module(packed: bytes, module: str) -> tuple[Any, dict[str, Any]]:
        """Import one of our modules. Return it, or None, and this node's `NodeReport`."""
        files, libraries = pickle.loads(zlib.decompress(packed))
        report = {
            "name": f"{socket.gethostname()} ({ray.util.get_node_ip_address()})",
            "id": ray.get_runtime_context().get_node_id(),
            "versions": {name: version_of(name, each[0]) for name, each in libraries.items()},
            "broken": "",
        }
        if not is_installed(files):
            sys.path.insert(0, str(install(files)))
        try:
            importlib.import_module("numba")  # which refuses a NumPy that it does not know
            return importlib.import_module(f"napari_ddm.backends.ray.{module}"), report
        except Exception as error:
            return None, report | {"broken": repr(error)}

    class SubdomainWorker:
        """The Ray actor that solves tiles, by forwarding its calls to a `SlotHost`."""

        def prepare(self, packed: bytes) -> dict[str, Any]:
            self.module, report = load_module(packed, "worker")
            return report

        def join(self, *place: Any) -> None:
            self.host = self.module.SlotHost(*place)

        def leave(self) -> None:
            self.host = None

        def handle(self, *message: Any) -> Any:
            return self.host.handle(*message)

    class DirectingActor:
        """The Ray actor on the cluster's head that manages the workers, through a `Director`."""

        def prepare(self, packed: bytes) -> dict[str, Any]:
            module, report = load_module(packed, "director")
            self.director = module and module.Director()
            return report

        def handle(self, *message: Any) -> Any:
            return self.director.handle(*message)

    class JobActor:
        """The actor of a job. Ray starts it anew if it dies, and the job then resumes."""

        def __init__(self, job: str) -> None:
            store = importlib.import_module("ray.experimental.internal_kv")
            packed = store._internal_kv_get(f"sources/{job}", namespace=NAMESPACE)
            module, self.report = load_module(packed, "job_board")
            if module:
                threading.Thread(target=module.carry_out, args=(job, self.report)).start()
            else:  # in case the client has left before it could ask why
                threading.Timer(60, ray.kill, [ray.get_runtime_context().current_actor]).start()

        def node(self) -> dict[str, Any]:
            return self.report

    return SubdomainWorker, DirectingActor, JobActor
