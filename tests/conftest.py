import os
import tempfile
from collections import Counter, defaultdict

import pytest
from hypothesis import settings

from napari_ddm.backends.ray.address import private_environment

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Or viewers would read and change the developer's own napari settings.
_NAPARI_SETTINGS = tempfile.TemporaryDirectory()
os.environ["NAPARI_CONFIG"] = os.path.join(_NAPARI_SETTINGS.name, "settings.yaml")  # noqa: PTH118


@pytest.fixture(scope="session")
def ray_environment(tmp_path_factory):
    """For every process in which a test itself starts Ray: loopback only, and nothing outside."""
    return private_environment(tmp_path_factory.mktemp("home"))


@pytest.fixture(autouse=True)
def _no_cluster_of_the_developer(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    products = defaultdict(list)
    for item in items:
        if item.get_closest_marker("each_value_once"):
            products[item.nodeid.partition("[")[0]].append(item)
        if (usually := item.get_closest_marker("usually")) and not _has_any(item, usually.args):
            item.add_marker(pytest.mark.exhaustive)
    for cases in products.values():
        for item in _beyond_each_value_once(cases):
            item.add_marker(pytest.mark.exhaustive)
    for item in items:
        if item.get_closest_marker("cluster") or item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)


def _has_any(item, values):
    return any(isinstance(each, str) and each in values for each in item.callspec.params.values())


def _beyond_each_value_once(cases):
    """The cases of a cross product that are left once every value of each parameter has had one."""
    values = {case: [*map(repr, case.callspec.params.items())] for case in cases}
    uses, left = Counter(), list(cases)
    while left:
        # The case with the most new values; among those, that with the least used ones.
        best = min(
            left,
            key=lambda c: (-sum(not uses[v] for v in values[c]), sum(uses[v] for v in values[c])),
        )
        if all(uses[value] for value in values[best]):
            break
        uses.update(values[best])
        left.remove(best)
    return left
