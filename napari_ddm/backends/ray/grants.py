"""The cores and the memory that each node of a cluster really grants.

Ray reports a whole machine under SLURM, and under KubeRay a pod's limit with nothing set aside for
the workers' own processes. So each node is asked for the limits of its job or its container.
"""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from napari_ddm import machine
from napari_ddm.backends.ray.ray_api import ray

WORKER_BYTES = 250 * 10**6  # of Python, Ray and numba, while a kernel is compiled
NODE_ID = "ray.io/node-id"  # the label by which Ray places work on nodes
_PROBE_SECONDS = 30


class Grant(NamedTuple):
    """What one node has for a run."""

    cores: int  # as Ray counts them
    usable_cores: int
    memory: int  # for the workers, with their own processes
    kills: int  # how many processes the system has ended there for want of memory

    @property
    def workers(self) -> int:
        """How many workers it takes: their processes leave at least half its memory for tiles."""
        return max(min(self.usable_cores, self.memory // (2 * WORKER_BYTES)), 1)

    def share(self, workers: int, budget: int | None) -> int:
        """Bytes for the tiles of each of so many workers on this node."""
        free = max(self.memory - workers * WORKER_BYTES, 0)
        return min(free, budget or free) // workers


def live_nodes() -> dict[str, dict[str, float]]:
    """The resources of each node of the cluster that is alive, by its id."""
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def ask_for_grants(nodes: dict[str, dict[str, float]]) -> dict[str, Grant]:
    """Ask nodes for their limits. Ray's own figures stand for one that does not answer."""
    probe, source = ray.remote(num_cpus=0, max_retries=0)(_probe()), inspect.getsource(machine)
    calls = {node: probe.options(label_selector={NODE_ID: node}).remote(source) for node in nodes}
    if calls:
        ray.wait(list(calls.values()), num_returns=len(calls), timeout=_PROBE_SECONDS)
    grants = {}
    for node, call in calls.items():
        cores, memory = (int(nodes[node].get(key, 0)) for key in ("CPU", "memory"))
        grants[node] = Grant(cores, cores, memory, 0)
        with contextlib.suppress(ray.exceptions.RayError):
            usable, free, kills = ray.get(call, timeout=0)
            grants[node] = Grant(cores, min(cores, usable or cores), min(memory, free), kills)
    return grants


def _probe() -> Callable[[str], Any]:
    """Define the task locally, so that Ray sends it by value to nodes that lack our package."""

    def limits(source: str) -> tuple[int | None, int, int]:
        names: dict[str, Any] = {}
        exec(source, names)
        # Without a limit, whoever started the node has said how many cores it is to use.
        cores = names["usable_cores"]()
        is_limited = cores < names["os"].cpu_count()
        return cores if is_limited else None, names["free_local_memory"](), names["memory_kills"]()

    return limits
