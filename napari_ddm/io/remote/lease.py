"""A lease on an address in S3, which keeps a second writer out, as a lock does on a disk."""

import contextlib
import threading

from napari_ddm.io.remote import OWN_PREFIX, StoreError
from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.remote.retries import RefusedError
from napari_ddm.io.remote.s3 import StatusError

_RENEWAL_SECONDS, _LEASE_SECONDS = 20, 120


class Lease:
    """An object under `url` that names its holder, and is written anew while that one lives.

    `holder` names the run's work folder. Its lock keeps out other runs of that name, so a lease
    that has it is of a killed run, and is taken over at once.
    """

    def __init__(self, url: Url, holder: str) -> None:
        self._url, self._holder = url, holder.encode()
        self._bucket, self._key = url.store().bucket, (url / f"{OWN_PREFIX}lease").key
        self._released, self._renewing = threading.Event(), threading.Lock()
        self.renew()
        threading.Thread(target=self._keep, name="s3-lease", daemon=True).start()

    def renew(self) -> None:
        """Take or keep the lease, or raise if another run has it."""
        with self._renewing:
            if self._released.is_set():
                return
            found = self._bucket.version(self._key)
            if found and found.content not in (b"", self._holder) and found.age < _LEASE_SECONDS:
                raise self._refusal()
            try:
                unchanged = {"IfMatch": found.tag} if found else {"IfNoneMatch": "*"}
                self._bucket.put(self._key, self._holder, **unchanged)
            except StatusError as error:
                if error.status == 501:  # the server knows no conditions
                    self._bucket.put(self._key, self._holder)
            # A repeated request fails its own condition, and some servers ignore conditions.
            if self._bucket.get(self._key) != self._holder:
                raise self._refusal()

    def release(self) -> None:
        """Give up the lease. If the server does not answer, it runs out by itself."""
        self._released.set()
        bucket = self._url.store(patient=False).bucket
        with self._renewing, contextlib.suppress(StoreError):
            if bucket.get(self._key) == self._holder:
                try:
                    bucket.delete([self._key])
                except RefusedError:
                    bucket.put(self._key, b"")

    def _keep(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(StoreError):  # the run asks again before it publishes
                self.renew()

    def _refusal(self) -> StoreError:
        return StoreError(
            f"Another run is writing {str(self._url)!r} just now. If that was killed, the address "
            f"is free again within {_LEASE_SECONDS / 60:g} minutes."
        )
