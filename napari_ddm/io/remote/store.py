"""The zarr store of an address in S3 or on a web server."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from napari_ddm.io.remote import OWN_PREFIX, ZARR_FILES, StoreError
from napari_ddm.io.remote.retries import CONNECTIONS, RefusedError
from napari_ddm.io.remote.s3 import Bucket, StatusError
from napari_ddm.io.remote.web import WebServer

_DESCRIPTIONS = (*ZARR_FILES, ".zmetadata")
_requests = ThreadPoolExecutor(CONNECTIONS, "remote-store")


class RemoteStore(Store):
    """The objects under an address. A `patient` store waits out an outage.

    It writes only where nothing is yet, so an empty chunk costs no request.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, scheme: str, host: str, key: str, *, writable: bool, patient: bool) -> None:
        super().__init__(read_only=not writable)
        self.address, self._patient = (scheme, host, key), patient
        self._prefix = f"{key}/" if key else ""
        self._server: Bucket | WebServer = (
            Bucket(host, patient=patient)
            if scheme == "s3"
            else WebServer(scheme, host, patient=patient)
        )
        self.absences = 0  # how many chunks were asked for, and were not there
        self.may_be_nested = False  # OME-Zarr 0.2 nests its chunks in folders without saying so

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.address == self.address

    def __str__(self) -> str:
        return "{}://{}/{}".format(*self.address)

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(*self.address, writable=not read_only, patient=self._patient)

    @property
    def bucket(self) -> Bucket:
        if not isinstance(self._server, Bucket):
            raise StoreError(f"At {str(self)!r}, files can only be read.")
        return self._server

    def fetch(self, key: str, part: slice | None = None) -> bytes | None:
        """An object's bytes, or some of them; None if it is absent."""
        if key.endswith(_DESCRIPTIONS):
            # Where listing is not allowed, S3 refuses what is absent.
            with contextlib.suppress(RefusedError):
                return self._server.get(self._prefix + key, part)
            return None
        if (found := self._server.get(self._prefix + key, part)) is not None:
            self.may_be_nested &= "." not in key.rpartition("/")[2]
            return found
        nested = re.sub(r"[\d.]+$", lambda name: name[0].replace(".", "/"), key)
        if self.may_be_nested and nested != key:
            found = self._server.get(self._prefix + nested, part)
        self.absences += found is None
        return found

    def has(self, key: str) -> bool:
        with contextlib.suppress(RefusedError):
            return bool(key) and self._server.get(self._prefix + key, slice(0, 256)) is not None
        return False

    def read(self, key: str) -> bytes:
        if (found := self._server.get(self._prefix + key)) is None:
            raise StoreError(f"At {f'{self}/{key}'!r}, there is no such file.")
        return found

    def write(self, key: str, content: bytes) -> None:
        self.bucket.put(self._prefix + key, content)

    def copy(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Copy objects from one key to another, within the server."""
        keys = ([self._prefix + key for key in pair] for pair in pairs)
        tuple(_requests.map(lambda pair: self.bucket.copy(*pair), keys))

    def remove(self, *keys: str) -> None:
        self.bucket.delete([self._prefix + key for key in keys])

    def listing(self) -> Iterator[tuple[str, int, str]]:
        """The key, size and tag of each object, without our own probes and leases."""
        for key, size, tag in self.bucket.listing(self._prefix):
            if not key.rpartition("/")[2].startswith(OWN_PREFIX) and not key.endswith("/"):
                yield key.removeprefix(self._prefix), size, tag

    def holds_anything(self) -> bool:
        return any(self.listing())

    def can_be_listed(self) -> bool:
        """Whether `listing` works, as it does not on a web server, or with too few rights."""
        with contextlib.suppress(RefusedError, StatusError):
            return isinstance(self._server, Bucket) and self.holds_anything()
        return False

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await _in_a_thread(self.fetch, key, byte_range and _as_slice(byte_range))
        return None if found is None else prototype.buffer.from_bytes(found)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return bool(await _in_a_thread(self.has, key))

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await _in_a_thread(self.write, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        """Do nothing: zarr deletes only the chunks that are empty, and those were never written."""

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key, _, _ in await _in_a_thread(tuple, self.listing()):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        names = [
            key.removeprefix(folder).partition("/")[0] async for key in self.list_prefix(folder)
        ]
        for name in dict.fromkeys(names):
            yield name


async def _in_a_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(_requests, function, *arguments)


def _as_slice(part: ByteRequest) -> slice:
    if isinstance(part, RangeByteRequest):
        return slice(part.start, part.end)
    return slice(part.offset if isinstance(part, OffsetByteRequest) else -part.suffix, None)
