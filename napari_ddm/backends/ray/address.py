"""A cluster's address, a quick check that Ray answers there, and Ray's environment variables."""

import importlib.util
import ipaddress
import os
import re
import secrets
import site
import socket
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

_CLIENT_PORT = 10001
_PROBE_SECONDS = 3
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"
_HTTP2_SETTINGS = b"\x04"
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Despite its name, this keeps Ray on 127.0.0.1 on Linux too.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


class ClusterError(ConnectionError, ValueError):
    """The error for a cluster that cannot be used; a ValueError, as a bad address is bad input."""


@dataclass(frozen=True)
class Address:
    """A Ray cluster's network address and authentication token."""

    host: str
    port: int
    client: bool  # ray://, which works from outside the cluster
    token: str = field(default="", repr=False)  # in place of the one in the environment

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        try:
            parts = urlsplit(text if "://" in text else f"//{text}")
            client = parts.scheme == "ray"
            port = parts.port or (_CLIENT_PORT if client else None)
            extras = parts.path.strip("/") or parts.query or parts.username
            if parts.hostname and port and parts.scheme in ("", "ray") and not extras:
                return cls(parts.hostname, port, client)
        except ValueError:
            pass
        raise ValueError(
            "backend must be 'threads', 'ray', or a cluster's address such as "
            f"'ray://head:10001' or 'head:6379', not {re.sub(r'[^/]*@|[?].*', '…', text)!r}."
        )

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'ray://' if self.client else ''}{host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def probe(self) -> None:
        """Check that Ray answers here. It fails in seconds, where Ray would retry for minutes."""
        try:
            with socket.create_connection((self.host, self.port), _PROBE_SECONDS) as connection:
                if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
                    return
                connection.sendall(_HTTP2_GREETING)
                with connection.makefile("rb") as reply:  # Windows refuses MSG_WAITALL here
                    answer = reply.read(4)
        except (OSError, UnicodeError) as error:
            raise ClusterError(
                f"No Ray cluster answers at {self} ({error}). "
                "Check the address, and that the cluster is running."
            ) from None
        if answer[3:] != _HTTP2_SETTINGS:
            raise ClusterError(
                f"What listens at {self} is not a Ray cluster. Ray's usual ports are 10001 for "
                "ray://, and 6379 otherwise; 8265 is its dashboard."
            )


def cluster_address(backend: object) -> Address | None:
    """The address in a `backend` option that names a cluster, or None for "ray"."""
    if not isinstance(backend, str | Address):
        raise TypeError(
            f"backend must be 'threads', 'ray' or a cluster's address, not {backend!r}."
        )
    address = backend if isinstance(backend, Address) else None
    if isinstance(backend, str) and backend != "ray":
        address = Address.parse(backend)
    if importlib.util.find_spec("ray") is None:
        raise ValueError(
            f"backend={str(backend)!r} needs Ray, which is not installed. "
            "Run: pip install 'ray[default,client]'"
        )
    return address


def private_environment(home: Path) -> dict[str, str]:
    """Settings for a cluster that listens on loopback only and contacts nothing outside.

    `home` is an empty folder, which becomes the cluster's home directory.
    """
    # Without this file in its home, a head node probes cloud metadata services at every start.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {name: value for name, value in _inherited().items() if not name.startswith("RAY_")}
    return {
        # What would be looked for in the real home.
        "AWS_CONFIG_FILE": str(Path.home() / ".aws/config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(Path.home() / ".aws/credentials"),
        "NAPARI_DDM_WORK": str(Path.home() / ".cache/napari-ddm/work"),
        "XDG_CACHE_HOME": str(Path.home() / ".cache"),
        "PYTHONUSERBASE": site.getuserbase(),
        **inherited,
        **_QUIET,
        **_LOOPBACK,
        "HOME": str(home),
        "USERPROFILE": str(home),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


def node_environment(home: Path) -> dict[str, str]:
    """The settings of `private_environment`, for a node that a job's other nodes have to reach."""
    return {k: v for k, v in private_environment(home).items() if k not in _LOOPBACK}


def joining_environment(address: Address) -> dict[str, str]:
    """Settings for joining a cluster, with the user's own token. Joining starts no node."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": address.token} if address.token else {}
    return {**_inherited(), **_QUIET, **(_LOOPBACK if address.is_loopback else {}), **token}


def _inherited() -> dict[str, str]:
    paths = (str(Path(entry).resolve()) for entry in sys.path)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
