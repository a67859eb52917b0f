"""The objects of an S3 bucket, through the library of AWS's own tools, with safe errors."""

import contextlib
import functools
import os
import re
import ssl
import threading
import time
from collections.abc import Iterator
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from napari_ddm.io.remote import StoreError
from napari_ddm.io.remote.retries import (
    CONNECTIONS,
    PASSING_STATUSES,
    SILENCE_SECONDS,
    PassingError,
    RefusedError,
    RequestError,
    with_retries,
)
from napari_ddm.io.remote.web import range_header

# Those that AWS documents as worth retrying, besides the usual statuses.
_PASSING_CODES = {
    *("RequestTimeout", "RequestTimeoutException", "PriorRequestNotComplete", "IncompleteBody"),
    *(
        "Throttling",
        "ThrottlingException",
        "RequestThrottled",
        "SlowDown",
        "BandwidthLimitExceeded",
    ),
    *("OperationAborted", "ConditionalRequestConflict", "InternalError", "BadDigest"),
}
_EXPIRED = "the credentials have expired. Renew them, as with aws sso login, and repeat the run"
_CAUSES = {
    **dict.fromkeys(("ExpiredToken", "TokenRefreshRequired", "RequestExpired"), _EXPIRED),
    "InvalidAccessKeyId": "the server does not know the access key. Check the credentials",
    "InvalidToken": "the session token is not valid. Check the credentials",
    "SignatureDoesNotMatch": "the secret key is wrong. Check the credentials",
    "RequestTimeTooSkewed": "this computer's clock is too far from the server's",
    "NoSuchBucket": "there is no such bucket",
    "PermanentRedirect": "the bucket is in another region. Set AWS_DEFAULT_REGION",
    "InvalidObjectState": "the object is archived. Restore it first",
}
_BROKEN_OFF = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
)
_MOST_DELETED = 1000  # by one request
_CLIENT_SECONDS = 300  # after which the settings and credentials are looked for anew
_making = threading.Lock()


class StatusError(StoreError):
    """The error for an answer that the caller may have a use for: 404, 412, 416 or 501."""

    status: int


class Version(NamedTuple):
    """An object's contents, its tag, and its age in seconds by the server's clock."""

    content: bytes
    tag: str
    age: float


