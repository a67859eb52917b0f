import pytest

from benchmarks.loopback_cluster import running_cluster


@pytest.fixture(scope="module")
def cluster(ray_environment):
    with running_cluster(ray_environment) as addresses:
        yield addresses


@pytest.fixture
def token(ray_environment, monkeypatch):
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, ray_environment[name])
    return ray_environment["RAY_AUTH_TOKEN"]
