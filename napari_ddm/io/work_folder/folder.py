"""The folder that holds a run's files until its output is whole."""

import contextlib
import errno
import filecmp
import json
import re
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.work_folder.filesystem import (
    DEEPEST,
    UNSUPPORTED,
    check_replaceable,
    flush,
    flush_together,
    remove,
    replace,
)

_TEMPORARY = "napari-ddm-scratch-"
_CHECKPOINT = "checkpoint.json"
_LOCK = "lock"  # keeps a second run out of the folder
_REPLACED = "replaced"  # the old output, between the two renames that put the new one in its place
_SUBFOLDER = re.compile(r"(state|scratch)-[0-9a-f]{16}")


def unfinished_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.unfinished")


class WorkFolder:
    """A run's folder: beside `out`, or else temporary. Nothing is made until `open`.

    Subfolders have random names, so that a worker left over from another run writes into none.
    `state` lasts as long as the checkpoint, and `scratch` as long as this object is open. If the
    output is `remote`, `out` stands in for it, and the folder also holds that address's lease.
    """

    def __init__(
        self,
        out: Path | None,
        warn: Callable[[str], object] = warnings.warn,
        remote: Url | None = None,
    ) -> None:
        self._out, self._warn, self._remote = out, warn, remote
        self._lock: Any = None
        self._lease: Any = None
        self.path = unfinished_path(out) if out else Path(tempfile.gettempdir())

    def open(self) -> None:
        """Create and lock the folder, and fail early if the output could not be written."""
        if self._lock:
            return
        if self._out is None:
            _remove_abandoned(self.path)
            self.path = Path(tempfile.mkdtemp(prefix=_TEMPORARY))
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if foreign := [each.name for each in self.path.iterdir() if not _is_ours(each.name)]:
                raise ValueError(
                    f"{str(self.path)!r} is needed for the run's files, but holds {foreign[0]!r}. "
                    "Move it away."
                )
            self._lock = locked(self.path, self._out, self._warn)
        except OSError as error:
            raise ValueError(f"Cannot write in {str(self.path.parent)!r}: {error}") from None
        if self._remote:
            from napari_ddm.io.remote.lease import Lease

            self._lease = Lease(self._remote, _name_of(self.path.parent))
        if self._out and (self.path / _REPLACED).exists() and not self._out.exists():
            replace(self.path / _REPLACED, self._out)  # a run was killed between two renames
        remove([*self.path.glob("scratch-*"), self.path / _REPLACED])
        self.scratch, self.state = self._new_subfolder("scratch"), self._new_subfolder("state")
        if self._out:
            self._check_path_length(self._out)
            with self._refusal_explained():
                check_replaceable(self._out)

    def renew_lease(self) -> None:
        """Raise if another run has taken over the remote output, as after a long outage."""
        self._lease.renew()

    def room(self) -> int:
        """The bytes that the run may use: free disk space, and what its files take already."""
        own = self.path.glob("state-*/*")
        return shutil.disk_usage(self.path).free + sum(each.stat().st_size for each in own)

    def read_checkpoint(self) -> Any:
        """The checkpoint's contents; None if there is no checkpoint, or if it holds no work."""
        if not any(self.path.glob("state-*/*")) or not (self.path / _CHECKPOINT).exists():
            return None
        return json.loads((self.path / _CHECKPOINT).read_bytes())

    def adopt(self, state: str) -> None:
        """Use the subfolder that a checkpoint names as the `state` folder, to resume from it."""
        if not (_SUBFOLDER.fullmatch(state) and (self.path / state).is_dir()):
            raise OSError(f"its folder {state!r} is missing")
        self.state = self.path / state

    def write_checkpoint(self, checkpoint: dict[str, Any], files: Iterable[str]) -> None:
        """Replace the checkpoint atomically, once the files that it names have reached the disk."""
        draft = self.scratch / _CHECKPOINT
        draft.write_text(json.dumps({**checkpoint, "folder": self.state.name}), "ascii")
        if self._out:
            flush([*(self.state / name for name in files), self.state, draft])
        replace(draft, self.path / _CHECKPOINT)
        flush([self.path])
        remove(each for each in self.path.glob("state-*") if each != self.state)

    def keep_only(self, names: set[str]) -> None:
        remove(each for each in self.state.iterdir() if each.name not in names)

    def publish(self, draft: Path, *, overwrite: bool, beside: Mapping[Path, Path]) -> None:
        """Move the finished result to the output path, and delete the other work files.

        `beside` maps the drafts of small files that go with the result to their places. They move
        first, so that a result never lacks them, and move back if the result cannot follow.
        """
        assert self._out
        flush_together([*draft.rglob("*"), draft, *beside])
        taken = [self._out] if self._out.exists() else []
        taken += [
            to for new, to in beside.items() if to.exists() and not filecmp.cmp(new, to, False)
        ]
        if taken and not overwrite:
            raise ValueError(
                f"{str(taken[0])!r} appeared during the run. Move it away, and repeat the run."
            )
        moves = [(to, new.with_suffix(".old"), to) for new, to in beside.items() if to.exists()]
        if self._out.is_dir():
            moves.append((self._out, self.path / _REPLACED, self._out))
        moves += [(new, to, to) for new, to in {**beside, draft: self._out}.items()]
        with contextlib.ExitStack() as undo:
            for source, target, named in moves:
                with self._refusal_explained(named):
                    replace(source, target)
                undo.callback(replace, target, source)
            undo.pop_all()
        flush([self._out.parent])
        self.discard_work()

    def discard_work(self) -> None:
        remove([self.path / _CHECKPOINT, self.path / _REPLACED, self.state], patiently=True)

    def close(self) -> None:
        lock, self._lock = self._lock, None
        if lock is None:
            return
        if lease := self._lease:
            self._lease = None
            lease.release()
        resumable = (self.path / _CHECKPOINT).exists() and any(self.path.glob("state-*/*"))
        keep = self._out and (resumable or (self.path / _REPLACED).exists())
        remove(self.path.glob("scratch-*") if keep else self.path.iterdir())
        lock.release()
        if not keep:
            remove([self.path], patiently=True)

    def _check_path_length(self, out: Path) -> None:
        longest = self.scratch / ("x" * (len(str(out)) + DEEPEST - len(str(self.scratch)) - 1))
        try:
            longest.write_bytes(b"")
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENAMETOOLONG, errno.EINVAL):
                raise
            raise ValueError(
                f"The path {str(out)!r} is too long for this system, as the run's files need "
                f"{DEEPEST} characters more. Choose a shorter one."
            ) from None

    @contextlib.contextmanager
    def _refusal_explained(self, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except PermissionError as error:
            raise PermissionError(
                error.errno,
                f"{str(path or self._out)!r} cannot be replaced. If another program has it open, "
                "close it there, and repeat the run.",
            ) from error

    def _new_subfolder(self, kind: str) -> Path:
        (folder := self.path / f"{kind}-{secrets.token_hex(8)}").mkdir()
        return folder


def remove_obsolete_work(out: Path) -> None:
    """Delete the work folder of a run that was killed just after it had published `out`."""
    if not (path := unfinished_path(out)).is_dir():
        return
    with contextlib.suppress(ValueError, OSError), contextlib.closing(WorkFolder(out)) as folder:
        folder.open()
        if (path / _CHECKPOINT).stat().st_mtime <= out.stat().st_mtime:
            folder.discard_work()


def locked(folder: Path, out: object, warn: Callable[[str], object]) -> Any:
    """Take the lock of a folder that holds the work for `out`, and return it for its release."""
    from filelock import FileLock, Timeout

    # A soft lock would outlast a killed job, and keep out the next one on another node.
    lock = FileLock(folder / _LOCK, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another run is writing {str(out)!r} just now.") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
            raise
        if out:
            warn(
                f"Files cannot be locked in {str(folder.parent)!r}. Make sure that no other run "
                f"writes {Path(str(out)).name!r} at the same time."
            )
    return lock


def _name_of(root: Path) -> str:
    """A lasting name for a folder of work, which no other computer's folder of that path has."""
    with contextlib.suppress(FileExistsError), (root / "name").open("x") as file:
        file.write(secrets.token_hex(16))
    return (root / "name").read_text() or secrets.token_hex(16)


def _is_ours(name: str) -> bool:
    hidden = name.startswith(".")  # as file managers and file servers leave
    return hidden or name in (_CHECKPOINT, _LOCK, _REPLACED) or bool(_SUBFOLDER.fullmatch(name))


def _remove_abandoned(parent: Path) -> None:
    """Delete the temporary folders that killed processes left behind, which nothing locks."""
    from filelock import FileLock

    for folder in parent.glob(f"{_TEMPORARY}*"):
        with contextlib.suppress(OSError, NotImplementedError):
            if any(folder.glob("scratch-*")):  # or its run may be about to lock it
                with FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False):
                    shutil.rmtree(folder, ignore_errors=True)
