"""The environment variables under which we start Ray."""

import os
import secrets
import site
import sys
from pathlib import Path

from napari_ddm.backends.ray.address import Address

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Despite its name, this keeps Ray on 127.0.0.1 on Linux too.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def private_environment(home: Path) -> dict[str, str]:
    """Settings for a cluster that listens on loopback only and contacts nothing outside.

    `home` is an empty folder, which becomes the cluster's home directory.
    """
    # Without this file in its home, a head node probes cloud metadata services at every start.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {name: value for name, value in _inherited().items() if not name.startswith("RAY_")}
    return {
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


def joining_environment(address: Address) -> dict[str, str]:
    """Settings for joining a cluster, with the user's own token. Joining starts no node."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": address.token} if address.token else {}
    return {**_inherited(), **_QUIET, **(_LOOPBACK if address.is_loopback else {}), **token}


def _inherited() -> dict[str, str]:
    paths = (str(Path(entry).resolve()) for entry in sys.path)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
