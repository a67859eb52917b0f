"""Addresses on the web and in S3. They have as much of `Path` as reading and writing zarr needs."""

import contextlib
import itertools
import os
import posixpath
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias
from urllib.parse import unquote

from napari_ddm.io.remote import OWN_PREFIX, ZARR_FILES
from napari_ddm.io.remote.retries import RefusedError
from napari_ddm.io.zipped import Zipped

if TYPE_CHECKING:
    from napari_ddm.io.remote.store import RemoteStore


@dataclass(frozen=True)
class Url:
    """The address of a folder or a file. It holds no credentials, so it can be shown and sent."""

    scheme: str
    host: str  # or bucket
    key: str

    @classmethod
    def parse(cls, text: str) -> Self:
        scheme, _, rest = text.strip().partition(":/")
        (host, _, key), scheme = rest.removeprefix("/").partition("/"), scheme.lower()
        has_port = scheme != "s3" and re.fullmatch(r".*:\d+", host)
        if "@" in host or "?" in rest or (":" in host and "@" in key and not has_port):
            raise ValueError(
                "An address must have no password and no ? part, for it would end up in messages. "
                "S3's credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in ~/.aws."
            )
        if scheme not in ("s3", "https", "http") or not re.fullmatch(r"[\w.:\[\]-]+", host):
            raise ValueError(f"{text!r} is no address that starts with https:// or s3://.")
        return cls(scheme, host, (key if scheme == "s3" else unquote(key)).strip("/"))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}/{self.key}"

    def __truediv__(self, name: str) -> Self:
        return replace(self, key=f"{self.key}/{name}".strip("/"))

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1]

    @property
    def parent(self) -> Self:
        return replace(self, key=posixpath.dirname(self.key))

    def with_name(self, name: str) -> Self:
        return self.parent / name

    def overlaps(self, other: "Url") -> bool:
        """Whether either address lies in the other, even as a web address of the same bucket."""
        pairs = itertools.product(self._in_buckets(), other._in_buckets())
        return any(one.startswith(two) or two.startswith(one) for one, two in pairs)

    def _in_buckets(self) -> list[str]:
        if self.scheme == "s3":
            return [f"{self.host}/{self.key}/"]
        return [f"{self.key}/", f"{re.split(r'[.]s3[.-]', self.host)[0]}/{self.key}/"]

    def store(self, *, writable: bool = False, patient: bool = True) -> "RemoteStore":
        try:
            from napari_ddm.io.remote.store import RemoteStore
        except ModuleNotFoundError as error:
            raise ValueError(
                f"An address needs the package {error.name}, which the extra napari-ddm[remote] "
                "installs; or run: pip install botocore"
            ) from None
        return RemoteStore(self.scheme, self.host, self.key, writable=writable, patient=patient)

    def exists(self) -> bool:
        """Whether a file or a zarr store is at this address."""
        return self.is_zarr() or self.parent.store(patient=False).has(self.name)

    def is_zarr(self) -> bool:
        return any(map(self.store(patient=False).has, ZARR_FILES))

    def read_text(self, encoding: str) -> str:
        return self.read_bytes().decode(encoding)

    def read_bytes(self) -> bytes:
        return self.parent.store().read(self.name)

    def unlink(self) -> None:
        self.parent.store(writable=True).remove(self.name)

    def write_bytes(self, content: bytes) -> None:
        self.parent.store(writable=True).write(self.name, content)

    def check_writable(self) -> None:
        store, name = self.store(writable=True, patient=False), f"{OWN_PREFIX}probe"
        store.write(name, b"")
        with contextlib.suppress(RefusedError):  # listings leave it out
            store.remove(name)

    def is_readable(self) -> bool:
        with contextlib.suppress(OSError, ValueError):
            return self.is_zarr()
        return False

    def is_writable(self) -> bool:
        with contextlib.suppress(OSError, ValueError):
            self.check_writable()
            return True
        return False


Location: TypeAlias = Path | Url


def is_address(name: object) -> bool:
    scheme = r"\s*([a-zA-Z][\w+]+://|(https?|s3):/)"
    return isinstance(name, Url) or bool(re.match(scheme, str(name)))


def located(name: "str | os.PathLike[str] | Url") -> Location:
    """A name as a `Url` if it is an address, or else as a `Path`, which is left relative."""
    if isinstance(name, Url):
        return name
    return Url.parse(str(name)) if is_address(name) else Path(name).expanduser()


def full_name(name: str | os.PathLike[str]) -> str:
    """An absolute path or an address as text, which holds in any working folder."""
    return str(found if isinstance(found := located(name), Url) else found.absolute())


def zarr_store(location: Location, *, writable: bool = False, patient: bool = True) -> Any:
    """A location as the `store` argument of zarr's functions."""
    if isinstance(location, Url):
        return location.store(writable=writable, patient=patient)
    return zipped.store() if (zipped := Zipped.at(location)) else location