class Bucket:
    """The objects of one bucket. A `patient` client waits out an outage."""

    def __init__(self, name: str, *, patient: bool) -> None:
        self._name, self._patient = name, patient

    def get(self, key: str, part: slice | None = None) -> bytes | None:
        """An object's bytes, or some of them; None if there is no such object."""
        try:
            reply = self._call(
                "get_object", Key=key, **{"Range": range_header(part)} if part else {}
            )
        except StatusError as error:
            if error.status == 404:
                return None
            if error.status == 416:  # the range begins beyond the object's end
                return b""
            raise
        content: bytes = reply["Body"]
        return content[part] if part and "ContentRange" not in reply else content

    def version(self, key: str) -> Version | None:
        try:
            reply = self._call("get_object", Key=key)
        except StatusError:
            return None
        now = parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"][:29])
        return Version(reply["Body"], reply["ETag"], (now - reply["LastModified"]).total_seconds())

    def put(self, key: str, content: bytes, **condition: str) -> None:
        """Write an object. `StatusError` means that a condition such as IfMatch did not hold."""
        self._call("put_object", Key=key, Body=content, **condition)

    def copy(self, source: str, key: str) -> None:
        self._call("copy_object", Key=key, CopySource={"Bucket": self._name, "Key": source})

    def delete(self, keys: list[str]) -> None:
        for start in range(0, len(keys), _MOST_DELETED):
            left = keys[start : start + _MOST_DELETED]
            if left[1:]:
                # Not every server knows this request. One by one, errors are also named.
                with contextlib.suppress(StoreError):
                    objects = {"Objects": [{"Key": key} for key in left], "Quiet": True}
                    reply = self._call("delete_objects", Delete=objects)
                    left = [each["Key"] for each in reply.get("Errors", ())]
            for key in left:
                with contextlib.suppress(StatusError):
                    self._call("delete_object", Key=key)

    def listing(self, prefix: str) -> Iterator[tuple[str, int, str]]:
        """The key, size and tag of each object. The tag changes with the object's contents."""
        place: dict[str, str] = {}
        while True:
            try:
                page = self._call("list_objects_v2", Prefix=prefix, **place)
            except StatusError as error:
                if error.status == 404:  # as some servers say of an empty prefix
                    return
                raise
            for each in page.get("Contents", ()):
                yield each["Key"], each["Size"], str(each.get("ETag") or each["LastModified"])
            if not page.get("IsTruncated"):
                return
            place = {"ContinuationToken": page["NextContinuationToken"]}

    def _call(self, operation: str, **arguments: Any) -> Any:
        url = f"s3://{self._name}/{arguments.get('Key', arguments.get('Prefix', ''))}"
        request = functools.partial(self._attempt, url, operation, arguments)
        return with_retries(url, request, patient=self._patient)

    def _attempt(self, url: str, operation: str, arguments: dict[str, Any]) -> Any:
        try:
            reply = getattr(_client(), operation)(Bucket=self._name, **arguments)
            return reply | ({"Body": reply["Body"].read()} if "Body" in reply else {})
        except exceptions.ClientError as error:
            failure = _failure(url, error.response)
        except exceptions.SSLError as error:
            failure = PassingError("the server broke off the secure connection")
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                failure = RequestError(
                    "the server's certificate is not trusted. Set AWS_CA_BUNDLE to its authority's"
                )
        except _BROKEN_OFF:
            failure = PassingError("the server did not answer")
        except (exceptions.BotoCoreError, RuntimeError) as error:
            cause = f"the AWS settings or credentials cannot be used ({type(error).__name__})"
            failure = RequestError(_EXPIRED if "expired" in str(error).lower() else cause)
        raise failure  # out here, as the server's words may quote credentials


def _failure(url: str, response: Any) -> Exception:
    """Our error for a server's. Only its code is repeated."""
    status, code = response["ResponseMetadata"]["HTTPStatusCode"], response["Error"].get("Code")
    named = f"the error {status}" + (f" ({code})" if re.fullmatch("[A-Za-z]+", code or "") else "")
    if code in _CAUSES:
        _new_client.cache_clear()  # so that renewed credentials are found at once
        return RequestError(_CAUSES[code])
    if code in _PASSING_CODES or status in PASSING_STATUSES:
        return PassingError(f"the server kept answering with {named}")
    if status in (401, 403):
        return RefusedError(url)
    if status not in (404, 412, 416, 501):
        return RequestError(f"the server answered with {named}")
    failure = StatusError(f"At {url!r}, the server answered with {named}.")
    failure.status = status
    return failure


def _client() -> Any:
    variables = frozenset(
        each for each in os.environ.items() if each[0].startswith(("AWS_", "SSL_"))
    )
    with _making:
        return _new_client(variables, time.time() // _CLIENT_SECONDS)


@functools.lru_cache(1)
def _new_client(*_: object) -> Any:
    """A client with the region, endpoint, certificates and credentials that AWS's tools find.

    The arguments only key the cache, and so say when to look anew.
    """
    session = botocore.session.get_session()
    config = Config(
        signature_version=UNSIGNED if session.get_credentials() is None else None,
        retries={"total_max_attempts": 1},  # we wait out longer outages than it would
        connect_timeout=SILENCE_SECONDS,
        read_timeout=SILENCE_SECONDS,
        max_pool_connections=2 * CONNECTIONS,
        # Many institutes' servers do not know the newer checksums.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    authorities = session.get_config_variable("ca_bundle") or ssl.get_default_verify_paths().cafile
    region = os.environ.get("AWS_REGION")
    return session.create_client("s3", region_name=region, verify=authorities, config=config)
