import contextlib
import csv
import functools
import http.server
import itertools
import json
import ssl
import threading
import traceback
from pathlib import Path

import numpy as np
import pytest
import trustme
import zarr
from werkzeug.serving import make_server

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, running_cluster
from benchmarks.specimens import touching_nuclei
from napari_ddm.backends.ray.address import private_environment
from napari_ddm.cli import main
from napari_ddm.io.remote import lease
from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.remote.retries import RETRY_SECONDS
from napari_ddm.io.remote.s3 import Bucket
from napari_ddm.io.writers import pyramid
from tests.remote.isolation import check_no_way_out
from tests.remote.s3_server import IMAGE, KEY, MODEL, SECRET, SOURCE, keys, stored
from tests.workflows.experiment import discs

check_no_way_out()
pytest_plugins = ["tests.remote.s3_server"]
EXPECTED = ddm.solve(IMAGE, MODEL).image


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
    monkeypatch.setitem(RETRY_SECONDS, True, 1)
    image = ddm.open_image(SOURCE)
    server.fault = lambda method, path: status if path.endswith("/0/c/2/3") else None
    with pytest.raises(OSError, match=r"0/c/2/3.*(refused|error 500)") as failure:
        ddm.solve(image, MODEL)
    shown = "".join(traceback.format_exception(failure.value))
    assert (KEY in shown, SECRET in shown) == (False, False)


@pytest.mark.parametrize("status", [412, 501])
@pytest.mark.parametrize("part", [None, slice(2, 9)])
def test_an_unexpected_answer_is_not_read_as_an_empty_object(server, status, part):
    server.fault = lambda method, path: status
    with pytest.raises(OSError, match=rf"0/c/2/3.*error {status}"):
        Bucket("lab", patient=False).get("in.ome.zarr/0/c/2/3", part)


def test_a_range_beyond_an_object_is_empty_and_a_missing_object_is_none(server):
    bucket = Bucket("lab", patient=False)
    assert bucket.get("in.ome.zarr/0/c/2/3", slice(10**8, 10**8 + 9)) == b""
    assert bucket.get("in.ome.zarr/0/c/99/99") is None


def test_a_store_that_has_gone_is_not_read_as_zeros(server):
    image = ddm.open_image(SOURCE)
    image.data[0, 0].compute()
    server.fault = lambda method, path: 404
    with pytest.raises(OSError, match="no longer on its server"):
        ddm.solve(image, MODEL)


def test_an_unfinished_output_is_recognised_and_resumed(server, out, monkeypatch):
    monkeypatch.setitem(RETRY_SECONDS, True, 1)
    image = ddm.open_image(SOURCE)
    server.fault = lambda method, path: 500 if method == "PUT" and "/1/c/" in path else None
    with pytest.raises(OSError, match="error 500"):
        ddm.solve(image, MODEL, out=out)
    with pytest.raises(ValueError, match="unfinished"):
        ddm.open_image(out)
    with pytest.raises(ValueError, match="unfinished"):
        ddm.open_image(f"{out}/0")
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


def test_a_second_writer_is_refused(server, out, monkeypatch, tmp_path):
    updates = ddm.iterate(IMAGE, MODEL, out=out)
    next(updates)
    monkeypatch.setenv("NAPARI_DDM_WORK", str(tmp_path))
    with pytest.raises(OSError, match="Another run is writing"):
        ddm.save(out, np.eye(9), overwrite=True)
    np.testing.assert_array_equal(list(updates)[-1].image, EXPECTED)
    assert not [key for key in keys(server, out) if "/.ddm" in key]


def test_a_writer_whose_lease_ran_out_keeps_what_another_wrote(server, out, monkeypatch, tmp_path):
    updates = ddm.iterate(IMAGE, MODEL, out=out)
    next(updates)
    monkeypatch.setenv("NAPARI_DDM_WORK", str(tmp_path))
    monkeypatch.setattr(lease, "_LEASE_SECONDS", -9)
    ddm.save(out, np.eye(9))
    with pytest.raises(OSError, match="appeared during the run"):
        list(updates)
    assert ddm.open_image(out).data.shape == (9, 9)


def test_an_old_result_stays_until_the_new_one_is_whole(server, out, monkeypatch):
    monkeypatch.setitem(RETRY_SECONDS, True, 0)
    ddm.save(out, old := np.eye(300, dtype=np.uint8))
    server.fault = lambda method, path: 500 if method == "PUT" and path.endswith("c/1/1") else None
    with pytest.raises(OSError, match="error 500"):
        ddm.save(out, IMAGE, overwrite=True)
    server.fault = lambda method, path: None
    np.testing.assert_array_equal(ddm.open_image(out).data, old)
    ddm.save(out, IMAGE, overwrite=True)
    np.testing.assert_array_equal(ddm.open_image(f"{out}/0").data, IMAGE)
    assert {key.split("/")[2] for key in keys(server, out)} == {"0", "1", "zarr.json"}


