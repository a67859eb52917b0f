"""Repeating a request that may yet succeed, and the errors of those that do not."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

from napari_ddm.io.remote import StoreError

Answer = TypeVar("Answer")

# By whether it is patient. Pixels wait out an outage, but a mistyped address must fail soon.
RETRY_SECONDS = {True: 180, False: 8}
PASSING_STATUSES = 408, 429, 500, 502, 503, 504
SILENCE_SECONDS = 30  # the limit is on silence, as a shard may take long over a slow line
CONNECTIONS = 16
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0


class RequestError(Exception):
    """The failure of one request. Its text names the cause, and never quotes the server."""


class PassingError(RequestError):
    """A failure that is worth another attempt."""


class RefusedError(StoreError):
    """The error for a request that the credentials have no right to."""

    def __init__(self, url: str) -> None:
        super().__init__(f"At {url!r}, access was refused. Check the credentials.")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return StoreError, (str(self),)


def with_retries(url: str, request: Callable[[], Answer], *, patient: bool) -> Answer:
    """Make a request, again and again while it fails in a way that may pass."""
    deadline, pause = time.monotonic() + RETRY_SECONDS[patient], _FIRST_PAUSE
    while True:
        try:
            return request()
        except RequestError as error:
            cause = str(error)
            if not isinstance(error, PassingError) or time.monotonic() > deadline:
                break
        time.sleep(random.uniform(0, pause))  # out of step with the other workers
        pause = min(2 * pause, _LONGEST_PAUSE, RETRY_SECONDS[patient] / 4)
    raise StoreError(f"At {url!r}, {cause}.")  # out here, as the cause's cause may hold secrets
