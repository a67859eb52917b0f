import os

import pytest
from hypothesis import settings

from napari_ddm.backends.cluster.environment import private_environment

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ray_environment(tmp_path_factory):
    """For every process in which a test itself starts Ray: loopback only, and nothing outside."""
    return private_environment(tmp_path_factory.mktemp("home"))


@pytest.fixture(autouse=True)
def _no_cluster_of_the_developer(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)


def pytest_itemcollected(item):
    if item.get_closest_marker("cluster"):
        item.add_marker(pytest.mark.slow)