def test_without_the_right_to_delete(server, out):
    server.fault = lambda method, path: (403, "AccessDenied") if method == "DELETE" else None
    ddm.solve(IMAGE, ddm.ChanVese(), out=out)
    with pytest.warns(UserWarning, match="no right to delete"):
        ddm.solve(np.pad(IMAGE[:50, :50], (0, 250)), ddm.ChanVese(), out=out, overwrite=True)
    assert not ddm.open_image(out).data[60:].any()


def test_empty_chunks_are_not_written_and_are_asked_for_once(server, out):
    asked = []
    server.fault = lambda *request: asked.append(request)
    ddm.solve(np.pad(IMAGE[:50, :50], (0, 250)), ddm.ChanVese(), out=out)
    assert [(method, path[-8:]) for method, path in asked if "/0/c/" in path] == [
        ("PUT", "/0/c/0/0")
    ]
    level = ddm.open_image(out)._levels[0]
    level[0, 0]
    asked.clear()
    assert level[...].any()
    assert len(asked) == 5 * 5 + 1  # and whether the array is still there


@pytest.mark.parametrize(
    ("fault", "words"),
    [((400, "ExpiredToken"), "have expired"), ((403, "InvalidAccessKeyId"), "know the access key")],
)
def test_bad_credentials_are_named(server, fault, words):
    server.fault = lambda method, path: fault
    with pytest.raises(ValueError, match=words):
        ddm.open_image(SOURCE)


def test_the_buckets_own_region_is_followed(server, monkeypatch):
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-west-2")
    server.fault = lambda method, path: (
        "/eu-west-1/" not in server.request["HTTP_AUTHORIZATION"] and (301, "PermanentRedirect")
    )
    assert ddm.open_image(SOURCE).data[3, 4].compute() == IMAGE[3, 4]


def test_an_institutes_certificate(server, tmp_path, monkeypatch):
    with make_server("127.0.0.1", 0, server, threaded=True, ssl_context=certified(tmp_path)) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{own.server_port}")
        with pytest.raises(ValueError, match=r"not trusted\. Set AWS_CA_BUNDLE"):
            ddm.open_image(SOURCE)
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "authority.pem"))
        np.testing.assert_array_equal(ddm.open_image(SOURCE).data, IMAGE)
        own.shutdown()


def test_a_web_server_with_chunked_replies_and_without_range_or_head(server, tmp_path, monkeypatch):
    monkeypatch.setattr(pyramid, "_FEWEST_FILES", 1)
    ddm.save(tmp_path / "a.zarr", IMAGE)

    def serve(request, respond):
        path, is_login = tmp_path / request["PATH_INFO"][1:], "login" in request["PATH_INFO"]
        if "ended" in request["PATH_INFO"] and "/c/" in request["PATH_INFO"]:
            respond("302 Found", [("Location", "/goodbye")])
            return
        status = "200 OK" if path.is_file() or is_login else "404 Not Found"
        respond(status if request["REQUEST_METHOD"] == "GET" else "405 No", [])
        yield path.read_bytes() if path.is_file() else b"<!DOCTYPE html><html>Sign in"

    with make_server("127.0.0.1", 0, serve, threaded=True) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        image = ddm.open_image(f"http://127.0.0.1:{web.server_port}/a.zarr")
        np.testing.assert_array_equal(image._levels[0][70:90, 130:200], IMAGE[70:90, 130:200])
        ddm.save(tmp_path / "ended.zarr", IMAGE)
        with pytest.raises(OSError, match="redirects to another page"):
            ddm.open_image(f"http://127.0.0.1:{web.server_port}/ended.zarr").data.compute()
        with pytest.raises(ValueError, match="a web page, such as a login"):
            ddm.open_image(f"http://127.0.0.1:{web.server_port}/login.zarr")
        web.shutdown()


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


def certified(folder):
    """A server's TLS context, whose authority's certificate goes into the folder."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(folder / "authority.pem")
    return context


def test_https(server, tmp_path, monkeypatch):
    ddm.save(tmp_path / "my image.ome.zarr", IMAGE)
    context = certified(tmp_path)
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as web:
        web.socket = context.wrap_socket(web.socket, server_side=True)
        threading.Thread(target=web.serve_forever, daemon=True).start()
        address = f"https://127.0.0.1:{web.server_port}/my%20image.ome.zarr"
        with pytest.raises(ValueError, match="Cannot open"):
            ddm.open_image(address)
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
