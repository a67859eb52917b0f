import contextlib
import csv
import functools
import http.server
import itertools
import json
import logging
import ssl
import threading
import traceback
from pathlib import Path

import boto3
import numpy as np
import pytest
import trustme
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, running_cluster
from benchmarks.specimens import touching_nuclei
from napari_ddm.backends.ray.address import private_environment
from napari_ddm.cli import main
from napari_ddm.io.remote import store as remote_store
from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.writers import pyramid
from tests.helpers import blocks
from tests.remote.isolation import check_no_way_out
from tests.workflows.experiment import discs

check_no_way_out()
IMAGE, MODEL = (1000 * blocks((300, 330)) + 500).astype(np.uint16), ddm.ROF(100)
KEY, SECRET, SOURCE = "MADEUPKEYID", "made-up-secret", "s3://lab/in.ome.zarr"
EXPECTED = ddm.solve(IMAGE, MODEL).image


class Server:
    """moto, whose `fault` may answer a request with an error that quotes the credentials."""

    def __init__(self):
        self.port, self.fault = free_port(), lambda method, path: None
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.start()

    def __call__(self, request, respond):
        if status := self.fault(request["REQUEST_METHOD"], request["PATH_INFO"]):
            respond(f"{status} Trouble", [])
            return [f"{request.get('HTTP_AUTHORIZATION')} {SECRET}".encode()]
        return self._moto(request, respond)

    def start(self):
        self._server = make_server("127.0.0.1", self.port, self, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def pause(self, seconds):
        self._server.shutdown()
        self._server.server_close()
        threading.Timer(seconds, self.start).start()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server, home = Server(), tmp_path_factory.mktemp("aws")
    (home / "keys").write_text(
        f"[default]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(home / "keys"))
        patch.setenv("NAPARI_DDM_WORK", str(home / "work"))
        patch.setattr(pyramid, "_CHUNK_EDGES", {False: {"Y": 64, "X": 64}})
        server.client, server.work = boto3.client("s3", region_name="us-east-1"), home / "work"
        server.client.create_bucket(Bucket="lab")
        ddm.save(SOURCE, IMAGE)
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setitem(remote_store._RETRY_SECONDS, False, 2)
    yield running
    running.fault = lambda method, path: None


@pytest.fixture
def out(request):
    return f"s3://lab/results/{request.node.name.replace('[', '-').rstrip(']')}.ome.zarr"


def keys(server, address):
    found = server.client.list_objects_v2(Bucket="lab", Prefix=address.removeprefix("s3://lab/"))
    return [each["Key"] for each in found.get("Contents", [])]


def stored(server, key):
    return server.client.get_object(Bucket="lab", Key=key)["Body"].read()


@pytest.mark.parametrize(
    "trouble", ["none", "errors", "outage while reading", "outage while writing"]
)
def test_from_s3_to_s3_is_as_local(server, out, trouble):
    image, count, earlier = ddm.open_image(SOURCE), itertools.count(1), set(server.work.iterdir())

    def fault(method, path):
        if trouble == "errors":
            return 503 if next(count) % 4 == 0 else None
        is_due = method == ("GET" if "reading" in trouble else "PUT") and "/c/" in path
        if trouble != "none" and is_due and next(count) == 3:
            server.pause(4)
            return 500
        return None

    server.fault = fault
    np.testing.assert_array_equal(ddm.solve(image, MODEL, out=out).image, EXPECTED)
    assert trouble == "none" or next(count) > 4
    assert set(server.work.iterdir()) == earlier
    for key in keys(server, out):
        assert KEY.encode() not in stored(server, key)


@pytest.mark.parametrize("status", [403, 500])
def test_a_chunk_that_fails_is_an_error_without_the_credentials(server, status, monkeypatch):
    monkeypatch.setitem(remote_store._RETRY_SECONDS, True, 1)
    image = ddm.open_image(SOURCE)
    server.fault = lambda method, path: status if path.endswith("/0/c/2/3") else None
    with pytest.raises(OSError, match=r"0/c/2/3.*(refused|error 500)") as failure:
        ddm.solve(image, MODEL)
    shown = "".join(traceback.format_exception(failure.value))
    assert (KEY in shown, SECRET in shown) == (False, False)


def test_a_store_that_has_gone_is_not_read_as_zeros(server):
    image = ddm.open_image(SOURCE)
    image.data[0, 0].compute()
    server.fault = lambda method, path: 404
    with pytest.raises(OSError, match="no longer on its server"):
        ddm.solve(image, MODEL)


def test_an_unfinished_output_is_recognised_and_resumed(server, out, monkeypatch):
    monkeypatch.setitem(remote_store._RETRY_SECONDS, True, 1)
    image = ddm.open_image(SOURCE)
    server.fault = lambda method, path: 500 if method == "PUT" and "/1/c/" in path else None
    with pytest.raises(OSError, match="error 500"):
        ddm.solve(image, MODEL, out=out)
    with pytest.raises(ValueError, match="unfinished"):
        ddm.open_image(out)
    assert "ome" not in json.loads(stored(server, keys(server, out)[-1]))["attributes"]
    assert any(server.work.glob("*/checkpoint.json"))
    server.fault = lambda method, path: None
    np.testing.assert_array_equal(ddm.solve(image, MODEL, out=out).image, EXPECTED)


def test_nothing_is_overwritten_unasked(server, out):
    image = ddm.open_image(SOURCE)
    ddm.save(out, np.ones((500, 500), np.uint8))
    ddm.save("s3://lab/early.zarr", next(ddm.iterate(IMAGE, MODEL)))
    server.client.put_object(Bucket="lab", Key="thesis.zarr/chapter", Body=b"precious")
    for path, options, words in [
        (out, {}, "exists already"),
        (SOURCE, {"overwrite": True}, "write over the input"),
        ("s3://lab/thesis.zarr", {"overwrite": True}, "not what its ending says"),
        ("s3://lab/early.zarr", {}, "exists already"),
        ("s3://lab/a.tif", {}, r"ends in \.ome\.zarr"),
        ("s3://no-such-bucket/a.zarr", {}, "no such bucket"),
    ]:
        with pytest.raises((ValueError, OSError), match=words):
            ddm.solve(image, MODEL, out=path, **options)
    np.testing.assert_array_equal(ddm.solve(image, MODEL, out=out, overwrite=True).image, EXPECTED)
    assert not [key for key in keys(server, out) if key.endswith("/0/c/7/7")]
    assert keys(server, "s3://lab/thesis") == ["thesis.zarr/chapter"]


@pytest.mark.parametrize(
    "address",
    [
        f"s3://{KEY}:{SECRET}@lab/in.ome.zarr",
        f"s3://{KEY}:{SECRET}/more@lab/in.ome.zarr",
        f"s3://{KEY}:12/{SECRET}@lab/in.ome.zarr",
        f"https:/127.0.0.1:9/in.ome.zarr?sig={SECRET}",
        f"https://127.0.0.1:9/in.ome.zarr?X-Amz-Signature={SECRET}",
    ],
)
def test_an_address_with_credentials_is_refused_and_not_repeated(server, address, capsys):
    for arguments in ([address, "out.zarr"], [SOURCE, address]):
        assert main(["rof", *arguments]) == 2
        said = capsys.readouterr().err
        assert ("no password" in said, SECRET in said) == (True, False)


def test_what_appears_during_the_run_is_kept(server, out, monkeypatch, tmp_path):
    updates = ddm.iterate(IMAGE, MODEL, out=out)
    next(updates)
    monkeypatch.setenv("NAPARI_DDM_WORK", str(tmp_path))
    ddm.save(out, np.eye(9))
    with pytest.raises(OSError, match="appeared during the run"):
        list(updates)
    assert ddm.open_image(out).data.shape == (9, 9)


def test_the_input_is_known_by_its_web_address_too():
    bucket = Url.parse("s3://lab/raw/a.zarr")
    for address in (
        "https://lab.s3.eu-west-1.amazonaws.com/raw/a.zarr",
        "http://h:9/lab/raw/a.zarr/0",
    ):
        assert bucket.overlaps(Url.parse(address))
    assert not bucket.overlaps(Url.parse("https://h/lab/raw/a.zarr2"))


def test_sparse_nested_chunks_of_version_0_2_are_found(server, tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    group.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    options = {"chunks": (1, 1, 1, 8, 8), "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    group.create_array("0", shape=(1, 1, 1, 32, 32), dtype="u1", **options)[..., 9, 30] = 7
    described = json.loads((tmp_path / "0/.zarray").read_text())
    del described["dimension_separator"]
    (tmp_path / "0/.zarray").write_text(json.dumps(described))
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        server.client.upload_file(path, "lab", f"old.zarr/{path.relative_to(tmp_path)}")
    assert ddm.open_image("s3://lab/old.zarr").data.sum().compute() == 7


def test_mistaken_addresses_are_named(server):
    with pytest.raises(ValueError, match="no OME-Zarr there"):
        ddm.open_image("s3://lab/typo.zarr")
    with pytest.raises(ValueError, match="did not answer"):
        ddm.open_image(f"http://127.0.0.1:{free_port()}/a.zarr")


def test_the_command_counts_objects_into_shards_and_a_table(server, monkeypatch):
    monkeypatch.setattr(pyramid, "_FEWEST_FILES", 1)
    ddm.save("s3://lab/nuclei.ome.zarr", image := touching_nuclei((200, 260))[0])
    assert main(["objects", "s3://lab/nuclei.ome.zarr", "s3://lab/counted", "--quiet"]) == 0
    expected = ddm.solve(image, ddm.Objects()).labels
    np.testing.assert_array_equal(ddm.open_image("s3://lab/counted/nuclei.ome.zarr").data, expected)
    assert len(stored(server, "counted/nuclei.csv").splitlines()) == expected.max() + 1
    assert len(keys(server, "counted/nuclei.ome.zarr/0/c")) == 2


def test_https(server, tmp_path, monkeypatch):
    ddm.save(tmp_path / "my image.ome.zarr", IMAGE)
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as web:
        web.socket = context.wrap_socket(web.socket, server_side=True)
        threading.Thread(target=web.serve_forever, daemon=True).start()
        address = f"https://127.0.0.1:{web.server_port}/my%20image.ome.zarr"
        with pytest.raises(ValueError, match="Cannot open"):
            ddm.open_image(address)
        authority.cert_pem.write_to_path(tmp_path / "authority.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))
        np.testing.assert_array_equal(ddm.solve(ddm.open_image(address), MODEL).image, EXPECTED)
        web.shutdown()


def test_a_job_from_s3_to_s3(server, out, tmp_path, monkeypatch):
    environment = private_environment(tmp_path)
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        monkeypatch.setenv(name, environment[name])
    with running_cluster(environment) as cluster:
        job = ddm.submit(SOURCE, MODEL, backend=cluster["client"], out=out, tile=160)
        with contextlib.closing(job._client):
            np.testing.assert_array_equal(job.result().image, EXPECTED)


def test_a_recipe_knows_its_results_in_s3_and_notices_a_changed_object(server, tmp_path):
    (recipe := tmp_path / "r.txt").write_text("format = ome.zarr\n[rof]\n[objects]\n[measure]\n")
    ddm.save(source := "s3://lab/discs.ome.zarr", discs(3))
    words = ["run", str(recipe), source, "s3://lab/recipe-results", "--quiet"]

    def summary():
        [row] = csv.DictReader(
            stored(server, "recipe-results/summary.csv").decode().splitlines()[:2]
        )
        return row["outcome"], row.get("objects")

    for outcome in "done", "skipped":
        assert (main(words), summary()) == (0, (outcome, "3"))
    ddm.save(source, discs(4), overwrite=True)
    assert (main(words), summary()) == (2, ("failed", None))
    assert (main([*words, "--overwrite"]), summary()) == (0, ("done", "4"))
    assert len(stored(server, "recipe-results/discs-labels.csv").splitlines()) == 5
    assert not list(server.work.rglob("*.work"))

    updates = ddm.iterate(ddm.open_image(source), MODEL, tol=0, max_iter=100)
    next(updates)
    ddm.save(source, discs(5), overwrite=True)
    with pytest.raises(OSError, match="was changed during the run"):
        list(updates)


def test_an_input_is_read_where_listing_is_refused(server):
    server.fault = lambda method, path: 403 if path.rstrip("/") == "/lab" else None
    np.testing.assert_array_equal(ddm.solve(ddm.open_image(SOURCE), MODEL).image, EXPECTED)
