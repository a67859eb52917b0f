"""Reading files from a web server, which need not know HEAD, Range or a reply's length."""

import functools
import os
import re
import urllib.request
from urllib.parse import quote, unquote, urlsplit

import urllib3

from napari_ddm.io.remote.retries import (
    CONNECTIONS,
    PASSING_STATUSES,
    SILENCE_SECONDS,
    PassingError,
    RefusedError,
    RequestError,
    with_retries,
)

_MOST_REDIRECTS = 10


def range_header(part: slice) -> str:
    """HTTP's words for a slice of bytes, which may count from the end."""
    if part.start < 0:
        return f"bytes={part.start}"
    return f"bytes={part.start}-{'' if part.stop is None else part.stop - 1}"


class WebServer:
    """The files of one web server. A `patient` client waits out an outage."""

    def __init__(self, scheme: str, host: str, *, patient: bool) -> None:
        self._root, self._patient = f"{scheme}://{host}", patient
        proxy = (
            None if urllib.request.proxy_bypass(host) else urllib.request.getproxies().get(scheme)
        )
        self._pool = _pool(proxy, os.environ.get("SSL_CERT_FILE"))

    def get(self, key: str, part: slice | None = None) -> bytes | None:
        """A file's bytes, or some of them; None if there is no such file."""
        request = functools.partial(self._get, key, part)
        return with_retries(f"{self._root}/{key}", request, patient=self._patient)

    def _get(self, key: str, part: slice | None) -> bytes | None:
        headers = {"Range": range_header(part)} if part else {}
        try:
            reply = self._pool.request("GET", f"{self._root}/{quote(key)}", headers=headers)
        except urllib3.exceptions.HTTPError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise RequestError(
                    "the server's certificate is not trusted. Set SSL_CERT_FILE to its authority's"
                ) from None
            if "redirects" in str(error):
                raise RequestError("the server redirects without end, as to a login") from None
            raise PassingError("the server did not answer") from None
        if reply.status in (404, 410):
            if _is_a_chunk_led_astray(key, reply):
                raise RequestError(
                    "the server redirects to another page, as after a login has ended"
                )
            return None
        if reply.status in (401, 403):
            raise RefusedError(f"{self._root}/{key}")
        if reply.status == 416:  # the file ends before the part
            return b""
        if reply.status not in (200, 206):
            kind = PassingError if reply.status in PASSING_STATUSES else RequestError
            raise kind(f"the server kept answering with the error {reply.status}")
        if reply.data[:256].lstrip().lower().startswith((b"<!doctype html", b"<html")):
            raise RequestError(
                "the server answers with a web page, such as a login, and not a file"
            )
        return reply.data[part] if part and reply.status == 200 else reply.data


def _is_a_chunk_led_astray(key: str, reply: urllib3.BaseHTTPResponse) -> bool:
    """Whether a chunk was redirected to a page of another name, which says nothing of it."""
    places = [each.redirect_location for each in reply.retries.history] if reply.retries else []
    if not (places and (chunk := re.search(r"(?<=/)\d[\d./]*$", key))):
        return False
    return not urlsplit(places[-1] or "").path.endswith(chunk[0])


@functools.lru_cache(2)
def _pool(proxy: str | None, _certificates: str | None) -> urllib3.PoolManager:
    """Connections to share. The certificates' file only keys the cache."""
    retries = urllib3.Retry(None, 0, 0, _MOST_REDIRECTS, 0, 0, respect_retry_after_header=False)
    if proxy:
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        login = urllib3.util.parse_url(proxy).auth
        headers = urllib3.make_headers(proxy_basic_auth=login and unquote(login))
        return urllib3.ProxyManager(
            proxy,
            proxy_headers=headers,
            maxsize=CONNECTIONS,
            timeout=SILENCE_SECONDS,
            retries=retries,
        )
    return urllib3.PoolManager(maxsize=CONNECTIONS, timeout=SILENCE_SECONDS, retries=retries)
