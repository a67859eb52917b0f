"""zarr's object store, with AWS's usual credentials, bounded retries and errors that are safe."""

import contextlib
import functools
import json
import os
import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, Self
from urllib.parse import quote

import botocore.exceptions
import botocore.session
import obstore
from obstore import exceptions
from obstore.store import HTTPStore, S3Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import ObjectStore

from napari_ddm.io.remote import ZARR_FILES, StoreError, is_unfinished

# By whether it is patient. Pixels wait out an outage, but a mistyped address must fail soon.
_RETRY_SECONDS = {True: 180, False: 8}
_REFUSALS = exceptions.PermissionDeniedError, exceptions.UnauthenticatedError
_DESCRIPTIONS = (*ZARR_FILES, ".zmetadata")


class RemoteStore(ObjectStore[Any]):
    """A zarr store of the objects under a `url`, in S3 or on a web server."""

    address: tuple[str, str, str]  # its scheme, host and key
    witness: str | None = None  # a key that must still be there, if a chunk is to count as empty

    @classmethod
    def at(cls, scheme: str, host: str, key: str, *, writable: bool, patient: bool) -> Self:
        """The store of a bucket or a web server. A `patient` one waits out an outage."""
        url, seconds = f"{scheme}://{host}/{key}", _RETRY_SECONDS[patient]
        backoff = {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=10)}
        options: dict[str, Any] = {
            "retry_config": {
                "max_retries": seconds // 2 + 2,
                "retry_timeout": timedelta(seconds=seconds),
                "backoff": backoff,
            },
            # The limit is on silence, as a shard may take long over a slow line.
            "client_options": {"allow_http": True, "timeout": "1h", "read_timeout": "30s"},
        }
        with _safe_errors(url):
            if scheme == "s3":
                variables = frozenset(e for e in os.environ.items() if e[0].startswith("AWS_"))
                settings = _s3_settings(variables, time.time() // 300)
                inner: Any = S3Store(host, prefix=key or None, **settings, **options)
            else:
                inner = HTTPStore(f"{scheme}://{host}/{quote(key)}", **options)
        made = cls(inner, read_only=not writable)
        made.address = scheme, host, key
        return made

    def with_read_only(self, read_only: bool = False) -> Self:
        other = super().with_read_only(read_only)
        other.address, other.witness = self.address, self.witness
        return other

    @property
    def url(self) -> str:
        return "{}://{}/{}".format(*self.address)

    def __str__(self) -> str:
        return self.url

    def _url_of(self, key: str) -> str:
        return f"{self.url.rstrip('/')}/{key}"

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        # Where listing is not allowed, S3 refuses what is absent. So looking about may be refused.
        is_metadata = key.endswith(_DESCRIPTIONS)
        ignored = _REFUSALS if is_metadata else ()
        with _safe_errors(self._url_of(key)), contextlib.suppress(*ignored):
            if (found := await super().get(key, *arguments, **options)) is not None:
                return found
            if is_metadata or not self.witness:
                return None
            # OME-Zarr 0.2 nests its chunks in folders without saying so.
            nested = re.sub(r"[\d.]+$", lambda name: name[0].replace(".", "/"), key)
            if nested != key and (found := await super().get(nested, *arguments, **options)):
                return found
            if not await self.exists(self.witness) or await self._is_being_written():
                raise StoreError(f"{self.url!r} is no longer on its server.")
        return None

    async def _is_being_written(self) -> bool:
        root = await self.get("zarr.json", default_buffer_prototype())
        return bool(root) and is_unfinished(json.loads(root.to_bytes()).get("attributes", {}))

    async def set(self, key: str, value: Any) -> None:
        with _safe_errors(self._url_of(key)):
            await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await self.set(key, value)  # each key has one writer, and not every server can check

    async def delete(self, key: str) -> None:
        with _safe_errors(self._url_of(key)):
            await super().delete(key)

    async def exists(self, key: str) -> bool:
        with _safe_errors(self._url_of(key)), contextlib.suppress(*_REFUSALS):
            return await super().exists(key)
        return False

    def has(self, key: str) -> bool:
        with _safe_errors(self._url_of(key)), contextlib.suppress(FileNotFoundError, *_REFUSALS):
            return bool(key and obstore.head(self.store, key))
        return False

    def read(self, key: str) -> bytes:
        with _safe_errors(self._url_of(key)):
            return bytes(obstore.get(self.store, key).bytes())

    def write(self, key: str, content: bytes) -> None:
        with _safe_errors(self.url):
            obstore.put(self.store, key, content)

    def remove(self, key: str) -> None:
        with _safe_errors(self.url):
            obstore.delete(self.store, key)

    def holds_anything(self) -> bool:
        with _safe_errors(self.url):
            return any(obstore.list(self.store, chunk_size=1))

    def listing(self) -> Iterator[tuple[str, int, str]]:
        """The key, size and tag of each object. The tag changes with the object's contents."""
        with _safe_errors(self.url), _empty_if_not_found():
            for batch in obstore.list(self.store, chunk_size=1000):
                for each in batch:
                    yield each["path"], each["size"], str(each["e_tag"] or each["last_modified"])

    def can_be_listed(self) -> bool:
        """Whether `listing` works, as it does not on a web server, or with too few rights."""
        if self.address[0] == "s3":
            with _safe_errors(self.url), _empty_if_not_found(also=(401, 403, 405, 501)):
                return any(obstore.list(self.store, chunk_size=1))
        return False

    def remove_all_but(self, kept: str) -> None:
        with _safe_errors(self.url):
            for batch in obstore.list(self.store, chunk_size=1000):
                obstore.delete(self.store, [each["path"] for each in batch if each["path"] != kept])


@contextlib.contextmanager
def _empty_if_not_found(also: tuple[int, ...] = ()) -> Iterator[None]:
    """End a listing quietly at a 404, which some servers give for an empty prefix, or at `also`."""
    try:
        yield
    except FileNotFoundError:
        pass
    except exceptions.BaseError as error:
        status = re.search(r"status code: (\d{3})", str(error))
        if not (status and int(status[1]) in (404, *also)):
            raise


@contextlib.contextmanager
def _safe_errors(url: str) -> Iterator[None]:
    try:
        yield
        return
    except _REFUSALS:
        cause = "access was refused. Check the credentials"
    except FileNotFoundError:
        cause = "there is no such bucket or file"
    except botocore.exceptions.BotoCoreError as error:
        cause = f"the AWS settings or credentials cannot be used ({type(error).__name__})"
    except exceptions.BaseError as error:
        if status := re.search(r"status code: (\d{3})", str(error)):
            cause = f"the server kept answering with the error {status[1]}"
        elif "redirect" in str(error).lower():
            cause = "the bucket is in another region. Set AWS_DEFAULT_REGION"
        elif "certificate" in str(error).lower():
            cause = "the server's certificate is not trusted"
        else:
            cause = "the server did not answer"
    raise StoreError(f"At {url!r}, {cause}.") from None  # which may quote credentials


@functools.lru_cache(1)
def _s3_settings(*_: object) -> dict[str, Any]:
    """S3's region, endpoint and credentials, as AWS's own tools find them.

    The arguments only key the cache, and so say when to look anew.
    """
    session = botocore.session.get_session()
    client = session.create_client("s3", region_name=os.environ.get("AWS_REGION")).meta
    settings = {"region": client.region_name.replace("aws-global", "us-east-1")}
    if not client.endpoint_url.endswith(".amazonaws.com"):
        settings["endpoint"] = client.endpoint_url
    if (credentials := session.get_credentials()) is None:
        return settings | {"skip_signature": True}

    def current() -> dict[str, Any]:
        now = credentials.get_frozen_credentials()  # which renews those that expire
        keys = {"access_key_id": now.access_key, "secret_access_key": now.secret_key}
        return keys | {"token": now.token, "expires_at": datetime.now(UTC) + timedelta(minutes=10)}

    return settings | {"credential_provider": current}
