"""Many runs against an S3 that fails at random, and runs that are killed at random."""

import itertools
import random
import subprocess

import numpy as np
import pytest

import napari_ddm as ddm
from tests.helpers import python_command
from tests.remote.isolation import check_no_way_out
from tests.remote.s3_server import IMAGE, MODEL, SOURCE, keys

check_no_way_out()
pytest_plugins = ["tests.remote.s3_server"]
pytestmark = pytest.mark.timeout(900)
WORTH_RETRYING = [
    (500, "InternalError"),
    (502, "BadGateway"),
    (503, "SlowDown"),
    (503, "ServiceUnavailable"),
    (504, "GatewayTimeout"),
    (400, "RequestTimeout"),
    (409, "OperationAborted"),
]


def test_twenty_runs_with_one_reply_in_twenty_an_error(server, out):
    chance, faults = random.Random(0), []

    def fault(method, path):
        if chance.random() < 0.05:
            faults.append(found := chance.choice(WORTH_RETRYING))
            return found
        return None

    server.fault = fault
    for weight in range(100, 120):
        result = ddm.solve(ddm.open_image(SOURCE), ddm.ROF(weight), out=out, overwrite=True)
        np.testing.assert_array_equal(result.image, ddm.solve(IMAGE, ddm.ROF(weight)).image)
    assert set(faults) == set(WORTH_RETRYING)


def test_killed_at_twenty_moments_while_it_replaces_a_result(server, out):
    def replace(value, fatal):
        """Write an image of one value, and die as the request numbered `fatal` arrives."""
        script = f"""
            import numpy as np, napari_ddm as ddm
            from napari_ddm.io.writers import pyramid
            pyramid._CHUNK_EDGES = {{False: {{"Y": 128, "X": 128}}}}
            ddm.save({out!r}, np.full((300, 330), {value}, "u1"), overwrite=True)
        """
        requests = itertools.count()
        with subprocess.Popen(python_command(script)) as writer:
            server.fault = lambda method, path: next(requests) == fatal and writer.kill()
        server.fault = lambda method, path: None
        assert (writer.returncode == 0) == (fatal is None)
        return next(requests)

    ddm.solve(IMAGE, MODEL, out=out)
    count, last, outcomes = replace(1, None), 1, set()
    count = min(count, replace(1, None))
    for value, fatal in enumerate(random.Random(0).sample(range(count), 20), 2):
        replace(value, fatal)
        [found] = np.unique(
            np.concatenate([each[...].ravel() for each in ddm.open_image(out)._levels])
        )
        assert found in (last, value)
        outcomes.add("new" if found == value else "old")
        last = found
    assert outcomes == {"old", "new"}
    replace(99, None)
    assert {key.split("/")[2] for key in keys(server, out)} == {"0", "1", "zarr.json"}
