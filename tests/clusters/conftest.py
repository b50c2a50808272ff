"""These fixtures start the tests' servers, all on loopback."""

import contextlib
import logging
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from unittest import mock
from urllib.parse import unquote

import psutil
import pytest

from tests.clusters import gcs


@pytest.fixture
def spawn(tmp_path):
    """Yield a function that starts Python processes. Kill them and their children afterwards."""
    started = []

    def start(*arguments, **options):
        with open(tmp_path / f"server-{len(started)}.log", "w") as log:
            command = [sys.executable, "-P", *map(str, arguments)]
            started.append(
                subprocess.Popen(command, stdout=log, stderr=log, cwd=tmp_path, **options)
            )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()
        process.wait()


class Middleware:
    """A WSGI wrapper that counts a server's traffic, and fails the requests it is told to."""

    def __init__(self, app):
        self.app, self.requests, self.bytes_sent = app, [], Counter()
        self.fail_requests("", "", 0)

    def fail_requests(self, method, text, count, status=400, code="Hiccup"):
        """Fail the next `count` requests of this method, or of any, whose URL holds the text."""
        self.method, self.text, self.failures_left, self.error = method, text, count, (status, code)

    def count_bytes(self, name):
        return sum(count for path, count in self.bytes_sent.items() if path.endswith(name))

    def __call__(self, environ, respond):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(url := f"{method} {path}?{unquote(environ['QUERY_STRING'])}")
        if self.failures_left and self.method in ("", method) and self.text in url:
            self.failures_left -= 1
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0) // 2)
            status, code = self.error
            headers = [("Content-Type", "application/xml"), ("Connection", "close")]
            respond(f"{status} {HTTPStatus(status).phrase}", headers)
            error = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
            return [] if method == "HEAD" else [error.encode()]
        body = b"".join(self.app(environ, respond))
        self.bytes_sent[path] += len(body) if method == "GET" else 0
        return [body]


@contextlib.contextmanager
def serve(app):
    """Serve a WSGI application, and yield its `Middleware` and its port."""
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, middleware := Middleware(app), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield middleware, server.port
    finally:
        server.shutdown()


@pytest.fixture(autouse=True)
def skip_retry_waits(monkeypatch):
    monkeypatch.setattr("transforms.storage.retry._WAITS_S", (0, 0, 0))


@pytest.fixture
def s3(monkeypatch):
    """Yield the file system and the middleware of an S3 server with the bucket `bucket`."""
    import s3fs
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from moto.s3.models import s3_backends

    with serve(DomainDispatcherApplication(create_backend_app)) as (middleware, port):
        for name, value in make_aws_environment(f"127.0.0.1:{port}").items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
        s3fs.S3FileSystem.clear_instance_cache()
        fs = s3fs.S3FileSystem(use_listings_cache=False)
        fs.mkdir("bucket")
        yield fs, middleware
    s3_backends.reset()


def make_aws_environment(address):
    return {
        "AWS_ENDPOINT_URL": f"http://{address}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
    }


@dataclass
class Store:
    """A running server: its URL, a function that stores a file, and its middleware."""

    url: str
    put: Callable[[str, bytes], None]
    middleware: Middleware


@pytest.fixture
def on_s3(s3):
    fs, middleware = s3
    return Store("s3://bucket", lambda name, data: fs.pipe_file(f"bucket/{name}", data), middleware)


@pytest.fixture
def on_gcs(monkeypatch):
    with serve(bucket := gcs.Bucket()) as (middleware, port):
        for name, value in gcs.make_environment(port).items():
            monkeypatch.setenv(name, value)
        import fsspec
        import gcsfs

        # gcsfs may have been imported, and have chosen its class, before the environment was set.
        fsspec.register_implementation("gs", gcsfs.core.GCSFileSystem, clobber=True)
        monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
        monkeypatch.setattr("gcsfs.retry.asyncio", mock.AsyncMock())  # it waits for minutes
        gcsfs.core.GCSFileSystem.clear_instance_cache()
        yield Store("gs://bucket", bucket.objects.__setitem__, middleware)


@pytest.fixture
def on_web():
    from werkzeug import Request, Response

    files = {}

    @Request.application
    def app(request):
        if (data := files.get(request.path[1:])) is None:
            return Response(status=404)
        response = Response(data, mimetype="application/octet-stream")
        response.add_etag()
        ranges = not request.path.startswith("/plain/")
        return response.make_conditional(request, True, len(data)) if ranges else response

    with serve(app) as (middleware, port):
        yield Store(f"http://127.0.0.1:{port}", files.__setitem__, middleware)


@pytest.fixture(params=["on_s3", "on_gcs", "on_web"])
def store(request):
    """Run a test with each real client in turn, against its own kind of server."""
    return request.getfixturevalue(request.param)
