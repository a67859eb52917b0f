"""An S3 server on loopback that can be made to misbehave, and its fixtures."""

import logging
import threading

import boto3
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port
from napari_ddm.io.remote.retries import RETRY_SECONDS
from napari_ddm.io.writers import pyramid
from tests.helpers import blocks

IMAGE, MODEL = (1000 * blocks((300, 330)) + 500).astype(np.uint16), ddm.ROF(100)
KEY, SECRET, SOURCE = "MADEUPKEYID", "made-up-secret", "s3://lab/in.ome.zarr"


class Server:
    """moto, whose `fault` may answer a request with an error that quotes the credentials.

    A fault is a status, or a status and AWS's code.
    """

    def __init__(self):
        self.port, self.fault = free_port(), lambda method, path: None
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.start()

    def __call__(self, request, respond):
        self.request = request
        method = "DELETE" if request["QUERY_STRING"] == "delete" else request["REQUEST_METHOD"]
        if fault := self.fault(method, request["PATH_INFO"]):
            status, code = fault if isinstance(fault, tuple) else (fault, "")
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(f"{status} Trouble", [("x-amz-bucket-region", "eu-west-1")] * (status == 301))
            quoted = f"{request.get('HTTP_AUTHORIZATION')} {SECRET}"
            return [f"<Error><Code>{code}</Code><Message>{quoted}</Message></Error>".encode()]
        return self._moto(request, respond)

    def start(self, **options):
        self._server = make_server("127.0.0.1", self.port, self, threaded=True, **options)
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
    monkeypatch.setitem(RETRY_SECONDS, False, 2)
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
