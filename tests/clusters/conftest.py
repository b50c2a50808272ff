"""Servers for the tests, all on loopback."""

import logging
import subprocess
import sys
import threading

import psutil
import pytest

from tests.support import free_port


@pytest.fixture
def spawn(tmp_path):
    """Starts Python processes, and kills them and their children afterwards."""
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


class Faults:
    """Fails the next `left` requests of one method whose path holds some text, partway through."""

    def __init__(self, app):
        self.app, self.method, self.text, self.left = app, "", "", 0

    def arm(self, method, text, count):
        self.method, self.text, self.left = method, text, count

    def __call__(self, environ, respond):
        if (
            self.left
            and environ["REQUEST_METHOD"] == self.method
            and self.text in environ["PATH_INFO"]
        ):
            self.left -= 1
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0) // 2)
            respond(
                "400 Bad Request", [("Content-Type", "application/xml"), ("Connection", "close")]
            )
            return [b"<Error><Code>Hiccup</Code><Message>the line dropped</Message></Error>"]
        return self.app(environ, respond)


@pytest.fixture
def s3(monkeypatch):
    """(file system, faults), with the bucket `bucket`."""
    import s3fs
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from moto.s3.models import s3_backends
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    faults, port = Faults(DomainDispatcherApplication(create_backend_app)), free_port()
    server = make_server("127.0.0.1", port, faults, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name, value in {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "MAX_ATTEMPTS": "1",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    fs = s3fs.S3FileSystem(use_listings_cache=False)
    fs.mkdir("bucket")
    yield fs, faults
    server.shutdown()
    s3_backends.reset()
