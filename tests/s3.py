"""moto's S3 server behind a proxy that fails, or imitates other servers, on demand. Everything is on loopback."""

import contextlib
import http.client
import http.server
import logging
import os
import threading
import uuid

import pytest
from moto.server import ThreadedMotoServer

from mcdist.store.backends import s3

KEY, SECRET = "AKIADUMMYKEYFORTESTS", "dummy/secret+for/tests"


class Proxy(http.server.BaseHTTPRequestHandler):
    """`server.fault(method, path)` gives None, a status with a body, or the name of a mishap or of a server.

    Before that, `server.gate(request, body)` may answer as a service that issues or checks credentials.
    """

    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.gate(self, body) or self.server.fault(self.command, self.path)
        if isinstance(fault, tuple):
            return self.answer(fault[0], [], fault[1].encode())
        headers = {name.lower(): value for name, value in self.headers.items()}
        if "if-match" in headers and (fault == "no ETag fits" or (fault == "Ceph" and '"' in headers["if-match"])):
            return self.answer(412, [], b"<Code>PreconditionFailed</Code>")
        # S3 compares and writes in one step, and moto does not.
        with self.server.lock, contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server.moto)) as moto:
            if fault == "older MinIO":
                moto.request("HEAD", self.path, headers={"authorization": headers["authorization"]})
                fault = "unconditional" if moto.getresponse().status == 404 else None
                moto.close()
            if fault == "unconditional":
                headers = {name: value for name, value in headers.items() if not name.startswith("if-")}
            moto.request(self.command, self.path, body, headers)
            response = moto.getresponse()
            data = response.read()
        if fault != "answer lost":
            kept = [(k, v) for k, v in response.getheaders() if k.lower() in ("etag", "last-modified")]
            self.answer(response.status, kept, data, torn=fault == "torn")
        return None

    do_GET = do_PUT = do_POST = do_DELETE = handle_any

    def answer(self, status, headers, data, torn=False):
        with contextlib.suppress(OSError):  # the driver was killed
            self.send_response(status)
            for name, value in [*headers, ("Content-Length", len(data))]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if torn else data)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def moto():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with contextlib.closing(http.client.HTTPConnection(*server.get_host_and_port())) as connection:
        connection.request("PUT", "/runs")
        assert connection.getresponse().status == 200
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture(autouse=True)
def proxy(moto, monkeypatch, tmp_path):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy, bind_and_activate=False)
    server.moto, server.lock, server.fault, server.request_queue_size = moto, threading.Lock(), lambda *_: None, 64
    server.gate = lambda *_: None
    server.server_bind()
    server.server_activate()
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    address = server.address = f"http://127.0.0.1:{server.server_port}"
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    variables = {"ENDPOINT_URL": address, "EC2_METADATA_DISABLED": "true", "ACCESS_KEY_ID": KEY}
    variables |= {"SECRET_ACCESS_KEY": SECRET, "CONFIG_FILE": tmp_path / "c", "SHARED_CREDENTIALS_FILE": tmp_path / "k"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", str(value))
    monkeypatch.setattr(s3, "PAUSES", (0.001,) * len(s3.PAUSES))
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def store():
    return f"s3://runs/{uuid.uuid4().hex}/a b%é.zarr"
